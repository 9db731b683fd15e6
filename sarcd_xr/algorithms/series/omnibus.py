"""The sequential omnibus test of Conradsen, Nielsen and Skriver (2016), for intensities.

Minus twice the log GLR of "all dates are equal" (their Q) adds up over channels, and so do its
cumulants, which are exact for any looks. The shifted gamma law with the first three gives the
tail. Unlike the usual chi-squared series, it holds at one look and at any length.
"""

from typing import NamedTuple, cast

import numpy as np
from scipy import special

from sarcd_xr._jit import kernel
from sarcd_xr.algorithms.series.segments import (
    Sums,
    dates_with_data,
    level,
    running_sums,
    weakest_break,
)
from sarcd_xr.stats.tails import minus_log10

_SHAPES = np.geomspace(0.2, 1e6, 256)


class _Test(NamedTuple):
    looks: float
    cumulants: np.ndarray
    #: Thresholds at `_SHAPES` as standard scores: for a whole span, and for one more date.
    whole: np.ndarray
    single: np.ndarray


def _cumulants(looks: float, dates: int) -> np.ndarray:
    """The first three cumulants (count, 3) of one channel's statistic, for 0 to ``dates`` dates."""
    n = np.maximum(np.arange(dates + 1.0), 1)
    mean = n * (special.digamma(n * looks) - special.digamma(looks) - np.log(n))
    second = n * special.polygamma(1, looks) - n**2 * special.polygamma(1, n * looks)
    third = n**3 * special.polygamma(2, n * looks) - n * special.polygamma(2, looks)
    return cast(np.ndarray, np.column_stack([mean, second, third]) * (2 * looks) ** np.arange(1, 4))


