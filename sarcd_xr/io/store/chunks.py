"""Read and write the chunks of our own stores on a local disk, without Zarr's overhead.

Zarr's own write costs about 3 ms, whatever the size. A tile has ten variables, which made that a
sixth of a ``decompose`` run. Its read makes a new array for each chunk, which doubles the time.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numcodecs import Blosc

from sarcd_xr.io.store.layout import Store, keeping_empty_chunks
from sarcd_xr.tiling.allocator import recycled
from sarcd_xr.tiling.retry import settling, with_retries
from sarcd_xr.tiling.sources import direct_source, from_source

#: What `Store.create` declares.
_CODEC = Blosc(cname="lz4", clevel=3, shuffle=Blosc.SHUFFLE)


def write_region(target: Store, array: Any, region: tuple[slice, ...], values: np.ndarray) -> None:
    """``array[..., *region] = values``, by Zarr itself."""
    write = partial(keeping_empty_chunks(array).set_basic_selection, (..., *region), values)
    with_retries(settling()(write), str(target))


def write_chunk(target: Store, array: Any, region: tuple[slice, ...], values: np.ndarray) -> None:
    """``array[..., *region] = values``, for a region that is one chunk, cut at the array's edge."""
    if not target.is_local or array.dtype.kind not in "biufc" or array.dtype.str[0] == ">":
        write_region(target, array, region, values)
        return
    if values.shape != array.chunks:
        padding = [
            (0, whole - size) for whole, size in zip(array.chunks, values.shape, strict=True)
        ]
        values = np.pad(values.astype(array.dtype), padding, constant_values=array.fill_value)
    place = (span.start // size for span, size in zip(region, array.chunks[-2:], strict=True))
    key = array.metadata.encode_chunk_key((*(0,) * (array.ndim - 2), *place))
    target.put(f"{array.path}/{key}", _CODEC.encode(np.ascontiguousarray(values, array.dtype)))


@dataclass(frozen=True)
class _Chunks:
    """An array as `Store.create` declares it. Zarr's ``source`` tells what is amiss."""

    source: Any
    folder: str
    shape: tuple[int, ...]
    dtype: np.dtype
    ndim: int
    sides: tuple[int, ...]

    def __getitem__(self, key: Any) -> np.ndarray:
        spans = [range(n)[k] for k, n in zip(key, self.shape, strict=False) if isinstance(k, slice)]
        if len(spans) == self.ndim and all(span and span.step == 1 for span in spans):
            with suppress(OSError, RuntimeError, ValueError):
                return self._read(spans)
        return np.asarray(self.source[key])

    def _read(self, spans: list[range]) -> np.ndarray:
        out, chunk = recycled([*map(len, spans)], self.dtype), np.empty(self.sides, self.dtype)
        for parts in product(*map(_parts, spans, self.sides)):
            index, inside, target = zip(*parts, strict=True)
            content = Path(self.folder, "c", *map(str, index)).read_bytes()
            # Blosc trusts its header, which gives the sizes after and before decoding.
            if np.frombuffer(content, "<u4", 4)[1::2].tolist() != [chunk.nbytes, len(content)]:
                raise ValueError
            _CODEC.decode(content, chunk)
            out[target] = chunk[inside]
        return out


def _parts(span: range, side: int) -> list[tuple[int, slice, slice]]:
    """Each chunk along an axis, the part of it that is wanted, and where that lies in the span."""
    starts = range(span.start // side * side, span.stop, side)
    ends = ((at, max(at, span.start), min(at + side, span.stop)) for at in starts)
    return [
        (at // side, slice(a - at, b - at), slice(a - span.start, b - span.start))
        for at, a, b in ends
    ]


def read_directly(cube: xr.Dataset, root: str) -> None:
    """Change, in place, how the images of our own store at ``root`` are read."""
    for name, array in cube.items():
        codecs = [codec.to_dict()["name"] for codec in array.encoding.get("compressors", ())]
        is_plain = array.dtype == array.encoding["dtype"] and array.dtype.kind in "fc"
        if (
            is_plain
            and array.ndim == 3
            and codecs == ["blosc"]
            and direct_source(array.data) is not None
        ):
            folder, sides = str(Path(root, str(name))), array.encoding["chunks"]
            source = _Chunks(direct_source(array.data), folder, array.shape, array.dtype, 3, sides)
            token = array.data.name.removeprefix("sarcd-read-")
            cube.variables[name].data = from_source(source, array.chunks, token)
