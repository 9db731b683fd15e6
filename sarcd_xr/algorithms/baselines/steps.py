"""Tests for one step in a series (time, y, x), on the samples of a window around each pixel.

A sample that is NaN takes no part. A date is the index of the first one after the step.
"""

import numpy as np

from sarcd_xr._jit import kernel
from sarcd_xr.stats.gamma import glr
from sarcd_xr.stats.windows import window_sum


def gamma_steps(series: np.ndarray, size: int) -> np.ndarray:
    """For dates 1 and up, the log GLR of a step in the mean, at one look (Lombardo and Oliver)."""
    seen = np.isfinite(series)
    counts = np.cumsum(window_sum(seen, size), axis=0)
    sums = window_sum(np.where(seen, series, 0).astype(float), size)
    early, late = np.cumsum(sums, axis=0), np.cumsum(sums[::-1], axis=0)[::-1]
    before, after = counts[:-1], counts[-1] - counts[:-1]
    with np.errstate(invalid="ignore"):
        ratio = glr(before, early[:-1] / before, after, late[1:] / after)
    return np.where(before * after > 0, ratio, 0)


def rank_steps(series: np.ndarray, size: int) -> np.ndarray:
    """For dates 1 and up, Wilcoxon's rank sum of the later samples, as a standard normal score."""
    out = np.zeros((*series.shape[1:], len(series) - 1), np.float32)
    _rank_steps(np.array(np.moveaxis(series, 0, -1), np.float32, order="C"), size, out)
    return np.moveaxis(out, -1, 0)


@kernel
def _rank_steps(series: np.ndarray, size: int, out: np.ndarray) -> None:
    height, width, dates = series.shape
    values, when = np.empty(size * size * dates, np.float32), np.empty(size * size * dates, np.intp)
    ranks, counts = np.empty(dates), np.empty(dates)
    for y in range(height):
        for x in range(width):
            n = 0
            for row in range(max(y - size // 2, 0), min(y - size // 2 + size, height)):
                for column in range(max(x - size // 2, 0), min(x - size // 2 + size, width)):
                    for date in range(dates):
                        if np.isfinite(series[row, column, date]):
                            values[n], when[n] = series[row, column, date], date
                            n += 1
            spread = _sum_ranks(values[:n], when, ranks, counts)
            total, late = 0.0, 0.0
            for date in range(dates - 1, 0, -1):
                total, late = total + ranks[date], late + counts[date]
                if 0 < late < n and spread > 0:
                    out[y, x, date - 1] = total / np.sqrt(late * (n - late) / n / (n - 1) * spread)


@kernel
def _sum_ranks(
    values: np.ndarray, when: np.ndarray, ranks: np.ndarray, counts: np.ndarray
) -> float:
    """Add up each date's centred ranks, which ties share. Return the sum of all their squares."""
    ranks[:], counts[:] = 0.0, 0.0
    order, n, start, spread = np.argsort(values), len(values), 0, 0.0
    while start < n:
        stop = start + 1
        while stop < n and values[order[stop]] == values[order[start]]:
            stop += 1
        rank = (start + stop - n) / 2
        for at in range(start, stop):
            ranks[when[order[at]]] += rank
            counts[when[order[at]]] += 1
        spread += (stop - start) * rank * rank
        start = stop
    return spread


def strongest(steps: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest of the steps and its date, on which the pixel has data, as it has before it."""
    allowed = seen[1:] & np.logical_or.accumulate(seen[:-1])
    steps = np.where(allowed, steps, -np.inf)
    return steps.max(axis=0), steps.argmax(axis=0) + 1
