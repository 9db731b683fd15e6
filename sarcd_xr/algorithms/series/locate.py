"""Place the breaks of the pixels that the robust test flags.

Steps and epidemic changes are added greedily against the noise of successive differences, which
breaks hardly inflate. They are then dated and pruned against the noise of the residuals. A level
that turns out too short is set aside, rather than stretched to the shortest duration.
"""

import numpy as np

from sarcd_xr._jit import kernel
from sarcd_xr.algorithms.series.scan import VARIANCE_FLOOR, epidemic_lengths
from sarcd_xr.algorithms.series.segments import (
    Sums,
    contrasts,
    dates_with_data,
    jumps,
    level,
    running_sums,
    weakest_break,
)
from sarcd_xr.stats.robust import MEAN_DIFFERENCE_PER_STD

#: The fewest dates of a level, the least jump, and the most breaks.
Limits = tuple[int, float, int]


@kernel
def _despike(x: np.ndarray, orbit: np.ndarray, clip: bool, sigmas: float) -> np.ndarray:
    """Clip lone outliers in place. Return the noise as successive differences show it."""
    noise = np.full_like(x, np.nan)
    for pol in range(len(x)):
        for group in range(orbit.max() + 1):
            dates = np.flatnonzero((orbit == group) & ~np.isnan(x[pol]))
            if dates.size < 3:
                continue
            values = x[pol][dates]
            steps = values[1:] - values[:-1]
            sizes = np.minimum(np.abs(steps), sigmas * np.abs(steps).mean())
            limit = sigmas * sizes.mean() / MEAN_DIFFERENCE_PER_STD
            for i in range(dates.size):
                k = min(max(i, 1), dates.size - 2)
                a, b, c = values[k - 1], values[k], values[k + 1]
                median = max(min(a, b), min(max(a, b), c))
                if clip:
                    x[pol, dates[i]] = min(max(values[i], median - limit), median + limit)
                if i:
                    noise[pol, dates[i]] = min(max(steps[i - 1] / np.sqrt(2), -limit), limit)
    return noise


@kernel
def _residuals(x: np.ndarray, orbit: np.ndarray, sums: Sums, edges: list[int]) -> np.ndarray:
    """Departures from the segments' levels, scaled up to the variance of the noise."""
    noise = np.empty_like(x)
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
def _mean_product(a: np.ndarray, b: np.ndarray, dates: np.ndarray) -> tuple[float, int]:
    total, count = 0.0, 0
    for t in dates:
        if not np.isnan(a[t] * b[t]):
            total += a[t] * b[t]
            count += 1
    return total / max(count, 1), count


@kernel
def _whiten(x: np.ndarray, orbit: np.ndarray, noise: np.ndarray) -> Sums:
    """Running sums of ``x`` in units in which each orbit's ``noise`` is white. Overwrites it."""
    white = x.copy()
    for group in range(orbit.max() + 1):
        dates = np.flatnonzero(orbit == group)
        for pol in range(len(x)):
            own = _mean_product(x[pol], x[pol], dates)[1]
            for other in range(pol):
                slope, count = _mean_product(noise[pol], noise[other], dates)
                # A correlation is usable only if the other polarisation is there on every date.
                if count > pol + 3 and _mean_product(x[other], x[pol], dates)[1] == own:
                    for t in dates:
                        white[pol, t] -= slope * white[other, t]
                        noise[pol, t] -= slope * noise[other, t]
            variance, count = _mean_product(noise[pol], noise[pol], dates)
            scale = (count > pol + 1) / np.sqrt(variance + VARIANCE_FLOOR)
            for t in dates:
                white[pol, t] *= scale
                noise[pol, t] *= scale
    return running_sums(white, orbit)


@kernel
def _best_cut(white: Sums, start: int, stop: int, shortest: int) -> tuple[float, int]:
    cuts = np.arange(start + shortest, stop - shortest + 1)
    values = contrasts(white, start, stop, np.full(cuts.size, start), cuts)
    best = _argmax(values)
    return (values[best], cuts[best]) if cuts.size else (-np.inf, start)


@kernel
def _argmax(values: np.ndarray) -> int:
    best, where = -np.inf, 0
    for i in range(values.size):
        if values[i] > best:
            best, where = values[i], i
    return where


@kernel
def _best_epidemic(white: Sums, start: int, stop: int, shortest: int) -> tuple[float, int, int]:
    best = (-np.inf, start, stop)
    lengths = epidemic_lengths(stop - start, shortest)
    for row in range(len(lengths)):
        length, stride = lengths[row, 0], lengths[row, 1]
        firsts = np.arange(start + shortest, stop - shortest - length + 1, stride)
        values = contrasts(white, start, stop, firsts, firsts + length)
        i = _argmax(values)
        if values[i] > best[0]:
            best = (values[i], firsts[i], firsts[i] + length)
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
    return bool((into * jumps(sums, edges[i], edges[i + 1], edges[i + 2])).sum() > 0)


@kernel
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
                x[:, edges[brief] : edges[brief + 1]] = np.nan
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
        dates, x = dates_with_data(logs, pixel)
        edges = _segment(x, orbit[dates], penalties[pixel], limits, sigmas)
        for i in range(1, len(edges) - 1):
            cuts[pixel, dates[edges[i]]] = True
    return cuts


@kernel
def locate_dips(logs: np.ndarray, orbit: np.ndarray, limits: Limits, longest: int) -> np.ndarray:
    """Mark (pixel, time) the start and the end of the best brief span, if it is a deep dip."""
    shortest, least_jump, most = limits
    cuts = np.zeros((logs.shape[2], logs.shape[1]), np.bool_)
    for pixel in range(len(cuts)):
        dates, x = dates_with_data(logs, pixel)
        sums, end = running_sums(x, orbit[dates]), dates.size
        best, first, last = 0.0, 0, 0
        for length in range(shortest, min(longest, end - 2 * shortest) + 1):
            firsts = np.arange(shortest, end - shortest - length + 1)
            values = contrasts(sums, 0, end, firsts, firsts + length)
            i = _argmax(values)
            if values[i] > best:
                best, first, last = values[i], firsts[i], firsts[i] + length
        if not first:
            continue
        # Fewer dark dates than the shortest must not pass for a dip.
        for _ in range(shortest - 1):
            days = np.arange(first, last)
            x[:, first + _argmax(contrasts(sums, 0, end, days, days + 1))] = np.nan
            sums = running_sums(x, orbit[dates])
        fall, rise = jumps(sums, 0, first, last), jumps(sums, first, last, end)
        if fall.sum() < 0 and np.minimum(-fall, rise).max() >= least_jump:
            cuts[pixel, dates[first]], cuts[pixel, dates[last]] = True, most > 1
    return cuts
