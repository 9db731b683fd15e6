"""Where the spectrum of each date of a complex stack is centred, from a few strips of it."""

from itertools import pairwise
from typing import cast

import numpy as np
from dask.delayed import Delayed, delayed

from sarcd_xr.algorithms.speckle.spectrum import DopplerCentroid, Sweep, fit_sweep
from sarcd_xr.tiling.sample import read_boxes
from sarcd_xr.tiling.sources import Array, take

_WIDTH = 64
#: Strips to read. The larger numbers are for a date whose data the earlier strips missed.
_COUNTS = (5, 20, 80)


def _spans(size: int, count: int) -> list[slice]:
    """Up to ``count`` strips, one in the middle of each equal share of an axis."""
    edges = np.linspace(0, size, min(count, -(-size // _WIDTH)) + 1).astype(int).tolist()
    starts = [(max(low, (low + high - _WIDTH) // 2), high) for low, high in pairwise(edges)]
    return [slice(start, min(start + _WIDTH, high)) for start, high in starts]


def _sweep(date: Array, axis: int) -> Sweep:
    """The sweep along one axis of a (1, y, x) array. Bursts may start anywhere, so read it all."""
    length, breadth = date.shape[1:][axis], date.shape[1:][1 - axis]
    for count in _COUNTS:
        spans = _spans(breadth, count)
        boxes = [(span, slice(0, length)) if axis else (slice(0, length), span) for span in spans]
        found = {
            (span.start + span.stop - 1) / 2: np.moveaxis(windows[0][0], axis, 0)
            for span, windows in zip(spans, read_boxes([date], boxes), strict=True)
            if windows and np.nan_to_num(windows[0]).any()
        }
        if found:
            return fit_sweep(list(found.values()), list(found))
        if count * _WIDTH >= breadth:
            break
    return None


def fit_centroids(array: Array) -> list[DopplerCentroid]:
    """One Doppler centroid for each date of a complex (time, y, x) array, for ``recentre``."""
    # A slice of a NumPy array spares the copy that `take` would make.
    eager = isinstance(array, np.ndarray)
    dates = (array[n : n + 1] if eager else take(array, [n]) for n in range(array.shape[0]))
    return [{"y": _sweep(date, 0), "x": _sweep(date, 1)} for date in dates]


def _fit_strips(strips: list[np.ndarray], spans: list[slice]) -> Sweep:
    found = {
        (span.start + span.stop - 1) / 2: strip
        for span, strip in zip(spans, strips, strict=True)
        if np.nan_to_num(strip).any()
    }
    return fit_sweep(list(found.values()), list(found)) if found else None


def deferred_centroids(array: Array) -> Delayed:
    """As `fit_centroids`, but as a task. It cannot search further if its strips have no data."""

    def sweep(image: Array) -> Delayed:
        spans = _spans(image.shape[1], _COUNTS[0])
        return cast(
            Delayed, delayed(_fit_strips, pure=True)([image[:, span] for span in spans], spans)
        )

    return cast(
        Delayed, delayed([{"y": sweep(image), "x": sweep(image.T)} for image in array], pure=True)
    )
