"""A small sample of an array's values, for deciding how to read it."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from sarcd_xr.io.clean.convert import LOWEST_DB
from sarcd_xr.tiling.sources import Array, direct_source, to_regroup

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
    windows = list(islice(_windows(array.shape), _MOST_WINDOWS if patient else _FEW_WINDOWS))
    found = []
    for stored in _read(array, windows):
        values = decode(stored).ravel()
        values = values[np.isfinite(values) & (values != 0)]
        if not _are_scaled_db(values):
            values = values[values > LOWEST_DB]
        if values.size:
            found.append(values)
        if len(found) >= _ENOUGH_WINDOWS and sum(map(len, found)) >= _ENOUGH_VALUES:
            break
    return np.concatenate(found) if found else np.empty(0)


def _read(array: Any, windows: list[tuple[slice, ...]]) -> Iterator[np.ndarray]:
    """Each window in turn. Those that begin in one wide chunk are read with the first of them."""
    is_lazy = hasattr(array, "dask")
    source = direct_source(array) if is_lazy else None
    source = array if source is None else source
    if not is_lazy or to_regroup(array, [(rows, cols) for _, rows, cols in windows]) is None:
        yield from (np.asarray(source[window]) for window in windows)
        return
    starts, stops = np.array([[(s.start, s.stop) for s in w] for w in windows]).transpose(2, 0, 1)
    # A view may claim all dates as one chunk, so one date is read at a time.
    chunks, held = starts // (1, *array.chunksize[1:]), dict[int, np.ndarray]()
    for n in range(len(windows)):
        if n not in held:
            group = np.flatnonzero((chunks == chunks[n]).all(axis=1))
            low, high = starts[group].min(axis=0), stops[group].max(axis=0)
            hull = np.asarray(source[tuple(map(slice, low.tolist(), high.tolist()))])
            for m in group.tolist():
                held[m] = hull[tuple(map(slice, starts[m] - low, stops[m] - low))].copy()
        yield held.pop(n)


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
