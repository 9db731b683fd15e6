"""One pixel's series cut into segments, in each of which every channel has its own level.

``x`` is (polarisation, date) with NaN for no data, and holds no date that is all NaN. ``edges``
lists 0, the first date of each new segment, and the number of dates.
"""

from typing import NamedTuple

import numpy as np

from sarcd_xr.algorithms.jit import inline_kernel, kernel


class Sums(NamedTuple):
    """Running sums and counts (date + 1, orbit, polarisation)."""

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
    values = np.zeros((length + 1, orbit.max() + 1, pols))
    counts = np.zeros_like(values)
    for group in range(values.shape[1]):
        for pol in range(pols):
            total = count = 0.0
            for t in range(length):
                if orbit[t] == group and not np.isnan(x[pol, t]):
                    total += x[pol, t]
                    count += 1
                values[t + 1, group, pol], counts[t + 1, group, pol] = total, count
    return Sums(values, counts)


@inline_kernel
def level(sums: Sums, start: int, stop: int, group: int, pol: int) -> tuple[float, float]:
    """A channel's mean over a span of dates, 0 if it has none there, and their number."""
    count = sums.counts[stop, group, pol] - sums.counts[start, group, pol]
    total = sums.values[stop, group, pol] - sums.values[start, group, pol]
    return total / max(count, 1.0), count


@kernel
def jumps(sums: Sums, start: int, cut: int, stop: int) -> np.ndarray:
    """Each polarisation's level after a cut minus that before, compared within orbits."""
    out = np.zeros(sums.values.shape[2])
    for pol in range(out.size):
        weights = 0.0
        for group in range(sums.values.shape[1]):
            before, left = level(sums, start, cut, group, pol)
            after, right = level(sums, cut, stop, group, pol)
            weight = left * right / max(left + right, 1.0)
            out[pol] += weight * (after - before)
            weights += weight
        out[pol] /= max(weights, 0.5)
    return out


@kernel
def contrast(sums: Sums, start: int, first: int, last: int, stop: int) -> float:
    """The squares explained by giving dates ``first:last`` of ``start:stop`` their own levels."""
    total = 0.0
    for group in range(sums.values.shape[1]):
        for pol in range(sums.values.shape[2]):
            mean, whole = level(sums, start, stop, group, pol)
            inner, inside = level(sums, first, last, group, pol)
            if inside < whole:
                total += (inner - mean) ** 2 * inside * whole / (whole - inside)
    return total


@kernel
def weakest_break(
    sums: Sums, white: Sums, edges: list[int], least_jump: float, least_contrast: float, most: int
) -> int:
    """The position in ``edges`` of the break to drop next, or 0 if all may stay."""
    weakest, lowest = 0, np.inf
    for i in range(1, len(edges) - 1):
        start, cut, stop = edges[i - 1], edges[i], edges[i + 1]
        strength = contrast(white, start, start, cut, stop)
        small = np.abs(jumps(sums, start, cut, stop)).max() < least_jump
        doubtful = len(edges) > 3 and strength < least_contrast
        if (small or doubtful or len(edges) - 2 > most) and strength < lowest:
            weakest, lowest = i, strength
    return weakest


@kernel
def describe(logs: np.ndarray, orbit: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Per pixel: its first jump, and the mean intensity of its first and last segments."""
    out = np.empty((3, len(cuts)))
    for pixel in range(len(cuts)):
        x, places = logs[:, :, pixel].astype(np.float64), np.flatnonzero(cuts[pixel])
        stop = places[1] if places.size > 1 else orbit.size
        sizes = jumps(running_sums(x, orbit), 0, places[0], stop)
        largest = np.abs(sizes).argmax()
        out[0, pixel] = sizes[0 if 2 * abs(sizes[0]) >= abs(sizes[largest]) else largest]
        out[1, pixel] = np.nanmean(np.exp(x[0, : places[0]]))
        out[2, pixel] = np.nanmean(np.exp(x[0, places[-1] :]))
    return out
