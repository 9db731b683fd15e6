"""The layers of one optical or radar image as one float32 (band, y, x) array."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, cast

import dask.array as da
import numpy as np
import xarray as xr

from sarcd_xr.io.clean.convert import clean
from sarcd_xr.tiling.sources import Array, direct_source, from_source
from sarcd_xr.tiling.tokens import tokenize

DATA, COPY, ALPHA, MASK = "data", "copy", "alpha", "mask"
_SAMPLE_SIDE = 128
_ALL = slice(None)

Converter = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Part:
    """One date of a stored variable, whose other dimension, if any, counts bands."""

    values: Any
    dims: tuple[str, ...]
    date: int

    @classmethod
    def of(cls, layer: xr.DataArray, date: int) -> "Part":
        """The part of a layer whose dimensions have their usual names."""
        return cls(layer.data, tuple(map(str, layer.dims)), date)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Bands, rows and columns."""
        sizes = dict(zip(self.dims, self.values.shape, strict=True))
        sizes.pop("time", None)
        height, width = sizes.pop("y"), sizes.pop("x")
        return int(np.prod(list(sizes.values()))), height, width

    def direct(self) -> "Part | None":
        """The same part, read straight from storage."""
        source = direct_source(self.values)
        return None if source is None else Part(source, self.dims, self.date)

    def window(self, rows: slice = _ALL, columns: slice = _ALL) -> Any:
        """Stored values as (band, y, x); lazy if ``values`` is a Dask array."""
        key = {"y": rows, "x": columns, "time": slice(self.date, self.date + 1)}
        values = self.values[tuple(key.get(dim, _ALL) for dim in self.dims)]
        array: Any = values if isinstance(values, da.Array) else np.asarray(values)
        values = np.moveaxis(array, [self.dims.index("y"), self.dims.index("x")], [-2, -1])
        return values.reshape(self.shape[0], *values.shape[-2:])

    def whole(self) -> Any:
        """The whole `window`, any part of which can still be read straight from storage."""
        values, direct = self.window(), self.direct()
        if direct is None or isinstance(values, np.ndarray):
            return values
        source = _Joined((direct,), np.asarray, self.shape, values.dtype)
        return from_source(source, values.chunks, tokenize(values))


def power(decode: Converter, stored: np.ndarray) -> np.ndarray:
    """Decoded values, complex ones as their intensity."""
    values = decode(stored)
    return clean(np.abs(values), "amplitude") if values.dtype.kind == "c" else values


def band_roles(part: Part) -> tuple[str, ...]:
    """Tell data from an alpha band and from the copies in a grey picture, on a sample.

    Files cannot be asked: GDAL calls any fourth 8-bit band alpha, near infrared included.
    """
    count = part.shape[0]
    if count not in (2, 3, 4):
        return (DATA,) * count
    sample = _sample(part.direct() or part)
    alpha = (ALPHA,) if count != 3 and _is_alpha(sample[-1]) else ()
    colours = sample[: count - len(alpha)]
    colours = colours[:, np.isfinite(colours).all(axis=0)]
    is_grey = len(colours) == 3 and (colours == colours[0]).all() and np.unique(colours).size > 1
    return ((DATA, COPY, COPY) if is_grey else (DATA,) * len(colours)) + alpha


def _sample(part: Part) -> np.ndarray:
    starts = [
        np.unique(np.linspace(0, max(size - _SAMPLE_SIDE, 0), 5).astype(int)[1:-1]).tolist()
        for size in part.shape[1:]
    ]
    windows = [
        part.window(slice(top, top + _SAMPLE_SIDE), slice(left, left + _SAMPLE_SIDE))
        for top, left in product(*starts)
    ]
    return np.concatenate([w.reshape(len(w), -1) for w in da.compute(*windows)], axis=1)


def _is_alpha(values: np.ndarray) -> bool:
    """Whether nearly all that is not transparent is opaque; edges may be feathered."""
    shown = values[values > 0]
    opaque = 65535 if values.dtype == np.uint16 else 255
    return bool(shown.size and values.dtype.kind != "c" and np.mean(shown == opaque) > 0.9)


def join_bands(
    parts: Sequence[Part], converters: Sequence[Converter], roles: Sequence[str]
) -> Array:
    """Convert each part, keep the bands of data, and blank what a mask or alpha hides."""
    recipe = _Recipe(tuple(converters), tuple(roles))
    if all(isinstance(part.values, np.ndarray) for part in parts):
        return recipe(*(part.window() for part in parts))
    lazy = next(part for part in parts if isinstance(part.values, da.Array))
    chunks = ((roles.count(DATA),), *(lazy.values.chunks[lazy.dims.index(d)] for d in "yx"))
    direct = tuple(found for part in parts if (found := part.direct()) is not None)
    if len(direct) == len(parts):
        source = _Joined(direct, recipe, (roles.count(DATA), *lazy.shape[1:]))
        token = tokenize([(part.values, part.dims, part.date) for part in parts], converters, roles)
        return from_source(source, chunks, token)
    stored = [da.asarray(part.window()).rechunk((-1, *chunks[1:])) for part in parts]
    meta = np.empty((0, 0, 0), np.float32)
    return cast(Array, da.map_blocks(recipe, *stored, chunks=chunks, meta=meta))


@dataclass(frozen=True)
class _Recipe:
    converters: tuple[Converter, ...]
    roles: tuple[str, ...]

    def __call__(self, *stored: np.ndarray) -> np.ndarray:
        pairs = zip(self.converters, stored, strict=True)
        bands = [(convert, band) for convert, part in pairs for band in part]
        by_role = list(zip(self.roles, bands, strict=True))
        values = np.stack([convert(band) for role, (convert, band) in by_role if role == DATA])
        for role, (convert, band) in by_role:
            if role in (ALPHA, MASK):
                values[:, ~(band > 0 if role == ALPHA else convert(band) > 0)] = np.nan
        return values


@dataclass(frozen=True)
class _Joined:
    parts: tuple[Part, ...]
    recipe: Callable[..., np.ndarray]
    shape: tuple[int, ...]
    dtype: np.dtype = np.dtype(np.float32)  # noqa: RUF009
    ndim: int = 3

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        window = [k if isinstance(k, slice) else slice(k, k + 1 or None) for k in key[1:]]
        values = self.recipe(*(part.window(*window) for part in self.parts))
        return values[(key[0], *(_ALL if isinstance(k, slice) else 0 for k in key[1:]))]
