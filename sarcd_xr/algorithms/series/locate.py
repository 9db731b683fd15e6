"""Place the breaks of the pixels that the robust test flags.

Steps and epidemic changes are added greedily against the noise of successive differences, which
breaks hardly inflate. They are then dated and pruned against the noise of the residuals. A level
that turns out too short is set aside, rather than stretched to the shortest duration.
"""

import numpy as np

from sarcd_xr._jit import inline_kernel, kernel
from sarcd_xr.algorithms.series.scan import VARIANCE_FLOOR, epidemic_lengths
from sarcd_xr.algorithms.series.segments import (
    Sums,
    contrast,
    dates_with_data,
    jumps,
    level,
    orbit_count,
    running_sums,
    weakest_break,
)
from sarcd_xr.stats.robust import MEAN_DIFFERENCE_PER_STD

#: The fewest dates of a level, the least jump, and the most breaks.
Limits = tuple[int, float, int]


@kernel
def _despike(x: np.ndarray, orbit: np.ndarray, clip: bool, sigmas: float) -> np.ndarray:
    """Clip lone outliers in place. Return the noise as successive differences show it."""
    noise, dates, values = np.empty(x.shape), np.empty(orbit.size, np.int64), np.empty(orbit.size)
    for pol in range(len(x)):
        for t in range(orbit.size):
            noise[pol, t] = np.nan
        for group in range(orbit_count(orbit)):
            count, limit = 0, np.inf
            for t in range(orbit.size):
                dates[count], values[count] = t, x[pol, t]
                count += orbit[t] == group and not np.isnan(x[pol, t])
            if count < 3:
                continue
            # The mean step, and that of the steps when they are clipped by it.
            for _ in range(2):
                total = 0.0
                for i in range(1, count):
                    total += min(abs(values[i] - values[i - 1]), limit)
                limit = sigmas * total / (count - 1)
            limit /= MEAN_DIFFERENCE_PER_STD
            for i in range(count):
                k = min(max(i, 1), count - 2)
                a, b, c = values[k - 1], values[k], values[k + 1]
                median = max(min(a, b), min(max(a, b), c))
                if clip:
                    x[pol, dates[i]] = min(max(values[i], median - limit), median + limit)
                if i:
                    step = (values[i] - values[i - 1]) / np.sqrt(2.0)
                    noise[pol, dates[i]] = min(max(step, -limit), limit)
    return noise


@kernel
def _residuals(x: np.ndarray, orbit: np.ndarray, sums: Sums, edges: list[int]) -> np.ndarray:
    """Departures from the segments' levels, scaled up to the variance of the noise."""
    noise = np.empty(x.shape)
    for i in range(len(edges) - 1):
        for group in range(len(sums.values)):
            for pol in range(len(x)):
                mean, count = level(sums, edges[i], edges[i + 1], group, pol)
                scale = np.sqrt(count / (count - 1)) if count > 1 else np.nan
                for t in range(edges[i], edges[i + 1]):
                    if orbit[t] == group:
                        noise[pol, t] = (x[pol, t] - mean) * scale
    return noise


@kernel
def _mean_product(a: np.ndarray, b: np.ndarray, own: np.ndarray) -> tuple[float, int]:
    total, count = 0.0, 0
    for t in range(own.size):
        if own[t] and not np.isnan(a[t] * b[t]):
            total += a[t] * b[t]
            count += 1
    return total / max(count, 1), count


@kernel
def _whiten(x: np.ndarray, orbit: np.ndarray, noise: np.ndarray) -> Sums:
    """Running sums of ``x`` in units in which each orbit's ``noise`` is white. Overwrites it."""
    white, dates = x.copy(), np.empty(orbit.size, np.bool_)
    for group in range(orbit_count(orbit)):
        for t in range(orbit.size):
            dates[t] = orbit[t] == group
        for pol in range(len(x)):
            own = _mean_product(x[pol], x[pol], dates)[1]
            for other in range(pol):
                slope, count = _mean_product(noise[pol], noise[other], dates)
                # A correlation is usable only if the other polarisation is there on every date.
                if count > pol + 3 and _mean_product(x[other], x[pol], dates)[1] == own:
                    for t in range(orbit.size):
                        white[pol, t] -= slope * white[other, t] if dates[t] else 0.0
                        noise[pol, t] -= slope * noise[other, t] if dates[t] else 0.0
            variance, count = _mean_product(noise[pol], noise[pol], dates)
            scale = (count > pol + 1) / np.sqrt(variance + VARIANCE_FLOOR)
            for t in range(orbit.size):
                white[pol, t] *= scale if dates[t] else 1.0
                noise[pol, t] *= scale if dates[t] else 1.0
    return running_sums(white, orbit)


@kernel
def _best_cut(white: Sums, start: int, stop: int, shortest: int) -> tuple[float, int]:
    best = (-np.inf, start)
    for cut in range(start + shortest, stop - shortest + 1):
        value = contrast(white, start, stop, start, cut)
        best = (value, cut) if value > best[0] else best
    return best


@kernel
def _best_span(
    sums: Sums, start: int, stop: int, firsts: tuple[int, int, int], length: int
) -> tuple[float, int, int]:
    """Of the spans that begin in the range ``firsts``."""
    best = (-np.inf, start, stop)
    for first in range(firsts[0], firsts[1], firsts[2]):
        value = contrast(sums, start, stop, first, first + length)
        best = (value, first, first + length) if value > best[0] else best
    return best


@inline_kernel
def _best_epidemic(white: Sums, start: int, stop: int, shortest: int) -> tuple[float, int, int]:
    best = (-np.inf, start, stop)
    lengths = epidemic_lengths(stop - start, shortest)
    for row in range(len(lengths)):
        length, stride = lengths[row, 0], lengths[row, 1]
        firsts = start + shortest, stop - shortest - length + 1, stride
        found = _best_span(white, start, stop, firsts, length)
        best = found if found[0] > best[0] else best
    return best


