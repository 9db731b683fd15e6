"""Compare every two dates of a series (time, y, x), average those alike, and cluster them."""

from itertools import combinations

import numpy as np

from sarcd_xr.stats.gamma import glr
from sarcd_xr.stats.windows import window_sum

#: The most entries of the pixels' matrices that are held at once.
_ENTRIES = 2**21


def criterion(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The log of the likelihood ratio that two intensities of one look have different means."""
    return np.asarray(glr(1, np.asarray(a, float), 1, b))


def mean_of_alike(series: np.ndarray, size: int, usual: float, limit: float) -> np.ndarray:
    """Each date averaged with those whose patch has a mean `criterion` of at most ``limit``.

    A patch that an edge or a gap cuts short is noisier, so its limit lies further from ``usual``,
    the mean criterion of unchanged ground.
    """
    total, count, seen = series.astype(float), np.ones(series.shape), np.isfinite(series)
    for s, t in combinations(range(len(series)), 2):
        both = seen[s] & seen[t]
        excess = window_sum(np.where(both, criterion(series[s], series[t]) - usual, 0), size)
        alike = both & (excess <= (limit - usual) * size * np.sqrt(window_sum(both, size)))
        for own, other in ((s, t), (t, s)):
            total[own] += np.where(alike, series[other], 0)
            count[own] += alike
    return np.asarray(total / count, np.float32)


def first_of_other_cluster(levels: np.ndarray) -> np.ndarray:
    """Cut the dates of (pixels, time) intensities in two, and find where the first cluster ends.

    This is the normalised cut of Shi and Malik, on affinities that fall with the `criterion`. Each
    pixel needs two dates that differ.
    """
    step = max(_ENTRIES // levels.shape[1] ** 2, 1)
    parts = [_cut(levels[start : start + step]) for start in range(0, len(levels), step)]
    return np.concatenate([np.empty(0, int), *parts])


def _cut(levels: np.ndarray) -> np.ndarray:
    seen = np.isfinite(levels)
    matrix = criterion(levels[:, :, None], levels[:, None])
    largest = np.nanmax(matrix, axis=(1, 2), keepdims=True)
    affinity = np.nan_to_num(np.exp(-4 * matrix / largest))
    root = np.sqrt(np.where(seen, affinity.sum(axis=2), 1))
    second = np.linalg.eigh(affinity / root[:, :, None] / root[:, None])[1][:, :, -2] > 0
    first = second[np.arange(len(levels)), seen.argmax(axis=1)]
    return np.asarray(((second != first[:, None]) & seen).argmax(axis=1))
