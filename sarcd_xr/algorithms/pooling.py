"""Evidence from neighbourhoods of several sizes.

Logs are pooled, not intensities. One very bright pixel then lifts its neighbourhood but little, and
the mean crosses half of a step's height at the step's true edge.
"""

import numpy as np

from sarcd_xr.algorithms.jit import kernel


def sizes(widest: int) -> tuple[int, ...]:
    """The odd sides 1, 3, 5, 9, 17 and so on, up to and with the widest."""
    widest = int(widest) - 1 + int(widest) % 2
    return tuple(sorted({1, widest} | {s for k in range(1, 12) if (s := 2**k + 1) < widest}))


@kernel
def _add(total: np.ndarray, values: np.ndarray) -> None:
    for j in range(total.size):
        total[j] += values[j]


@kernel
def _add_known(total: np.ndarray, count: np.ndarray, values: np.ndarray) -> None:
    for j in range(total.size):
        known = values[j] == values[j]
        total[j] += values[j] if known else np.float32(0)
        count[j] += np.float32(1) if known else np.float32(0)


@kernel
def box_mean(images: np.ndarray, size: int, least: float) -> np.ndarray:
    """The mean over squares of (image, y, x), or NaN where under ``least`` pixels have data.

    Every sum is made anew, so its rounding does not depend on where a tile starts.
    """
    count, height, width = images.shape
    half, out = size // 2, np.empty(images.shape, np.float32)
    columns, rows = np.empty((2, width + 2 * half), np.float32), np.empty((2, width), np.float32)
    for t in range(count):
        for i in range(height):
            columns[:], rows[:] = 0, 0
            sums, counts = columns[0, half : half + width], columns[1, half : half + width]
            for row in range(max(i - half, 0), min(i + half + 1, height)):
                _add_known(sums, counts, images[t, row])
            for shift in range(size):
                _add(rows[0], columns[0, shift:])
                _add(rows[1], columns[1, shift:])
            for j in range(width):
                out[t, i, j] = rows[0, j] / rows[1, j] if rows[1, j] >= least else np.nan
    return out


@kernel
def known_mean(images: np.ndarray) -> np.ndarray:
    """(y, x): the mean over the images that have data there."""
    total = np.zeros(images.shape[1:], np.float32)
    count = np.zeros_like(total)
    for t in range(len(images)):
        for i in range(images.shape[1]):
            _add_known(total[i], count[i], images[t, i])
    return total / count


def pooled(logs: np.ndarray, size: int) -> np.ndarray:
    """The mean of (time, y, x) logs over squares, or NaN where under half of one has data.

    Each pixel counts by how far it lies from its own mean, so that a bright neighbour which misses
    a date does not look like a change.
    """
    level = known_mean(logs)[None]
    means = box_mean(logs - level, size, size * size / 2)
    means += box_mean(level, size, 1.0)
    return means


def block_means(logs: np.ndarray, origin: tuple[int, int], side: int) -> np.ndarray:
    """(time, row, column): the means of blocks on a lattice that starts at the scene's corner."""
    return _block_means(logs, origin[0] % side, origin[1] % side, side)


@kernel
def _block_means(logs: np.ndarray, top: int, left: int, side: int) -> np.ndarray:
    dates, height, width = logs.shape
    rows, columns = -(-(top + height) // side), -(-(left + width) // side)
    out, sums = np.empty((dates, rows, columns), np.float32), np.empty((2, width), np.float32)
    for t in range(dates):
        for r in range(rows):
            sums[:] = 0
            for i in range(max(r * side - top, 0), min((r + 1) * side - top, height)):
                _add_known(sums[0], sums[1], logs[t, i])
            for c in range(columns):
                total = count = np.float32(0)
                for j in range(max(c * side - left, 0), min((c + 1) * side - left, width)):
                    total, count = total + sums[0, j], count + sums[1, j]
                out[t, r, c] = total / count
    return out