@kernel
def channel_totals(values: np.ndarray, dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sum of each pixel of (time, pixel) over those ``dates`` that have data, and the count."""
    total, count = np.zeros(values.shape[1]), np.zeros(values.shape[1], np.int32)
    for t in dates:
        row = values[t]
        for j in range(total.size):
            value = row[j]
            total[j] += value if value == value else np.float32(0)
            count[j] += value == value
    return total, count


def screen(stack: np.ndarray, orbit: np.ndarray, looks: float) -> np.ndarray:
    """Minus log10 of each pixel's p-value; NaN where no channel has two dates."""
    table = _cumulants(looks, orbit.size)
    statistic, cumulants = np.zeros(stack.shape[2]), np.zeros((stack.shape[2], 3))
    for intensity in stack:
        logs = np.log(intensity)
        for group in range(orbit.max() + 1):
            dates = np.flatnonzero(orbit == group)
            total, count = channel_totals(intensity, dates)
            mean = np.where(count, total, 1) / np.maximum(count, 1)
            statistic += 2 * looks * (count * np.log(mean) - channel_totals(logs, dates)[0])
            cumulants += table[count]
    mean, variance, third = np.where(cumulants[:, 1:2] > 0, cumulants, np.nan).T
    shape = 4 * variance**3 / third**2
    position = np.maximum(shape + (statistic - mean) * np.sqrt(shape / variance), 0)
    return minus_log10(special.gammaincc(shape, position))


@kernel
def _fit(intensity: Sums, start: int, stop: int) -> float:
    """Minus the log likelihood per look of one level per channel, up to a constant."""
    total = 0.0
    for group in range(intensity.values.shape[0]):
        for pol in range(intensity.values.shape[1]):
            mean, count = level(intensity, start, stop, group, pol)
            total += count * np.log(max(mean, 1e-300))
    return total


@kernel
def _omnibus(test: _Test, intensity: Sums, logs: Sums, start: int, stop: int) -> np.ndarray:
    """The statistic of a span, followed by its cumulants."""
    out = np.zeros(4)
    out[0] = 2 * test.looks * _fit(intensity, start, stop)
    for group in range(logs.values.shape[0]):
        for pol in range(logs.values.shape[1]):
            mean, count = level(logs, start, stop, group, pol)
            out[0] -= 2 * test.looks * count * mean
            for order in range(3):
                out[order + 1] += test.cumulants[int(count), order]
    return out


@kernel
def _exceeds(found: np.ndarray, thresholds: np.ndarray) -> bool:
    statistic, mean, variance, third = found
    if variance <= 0:
        return False
    above = min(np.searchsorted(_SHAPES, 4 * variance**3 / third**2), _SHAPES.size - 1)
    return bool(statistic > mean + np.sqrt(variance) * thresholds[above])


@kernel
def _first_misfit(test: _Test, intensity: Sums, logs: Sums, start: int, end: int) -> int:
    """One past the first date that differs from all since ``start`` (the paper's R), else end."""
    previous = np.zeros(4)
    for stop in range(start + 2, end):
        current = _omnibus(test, intensity, logs, start, stop)
        if _exceeds(current - previous, test.single):
            return stop
        previous = current
    return end


@kernel
def _likeliest_cut(intensity: Sums, start: int, stop: int) -> int:
    best, where = np.inf, stop - 1
    for cut in range(start + 1, stop):
        cost = _fit(intensity, start, cut) + _fit(intensity, cut, stop)
        if cost <= best:
            best, where = cost, cut
    return where


@kernel
def _sequence(test: _Test, x: np.ndarray, orbit: np.ndarray, flagged: bool) -> list[int]:
    """Find the first break, start again from it, and go on until the rest is uniform.

    The test of one date can miss a drop and fire at a later rise, so the span before a cut is
    tested in its turn.
    """
    logs, intensity = running_sums(x, orbit), running_sums(np.exp(x), orbit)
    edges, end = [0], orbit.size
    while flagged or _exceeds(_omnibus(test, intensity, logs, edges[-1], end), test.whole):
        # The other orbits must have their say on the date.
        stop = _first_misfit(test, intensity, logs, edges[-1], end) + 2 * orbit.max()
        cut = _likeliest_cut(intensity, edges[-1], min(stop, end))
        while _exceeds(_omnibus(test, intensity, logs, edges[-1], cut), test.whole):
            cut = _likeliest_cut(intensity, edges[-1], cut)
        edges.append(cut)
        flagged = False
    edges.append(end)
    return edges


@kernel
def _lasting(edges: list[int], shortest: int) -> np.ndarray:
    """The dates of the segments that are long enough."""
    keep = np.empty(edges[-1], np.bool_)
    for i in range(len(edges) - 1):
        keep[edges[i] : edges[i + 1]] = edges[i + 1] - edges[i] >= shortest
    return np.flatnonzero(keep)


@kernel
def _locate(
    test: _Test, logs: np.ndarray, orbit: np.ndarray, shortest: int, least_jump: float, most: int
) -> np.ndarray:
    cuts = np.zeros((logs.shape[2], logs.shape[1]), np.bool_)
    for pixel in range(len(cuts)):
        dates, own, x = dates_with_data(logs, orbit, pixel)
        edges = _sequence(test, x, own, dates.size > 1)
        keep = _lasting(edges, shortest)
        while 0 < keep.size < dates.size:
            dates, own, x = dates[keep], own[keep], np.ascontiguousarray(x[:, keep])
            edges = _sequence(test, x, own, False)
            keep = _lasting(edges, shortest)
        sums = running_sums(x, own)
        while keep.size:
            weakest = weakest_break(sums, sums, edges, least_jump, 0.0, most)
            if not weakest:
                cuts[pixel][dates[np.array(edges[1:-1])]] = True
                break
            edges.pop(weakest)
    return cuts


def locate(
    logs: np.ndarray,
    orbit: np.ndarray,
    looks: float,
    pfa: float,
    shortest: int,
    least_jump: float,
    most: int,
) -> np.ndarray:
    """Mark (pixel, time) the first date of each new segment, in pixels that `screen` flags."""
    # The tests of single dates share pfa, by Bonferroni's bound.
    whole, single = (
        (special.gammainccinv(_SHAPES, chance) - _SHAPES) / np.sqrt(_SHAPES)
        for chance in (pfa, pfa / (orbit.size - 1))
    )
    test = _Test(looks, _cumulants(looks, orbit.size), whole, single)
    return _locate(test, logs, orbit, shortest, least_jump, most)
