"""Reduce a result to about screen size, in one pass, without losing small targets."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from dask.base import compute

Reducer = Callable[[np.ndarray, int], np.ndarray]


def _cells(values: np.ndarray, factor: int, fill: float) -> np.ndarray:
    """(y, x) as (y / factor, factor, x / factor, factor), padded at the far edges."""
    padding = [(0, -size % factor) for size in values.shape]
    padded = np.pad(
        values.astype(np.result_type(values, np.float32)), padding, constant_values=fill
    )
    return padded.reshape(padded.shape[0] // factor, factor, -1, factor)


def mean(values: np.ndarray, factor: int) -> np.ndarray:
    cells = _cells(values, factor, np.nan)
    count = np.isfinite(cells).sum(axis=(1, 3))
    return np.where(count > 0, np.nansum(cells, axis=(1, 3)) / np.maximum(count, 1), np.nan)


def total(values: np.ndarray, factor: int) -> np.ndarray:
    return np.asarray(_cells(values, factor, 0).sum(axis=(1, 3)))


def peak(values: np.ndarray, factor: int) -> np.ndarray:
    """The largest value of each cell, so that one flagged pixel still shows."""
    return np.asarray(np.fmax.reduce(_cells(values, factor, np.nan), axis=(1, 3)))


def commonest(values: np.ndarray, factor: int, changes: Sequence[int]) -> np.ndarray:
    """Of a cell's classes, the commonest among ``changes``. With none of them, the highest."""
    cells = _cells(values, factor, np.nan)
    counts = np.array([(cells == code).sum(axis=(1, 3)) for code in changes])
    return np.where(
        counts.any(axis=0), np.take(changes, counts.argmax(axis=0)), peak(values, factor)
    )


def _reduce(array: Any, reducer: Reducer, factor: int) -> Any:
    if isinstance(array, np.ndarray):
        return reducer(array, factor)
    if any(size % factor for sizes in array.chunks for size in sizes[:-1]):
        array = array.rechunk([-(-size // factor) * factor for size in array.chunksize])
    chunks = [tuple(-(-size // factor) for size in sizes) for sizes in array.chunks]
    return array.map_blocks(reducer, factor, chunks=chunks, meta=np.empty((0, 0)))


def overview(
    layers: Mapping[str, tuple[xr.DataArray, Reducer]], size: int
) -> tuple[dict[str, np.ndarray], int]:
    """The (y, x) layers reduced to at most ``size`` pixels a side, and the factor used."""
    longest = max(max(layer.shape) for layer, _ in layers.values())
    factor = 2 ** max(0, int(np.ceil(np.log2(longest / size))))
    reduced = {
        name: _reduce(layer.transpose("y", "x").data, reducer, factor)
        for name, (layer, reducer) in layers.items()
    }
    # Optimising each layer alone could fuse, and so repeat, the task that they share.
    return compute(reduced, optimize_graph=False)[0], factor
