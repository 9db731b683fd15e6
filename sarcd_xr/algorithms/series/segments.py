"""One pixel's series cut into segments, in each of which every channel has its own level.

``x`` is (polarisation, date) with NaN for no data, and holds no date that is all NaN. ``edges``
lists 0, the first date of each new segment, and the number of dates.
"""

from typing import NamedTuple

import numpy as np

from sarcd_xr._jit import bare_kernel, kernel


class Sums(NamedTuple):
    """Running sums and counts (orbit, polarisation, date + 1)."""

    values: np.ndarray
    counts: np.ndarray


@bare_kernel
def orbit_count(orbit: np.ndarray) -> int:
    count = 1
    for number in orbit:
        count = max(count, number + 1)
    return count


@kernel
def dates_with_data(logs: np.ndarray, orbit: np.ndarray, pixel: int) -> tuple[np.ndarray, ...]:
    """The dates on which a pixel has data, their orbits, and its ``x``."""
    (pols, length, _), count = logs.shape, 0
    dates, own = np.empty(length, np.int64), np.empty(length, np.int64)
    for t in range(length):
        seen = False
        for pol in range(pols):
            seen |= not np.isnan(logs[pol, t, pixel])
        dates[count], own[count] = t, orbit[t]
        count += seen
    x = np.empty((pols, count))
    for pol in range(pols):
        for n in range(count):
            x[pol, n] = logs[pol, dates[n], pixel]
    return dates[:count], own[:count], x


@kernel
def running_sums(x: np.ndarray, orbit: np.ndarray) -> Sums:
    pols, length = x.shape
    values = np.empty((orbit_count(orbit), pols, length + 1))
    counts = np.empty(values.shape)
    for group in range(values.shape[0]):
        for pol in range(pols):
            total = count = values[group, pol, 0] = counts[group, pol, 0] = 0.0
            for t in range(length):
                if orbit[t] == group and not np.isnan(x[pol, t]):
                    total += x[pol, t]
                    count += 1
                values[group, pol, t + 1], counts[group, pol, t + 1] = total, count
    return Sums(values, counts)


@bare_kernel
def level(sums: Sums, start: int, stop: int, group: int, pol: int) -> tuple[float, float]:
    """A channel's mean over a span of dates, 0 if it has none there, and their number."""
    count = sums.counts[group, pol, stop] - sums.counts[group, pol, start]
    total = sums.values[group, pol, stop] - sums.values[group, pol, start]
    return total / max(count, 1.0), count


@kernel
def jumps(sums: Sums, start: int, cut: int, stop: int) -> np.ndarray:
    """Each polarisation's level after a cut minus that before, compared within orbits."""
    out = np.empty(sums.values.shape[1])
    for pol in range(out.size):
        weights = out[pol] = 0.0
        for group in range(sums.values.shape[0]):
            before, left = level(sums, start, cut, group, pol)
            after, right = level(sums, cut, stop, group, pol)
            weight = left * right / max(left + right, 1.0)
            out[pol] += weight * (after - before)
            weights += weight
        out[pol] /= max(weights, 0.5)
    return out


@bare_kernel
def contrast(sums: Sums, start: int, stop: int, first: int, last: int) -> float:
    """The squares explained by giving a span within ``start:stop`` levels of its own."""
    total, values, counts = 0.0, sums.values, sums.counts
    a, b, c, d = np.uint64(start), np.uint64(first), np.uint64(last), np.uint64(stop)
    for group in range(values.shape[0]):
        for pol in range(values.shape[1]):
            whole = counts[group, pol, d] - counts[group, pol, a]
            inside = counts[group, pol, c] - counts[group, pol, b]
            excess = whole * (values[group, pol, c] - values[group, pol, b])
            excess -= inside * (values[group, pol, d] - values[group, pol, a])
            total += excess * excess / max(whole * inside * (whole - inside), 1.0)
    return total


@kernel
def weakest_break(
    sums: Sums, white: Sums, edges: list[int], least_jump: float, least_contrast: float, most: int
) -> int:
    """The position in ``edges`` of the break to drop next, or 0 if all may stay."""
    weakest, lowest = 0, np.inf
    for i in range(1, len(edges) - 1):
        start, cut, stop = edges[i - 1], edges[i], edges[i + 1]
        strength, small = contrast(white, start, stop, start, cut), True
        for jump in jumps(sums, start, cut, stop):
            small &= abs(jump) < least_jump
        doubtful = strength < least_contrast
        if (small or doubtful or len(edges) - 2 > most) and strength < lowest:
            weakest, lowest = i, strength
    return weakest


@kernel
def largest(logs: np.ndarray, orbit: np.ndarray, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each pixel's most telling break: its (start, cut, stop), and its jump by polarisation."""
    spans, sizes = np.zeros((len(cuts), 3), np.int64), np.zeros((len(cuts), len(logs)))
    for pixel in range(len(cuts)):
        sums, edges, best = _pixel_sums(logs, orbit, pixel), _edges(cuts[pixel]), -1.0
        for i in range(1, len(edges) - 1):
            start, cut, stop = edges[i - 1], edges[i], edges[i + 1]
            found = jumps(sums, start, cut, stop)
            weight = 0.0
            for jump in found:
                weight += jump * jump * (cut - start) * (stop - cut) / (stop - start)
            if weight > best:
                best, spans[pixel, 0], spans[pixel, 1], spans[pixel, 2] = weight, start, cut, stop
                for pol in range(found.size):
                    sizes[pixel, pol] = found[pol]
    return spans, sizes


@kernel
def _pixel_sums(logs: np.ndarray, orbit: np.ndarray, pixel: int) -> Sums:
    x = np.empty(logs.shape[:2])
    for pol in range(len(x)):
        for t in range(orbit.size):
            x[pol, t] = logs[pol, t, pixel]
    return running_sums(x, orbit)


@kernel
def _edges(cuts: np.ndarray) -> np.ndarray:
    edges, count = np.zeros(cuts.size + 2, np.int64), 1
    for t in range(cuts.size + 1):
        if t == cuts.size or cuts[t]:
            edges[count], count = t, count + 1
    return edges[:count]


@kernel
def describe(
    logs: np.ndarray, orbit: np.ndarray, cuts: np.ndarray, sign: int, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Per pixel: its first jump that counts, and the mean intensity of its first and last segment.

    Also gives the breaks that count: all, or the ``most`` largest of a ``sign``.
    """
    out, counted = np.empty((3, len(cuts))), np.zeros_like(cuts)
    for pixel in range(len(cuts)):
        sums, edges = _pixel_sums(logs, orbit, pixel), _edges(cuts[pixel])
        steps = np.empty(len(edges) - 2)
        for i in range(steps.size):
            sizes = jumps(sums, edges[i], edges[i + 1], edges[i + 2])
            top = 0
            for pol in range(sizes.size):
                top = pol if abs(sizes[pol]) > abs(sizes[top]) else top
            steps[i] = sizes[0 if 2 * abs(sizes[0]) >= abs(sizes[top]) else top]
        for i in range(steps.size - 1, -1, -1):
            larger = 0
            for step in steps:
                larger += sign * step > sign * steps[i]
            if sign == 0 or (sign * steps[i] > 0 and larger < most):
                counted[pixel, edges[i + 1]], out[0, pixel] = True, steps[i]
        for row, first in ((1, 0), (2, len(edges) - 2)):
            total = count = 0.0
            for t in range(edges[first], edges[first + 1]):
                if not np.isnan(logs[0, t, pixel]):
                    total, count = total + np.exp(float(logs[0, t, pixel])), count + 1
            out[row, pixel] = total / count
    return out, counted
