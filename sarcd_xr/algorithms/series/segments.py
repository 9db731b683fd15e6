"""One pixel's series cut into segments, in each of which every channel has its own level.

``x`` is (polarisation, date) with NaN for no data, and holds no date that is all NaN. ``edges``
lists 0, the first date of each new segment, and the number of dates.
"""

from typing import NamedTuple

import numpy as np

from sarcd_xr._jit import inline_kernel, kernel, vector_kernel


class Sums(NamedTuple):
    """Running sums and counts (orbit, polarisation, date + 1)."""

    values: np.ndarray
    counts: np.ndarray


@kernel
def dates_with_data(logs: np.ndarray, pixel: int) -> tuple[np.ndarray, np.ndarray]:
    """The dates on which a pixel has data, and its ``x``."""
    pols, length, _ = logs.shape
    dates, x = np.empty(length, np.int64), np.empty((pols, length))
    count = 0
    for t in range(length):
        seen = False
        for pol in range(pols):
            x[pol, count] = logs[pol, t, pixel]
            seen |= not np.isnan(x[pol, count])
        dates[count] = t
        count += seen
    return dates[:count], x[:, :count].copy()


@kernel
def running_sums(x: np.ndarray, orbit: np.ndarray) -> Sums:
    pols, length = x.shape
    values = np.zeros((orbit.max() + 1, pols, length + 1))
    counts = np.zeros_like(values)
    for group in range(values.shape[0]):
        for pol in range(pols):
            total = count = 0.0
            for t in range(length):
                if orbit[t] == group and not np.isnan(x[pol, t]):
                    total += x[pol, t]
                    count += 1
                values[group, pol, t + 1], counts[group, pol, t + 1] = total, count
    return Sums(values, counts)


@inline_kernel
def level(sums: Sums, start: int, stop: int, group: int, pol: int) -> tuple[float, float]:
    """A channel's mean over a span of dates, 0 if it has none there, and their number."""
    count = sums.counts[group, pol, stop] - sums.counts[group, pol, start]
    total = sums.values[group, pol, stop] - sums.values[group, pol, start]
    return total / max(count, 1.0), count


@kernel
def jumps(sums: Sums, start: int, cut: int, stop: int) -> np.ndarray:
    """Each polarisation's level after a cut minus that before, compared within orbits."""
    out = np.zeros(sums.values.shape[1])
    for pol in range(out.size):
        weights = 0.0
        for group in range(sums.values.shape[0]):
            before, left = level(sums, start, cut, group, pol)
            after, right = level(sums, cut, stop, group, pol)
            weight = left * right / max(left + right, 1.0)
            out[pol] += weight * (after - before)
            weights += weight
        out[pol] /= max(weights, 0.5)
    return out


@vector_kernel
def contrasts(
    sums: Sums, start: int, stop: int, firsts: np.ndarray, lasts: np.ndarray
) -> np.ndarray:
    """The squares explained by giving each span within ``start:stop`` levels of its own."""
    out = np.zeros(firsts.size)
    for group in range(sums.values.shape[0]):
        for pol in range(sums.values.shape[1]):
            values, counts = sums.values[group, pol], sums.counts[group, pol]
            mean, whole = level(sums, start, stop, group, pol)
            for i in range(out.size):
                a, b = np.uint64(firsts[i]), np.uint64(lasts[i])
                inside = counts[b] - counts[a]
                excess, pairs = values[b] - values[a] - inside * mean, inside * (whole - inside)
                out[i] += excess * excess * whole / (pairs if pairs > 1 else 1.0)
    return out


@kernel
def weakest_break(
    sums: Sums, white: Sums, edges: list[int], least_jump: float, least_contrast: float, most: int
) -> int:
    """The position in ``edges`` of the break to drop next, or 0 if all may stay."""
    weakest, lowest = 0, np.inf
    for i in range(1, len(edges) - 1):
        start, cut, stop = edges[i - 1], edges[i], edges[i + 1]
        strength = contrasts(white, start, stop, np.full(1, start), np.full(1, cut))[0]
        small = np.abs(jumps(sums, start, cut, stop)).max() < least_jump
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
            weight = (found * found).sum() * (cut - start) * (stop - cut) / (stop - start)
            if weight > best:
                best, spans[pixel, 0], spans[pixel, 1], spans[pixel, 2] = weight, start, cut, stop
                for pol in range(found.size):
                    sizes[pixel, pol] = found[pol]
    return spans, sizes


@kernel
def _pixel_sums(logs: np.ndarray, orbit: np.ndarray, pixel: int) -> Sums:
    return running_sums(logs[:, :, pixel].astype(np.float64), orbit)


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
            top = np.abs(sizes).argmax()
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
