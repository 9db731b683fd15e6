"""Lazy arrays whose windows can be read straight from storage.

A Dask array made by ``from_array`` (which is how ``xarray.open_zarr`` and ``open_stack`` make
theirs) sits on an object that can be sliced anywhere. A tile that slices this object itself shares
no chunk with its neighbours, so workers exchange nothing and hold nothing between tasks. The
operations here keep that property, where Dask's own would lose it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import dask
import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from sarcd_xr.errors import ReadError, SarcdError, redact
from sarcd_xr.tiling.grid import Box, Grid, default_tile
from sarcd_xr.tiling.hosts import Seen, is_stored
from sarcd_xr.tiling.layers import LazyLayer, Position, graph_of, lazy_array
from sarcd_xr.tiling.regroup import announce, is_wide, regrouped
from sarcd_xr.tiling.retry import as_cause, settling, with_retries
from sarcd_xr.tiling.tokens import tokenize

Array = np.ndarray | da.Array

_LARGEST_READ_BYTES = 2**28


class _Retrying(Seen):
    """Another library's array, as we read it."""

    def __getitem__(self, key: Any) -> np.ndarray:
        try:
            with settling():
                return with_retries(lambda: np.asarray(Seen.__getitem__(self, key)), "the input")
        except (RuntimeError, ValueError) as error:  # what the codecs of stored arrays raise
            if isinstance(error, SarcdError) or not is_stored(self.source):
                raise
            raise ReadError(
                f"A chunk of the input cannot be decoded ({redact(error)}). Copy it again."
            ) from as_cause(error)


def _wrapped(array: da.Array, name: str) -> Any | None:
    """The object that ``from_array`` made the layer ``name`` of, if a plain slice reads it.

    It may have been given a lock or a ``getitem``, which a tile must not go around. Dask has no
    public way to ask, and without these private ones every read goes through its graph.
    """
    layers, key = getattr(array.dask, "layers", {}), f"original-{name}"
    read: Any = getattr(layers.get(name), "task", None)
    getters = [getattr(da.core, getter, False) for getter in ("getter", "getter_nofancy")]
    is_plain = getattr(read, "func", None) in getters and not read.kwargs.get("lock")
    source = layers[key].get(key) if is_plain and key in layers else None
    return source.source if type(source) is Seen else source


def direct_source(array: Array) -> Any | None:
    """The sliceable object that holds exactly the values of ``array``, if there is one.

    An annotated read stays Dask's, unless the tasks that are being made get its annotations too.
    """
    if isinstance(array, np.ndarray):
        return array
    source = _wrapped(array, array.name)
    if source is None or source.shape != array.shape:
        return None
    own, current = array.dask.layers[array.name].annotations or {}, dask.get_annotations()
    if any(current.get(key) != value for key, value in own.items() if key != "span"):
        return None
    if isinstance(source, np.ndarray) or type(source).__module__.startswith("sarcd_xr."):
        return source
    return _Retrying(source, array.shape, array.dtype, array.ndim)


def sources_under(array: Array) -> list[Any]:
    """The objects that `from_source` wrapped, of which this array is computed."""
    if isinstance(array, np.ndarray):
        return []
    found = (_wrapped(array, name) for name in array.dask.layers if name.startswith("sarcd-read-"))
    return [source for source in found if source is not None]


def from_source(source: Any, chunks: Any, token: str) -> da.Array:
    """Wrap an object with ``shape``, ``dtype``, ``ndim`` and slicing by a tuple of slices.

    ``token`` must change when the values do, and not otherwise: it identifies a run's input.
    """
    meta = np.empty((0,) * source.ndim, source.dtype)
    return cast(
        da.Array, da.from_array(source, chunks, name=f"sarcd-read-{token}", meta=meta, fancy=False)
    )


def _decodes_chunks(source: Any) -> bool:
    """Whether another library's array lies under this source. Our own readers read any window."""
    if isinstance(source, list | tuple):
        return any(map(_decodes_chunks, source))
    if type(source).__module__.startswith("sarcd_xr."):
        return _decodes_chunks(list(getattr(source, "__dict__", {}).values()))
    sliceable = all(hasattr(source, name) for name in ("shape", "dtype", "__getitem__"))
    return sliceable and not isinstance(source, np.ndarray | np.generic)


