"""A small sample of an array's values, for deciding how to read it."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from sarcd_xr.io.clean.convert import LOWEST_DB
from sarcd_xr.tiling.sources import Array, direct_source

_WINDOW = 128
_MOST_WINDOWS, _FEW_WINDOWS = 96, 12
_ENOUGH_VALUES = 2000
_ENOUGH_WINDOWS = 3
# Steps of the R3 sequence, which spreads any number of points evenly over a cube.
_STEPS = 1.2207440846 ** -np.array([3.0, 1.0, 2.0])


def sample_values(
    array: Array | Any,
    decode: Callable[[np.ndarray], np.ndarray] = np.asarray,
    patient: bool = True,
) -> np.ndarray:
    """Values of a (time, y, x) array that are not fill, from a bounded number of windows."""
    source = direct_source(array) if hasattr(array, "dask") else None
    source = array if source is None else source
    found = []
    for window in islice(_windows(array.shape), _MOST_WINDOWS if patient else _FEW_WINDOWS):
        values = decode(np.asarray(source[window])).ravel()
        values = values[np.isfinite(values) & (values != 0)]
        if not _are_scaled_db(values):
            values = values[values > LOWEST_DB]
        if values.size:
            found.append(values)
        if len(found) >= _ENOUGH_WINDOWS and sum(map(len, found)) >= _ENOUGH_VALUES:
            break
    return np.concatenate(found) if found else np.empty(0)


def _are_scaled_db(values: np.ndarray) -> bool:
    """Tenths or hundredths of a dB are as low as fill values, but they vary."""
    low = values[(values < LOWEST_DB) & (values > 100 * LOWEST_DB)]
    return 3 * low.size > values.size and np.unique(low).size > 10


def _windows(shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    # Large scenes get larger windows, so that a small patch of data is still met.
    side = int(np.clip(max(shape[1:]) // 6, _WINDOW, 4 * _WINDOW))
    size = np.array([1, side, side])
    cells = -(-np.array(shape) // size)
    points = (0.5 + np.arange(4 * _MOST_WINDOWS)[:, None] * _STEPS) % 1
    visited = dict.fromkeys(map(tuple, (points * cells).astype(int)))
    for cell in visited:
        yield tuple(slice(int(i * n), int((i + 1) * n)) for i, n in zip(cell, size, strict=True))