@kernel
def _grow(white: Sums, length: int, shortest: int, needed: float) -> list[int]:
    """Split until no segment gains enough. The first split is free: the test has asked for it."""
    edges, i = [0, length], 0
    while i < len(edges) - 1:
        step, cut = _best_cut(white, edges[i], edges[i + 1], shortest)
        epidemic, first, last = _best_epidemic(white, edges[i], edges[i + 1], shortest)
        # A departure and its return are two breaks, and must explain more than one.
        epidemic -= needed / 2
        if max(step, epidemic) <= (needed if len(edges) > 2 else -np.inf):
            i += 1
        elif step >= epidemic:
            edges.insert(i + 1, cut)
        else:
            edges.insert(i + 1, last)
            edges.insert(i + 1, first)
            # Spans lie on a coarse grid, and a date left on the wrong side would be a level.
            edges[i + 1] = _best_cut(white, edges[i], last, shortest)[1]
            edges[i + 2] = _best_cut(white, edges[i + 1], edges[i + 3], shortest)[1]
    return edges


@kernel
def _redate(white: Sums, edges: list[int], shortest: int) -> None:
    for i in range(1, len(edges) - 1):
        edges[i] = _best_cut(white, edges[i - 1], edges[i + 1], shortest)[1]


@kernel
def _briefest(edges: list[int], shortest: int) -> int:
    """The briefest segment under ``shortest`` dates, or -1."""
    briefest = -1
    for i in range(len(edges) - 1):
        if edges[i + 1] - edges[i] < shortest:
            briefest, shortest = i, edges[i + 1] - edges[i]
    return briefest


@kernel
def _is_transition(sums: Sums, edges: list[int], i: int) -> bool:
    """Whether a segment's level lies between those of its neighbours."""
    if not 0 < i < len(edges) - 2:
        return False
    into = jumps(sums, edges[i - 1], edges[i], edges[i + 1])
    onward, total = jumps(sums, edges[i], edges[i + 1], edges[i + 2]), 0.0
    for pol in range(into.size):
        total += into[pol] * onward[pol]
    return total > 0


@inline_kernel
def _segment(
    x: np.ndarray, orbit: np.ndarray, penalty: float, limits: Limits, sigmas: float
) -> list[int]:
    shortest, least_jump, most = limits
    finest = min(shortest, 2)
    white = _whiten(x, orbit, _despike(x, orbit, shortest > 1, sigmas))
    edges = _grow(white, orbit.size, finest, penalty)
    _redate(white, edges, finest)
    # The test vouches for one break, unless what it saw is set aside.
    vouched, stale = True, True
    while len(edges) > 2:
        if stale:
            sums = running_sums(x, orbit)
            white = _whiten(x, orbit, _residuals(x, orbit, sums, edges))
        _redate(white, edges, finest)
        needed = 0.0 if vouched and len(edges) == 3 else penalty
        brief = _briefest(edges, shortest)
        allowed = most if brief < 0 else orbit.size
        weakest = weakest_break(sums, white, edges, least_jump, needed, allowed)
        stale = not weakest
        if weakest:
            edges.pop(weakest)
        elif brief >= 0:
            if not _is_transition(sums, edges, brief):
                for t in range(edges[brief], edges[brief + 1]):
                    for pol in range(len(x)):
                        x[pol, t] = np.nan
                vouched = False
            edges.pop(min(brief + 1, len(edges) - 2))
        else:
            break
    return edges


@kernel
def locate(
    logs: np.ndarray,
    orbit: np.ndarray,
    penalties: np.ndarray,
    limits: Limits,
    sigmas: float,
) -> np.ndarray:
    """Mark (pixel, time) the first date of each new segment."""
    cuts = np.zeros((logs.shape[2], logs.shape[1]), np.bool_)
    for pixel in range(len(cuts)):
        dates, own, x = dates_with_data(logs, orbit, pixel)
        edges = _segment(x, own, penalties[pixel], limits, sigmas)
        for i in range(1, len(edges) - 1):
            cuts[pixel, dates[edges[i]]] = True
    return cuts


@kernel
def locate_dips(logs: np.ndarray, orbit: np.ndarray, limits: Limits, longest: int) -> np.ndarray:
    """Mark (pixel, time) the start and the end of the best brief span, if it is a deep dip."""
    shortest, least_jump, most = limits
    cuts = np.zeros((logs.shape[2], logs.shape[1]), np.bool_)
    for pixel in range(len(cuts)):
        dates, own, x = dates_with_data(logs, orbit, pixel)
        sums, end = running_sums(x, own), dates.size
        best, first, last = 0.0, 0, 0
        for length in range(shortest, min(longest, end - 2 * shortest) + 1):
            found = _best_span(sums, 0, end, (shortest, end - shortest - length + 1, 1), length)
            best, first, last = found if found[0] > best else (best, first, last)
        if not first:
            continue
        # Fewer dark dates than the shortest must not pass for a dip.
        for _ in range(shortest - 1):
            x[:, _best_span(sums, 0, end, (first, last, 1), 1)[1]] = np.nan
            sums = running_sums(x, own)
        fall, rise = jumps(sums, 0, first, last), jumps(sums, first, last, end)
        if fall.sum() < 0 and np.minimum(-fall, rise).max() >= least_jump:
            cuts[pixel, dates[first]], cuts[pixel, dates[last]] = True, most > 1
    return cuts


def rehearse() -> None:
    """Compile `locate`."""
    locate(np.empty((1, 2, 0), np.float32), np.zeros(2, np.int64), np.empty(0), (1, 1.0, 1), 1.0)