def to_regroup(array: Array, boxes: Sequence[Box]) -> da.Array | None:
    """The array in the chunks to read, if reading box by box would repeat them or hold them all."""
    if isinstance(array, np.ndarray) or not is_wide(array, boxes):
        return None
    if (source := direct_source(array)) is None:
        return array
    if not _decodes_chunks(source):
        return None
    # A view may claim all dates as one chunk, whatever is stored.
    depth = max(1, _LARGEST_READ_BYTES // (math.prod(array.chunksize[1:]) * array.itemsize))
    if array.ndim < 3 or depth >= array.chunksize[0]:
        return array
    return from_source(source, (depth, *array.chunks[1:]), tokenize(array.name, depth))


def in_tiles(array: Array, side: int) -> da.Array | None:
    """The array with all dates of a square in each chunk, if that takes a regrouping."""
    grid = Grid((array.shape[-2], array.shape[-1]), side)
    if (wide := to_regroup(array, [tile.core for tile in grid.typical()])) is None:
        return None
    name, make = f"sarcd-series-{tokenize(array, side)}", partial(_cores, wide, grid)
    layer = LazyLayer((name, *(0,) * (array.ndim - 2)), grid.numblocks, make)
    return lazy_array(name, graph_of(name, layer, [wide]), grid, array.shape[:-2], array.dtype)


def _cores(array: da.Array, grid: Grid, positions: Sequence[Position]) -> Any:
    return regrouped(array, [grid.at(position).core for position in positions])


@dataclass(frozen=True)
class _View:
    """``func(source[index])``, evaluated one window at a time."""

    source: Any
    shape: tuple[int, ...]
    dtype: np.dtype
    func: Callable[[np.ndarray], np.ndarray] = np.asarray
    index: np.ndarray | None = None

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        if self.index is None:
            return self.func(np.asarray(self.source[key]))
        wanted = np.atleast_1d(self.index[key[0]])
        if wanted.size == 0:
            return np.asarray(self.source[(slice(0, 0), *key[1:])])
        stored, position = np.unique(wanted, return_inverse=True)
        runs = np.split(stored, np.flatnonzero(np.diff(stored) > 1) + 1)
        parts = [self.source[(slice(int(run[0]), int(run[-1]) + 1), *key[1:])] for run in runs]
        values = np.concatenate(parts) if parts[1:] else np.asarray(parts[0])
        if isinstance(key[0], slice) and np.array_equal(stored, wanted):
            return values
        return values[position if isinstance(key[0], slice) else 0]


def elementwise(array: Array, func: Callable[[np.ndarray], np.ndarray], dtype: DTypeLike) -> Array:
    """Apply a pure, picklable, value-by-value function; lazily if ``array`` is lazy."""
    if isinstance(array, np.ndarray):
        return func(array)
    source = direct_source(array)
    if source is None:
        return cast(Array, array.map_blocks(func, meta=np.empty((0,) * array.ndim, dtype)))
    view = _View(source, array.shape, np.dtype(dtype), func=func)
    return from_source(view, array.chunks, tokenize(array.name, func))


#: From a box of values and the index of its first one, to new values of the same type.
Placed = Callable[[np.ndarray, tuple[int, ...]], np.ndarray]


@dataclass(frozen=True)
class _PlacedView:
    source: Any
    shape: tuple[int, ...]
    dtype: np.dtype
    ndim: int
    func: Placed

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        # Dask may fuse a later integer index or step into this read.
        picks = [range(size)[k] for k, size in zip(key, self.shape, strict=True)]
        spans = [range(p, p + 1) if isinstance(p, int) else p for p in picks]
        box = tuple(
            slice(min(s[0], s[-1]), max(s[0], s[-1]) + 1) if s else slice(0, 0) for s in spans
        )
        values = self.func(np.asarray(self.source[box]), tuple(part.start for part in box))
        return values[tuple(0 if isinstance(p, int) else slice(None, None, p.step) for p in picks)]


def _placed_block(func: Placed, values: np.ndarray, block_info: Any = None) -> np.ndarray:
    return func(values, tuple(span[0] for span in block_info[0]["array-location"]))


def positionwise(array: Array, func: Placed) -> Array:
    """Like `elementwise`, for a function that also depends on where each value lies."""
    if isinstance(array, np.ndarray):
        return func(array, (0,) * array.ndim)
    source = direct_source(array)
    if source is None:
        meta = np.empty((0,) * array.ndim, array.dtype)
        return cast(Array, array.map_blocks(partial(_placed_block, func), meta=meta))
    view = _PlacedView(source, array.shape, array.dtype, array.ndim, func)
    return from_source(view, array.chunks, tokenize(array.name, func))


@dataclass(frozen=True)
class _Reduced:
    source: Any
    shape: tuple[int, ...]
    dtype: np.dtype
    ndim: int
    func: Callable[[np.ndarray], np.ndarray]

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        return cast(np.ndarray, self.func(np.asarray(self.source[(slice(None), *key[1:])]))[key[0]])


def reduced(array: Array, func: Callable[[np.ndarray], np.ndarray], layers: int) -> Array:
    """Like `elementwise`, for a function that makes ``layers`` float32 of each pixel's series."""
    if isinstance(array, np.ndarray):
        return func(array)
    if (tiled := in_tiles(array, default_tile(len(array)))) is not None:
        announce([array])
        array = tiled
    chunks, source = ((layers,), *array.chunks[1:]), direct_source(array)
    if source is None:
        meta = np.empty((0,) * array.ndim, np.float32)
        return cast(Array, array.rechunk({0: -1}).map_blocks(func, chunks=chunks, meta=meta))
    view = _Reduced(source, (layers, *array.shape[1:]), np.dtype(np.float32), array.ndim, func)
    return from_source(view, chunks, tokenize(array.name, func))


@dataclass(frozen=True)
class _Shifted:
    source: Any
    shape: tuple[int, ...]
    dtype: np.dtype
    ndim: int
    corner: tuple[int, ...]

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        wanted = [
            np.arange(n)[k] - at for n, k, at in zip(self.shape, key, self.corner, strict=True)
        ]
        out = np.full([np.size(index) for index in wanted], np.nan, self.dtype)
        flat = [np.atleast_1d(index) for index in wanted]
        hits = [(i >= 0) & (i < n) for i, n in zip(flat, self.source.shape, strict=True)]
        if all(hit.any() for hit in hits):
            inner = [index[hit] for index, hit in zip(flat, hits, strict=True)]
            values = np.asarray(self.source[tuple(slice(i.min(), i.max() + 1) for i in inner)])
            out[np.ix_(*hits)] = values[np.ix_(*(i - i.min() for i in inner))]
        return out.reshape([np.size(index) for index in wanted if np.ndim(index)])


def placed(array: Array, corner: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    """An array of this shape in which the given one starts at ``corner``, with NaN elsewhere."""
    if shape == array.shape and not any(corner):
        return array
    if (source := direct_source(array)) is None:
        ends = [(at, n - at - own) for at, n, own in zip(corner, shape, array.shape, strict=True)]
        padded = np.pad(array, np.maximum(ends, 0), constant_values=np.nan)
        return padded[
            tuple(slice(max(-at, 0), max(-at, 0) + n) for at, n in zip(corner, shape, strict=True))
        ]
    view = _Shifted(source, shape, array.dtype, array.ndim, corner)
    if isinstance(array, np.ndarray):
        return view[(slice(None),) * array.ndim]
    return from_source(view, array.chunksize, tokenize(array.name, corner, shape))


def take(array: Array, index: Sequence[int] | np.ndarray) -> Array:
    """``array[index]`` along the first axis."""
    index = np.asarray(index, dtype=np.intp)
    if np.array_equal(index, np.arange(array.shape[0])):
        return array
    source = direct_source(array)
    if source is None or isinstance(array, np.ndarray):
        return cast(Array, array[index])
    view = _View(source, (len(index), *array.shape[1:]), array.dtype, index=index)
    return from_source(view, (array.chunksize[0], *array.chunks[1:]), tokenize(array.name, index))
