"""Compiled means of float32 images that skip no-data: over squares, blocks and dates.

Unlike `windows`, they can make every n-th square alone, which is what long series need.
"""

import numpy as np

from sarcd_xr._jit import kernel

Box = tuple[slice, slice]
EVERYWHERE = slice(None), slice(None)


@kernel
def _add(total: np.ndarray, values: np.ndarray) -> None:
    for j in range(total.size):
        total[j] += values[j]


@kernel
def _add_known(total: np.ndarray, count: np.ndarray, values: np.ndarray, level: np.ndarray) -> None:
    for j in range(total.size):
        known = values[j] == values[j]
        total[j] += values[j] - level[j] if known else np.float32(0)
        count[j] += np.float32(1) if known else np.float32(0)


@kernel
def _box_means(
    images: np.ndarray,
    level: np.ndarray,
    size: int,
    least: float,
    at_rows: np.ndarray,
    left: int,
    step: int,
) -> np.ndarray:
    count, height, width = images.shape
    half = size // 2
    out = np.empty((count, len(at_rows), len(range(left, width, step))), np.float32)
    columns, rows = np.empty((2, width + 2 * half), np.float32), np.empty((2, width), np.float32)
    sums, counts = columns[0, half : half + width], columns[1, half : half + width]
    for t in range(count):
        for n, i in enumerate(at_rows):
            columns[:], rows[:] = 0, 0
            for row in range(max(i - half, 0), min(i + half + 1, height)):
                _add_known(sums, counts, images[t, row], level[row])
            for shift in range(size):
                _add(rows[0], columns[0, shift:])
                _add(rows[1], columns[1, shift:])
            for m in range(out.shape[2]):
                j = left + m * step
                out[t, n, m] = rows[0, j] / rows[1, j] if rows[1, j] >= least else np.nan
    return out


def box_mean(
    images: np.ndarray,
    size: int,
    least: float,
    lattice: Box = EVERYWHERE,
    level: np.ndarray | None = None,
) -> np.ndarray:
    """The mean over squares of (image, y, x), or NaN where under ``least`` pixels have data.

    Only the squares centred on ``lattice`` are made, and a ``level`` (y, x) is subtracted first.
    Every sum is made anew, so its rounding does not depend on where a tile starts.
    """
    images = np.ascontiguousarray(images, np.float32)
    level = np.zeros(images.shape[1:], np.float32) if level is None else level
    rows, (left, _, step) = (
        np.arange(images.shape[1])[lattice[0]],
        lattice[1].indices(images.shape[2]),
    )
    return _box_means(images, level, size, float(least), rows, left, step)


@kernel
def known_mean(images: np.ndarray) -> np.ndarray:
    """(y, x): the mean over the images that have data there."""
    total = np.zeros(images.shape[1:], np.float32)
    count, zero = np.zeros_like(total), np.zeros(images.shape[2], np.float32)
    for t in range(len(images)):
        for i in range(images.shape[1]):
            _add_known(total[i], count[i], images[t, i], zero)
    return total / count


def block_means(logs: np.ndarray, origin: tuple[int, int], side: int) -> np.ndarray:
    """(time, row, column): the means of blocks on a lattice that starts at the scene's corner."""
    return _block_means(logs, origin[0] % side, origin[1] % side, side)


@kernel
def _block_means(logs: np.ndarray, top: int, left: int, side: int) -> np.ndarray:
    dates, height, width = logs.shape
    rows, columns = -(-(top + height) // side), -(-(left + width) // side)
    out, sums = np.empty((dates, rows, columns), np.float32), np.empty((2, width), np.float32)
    zero = np.zeros(width, np.float32)
    for t in range(dates):
        for r in range(rows):
            sums[:] = 0
            for i in range(max(r * side - top, 0), min((r + 1) * side - top, height)):
                _add_known(sums[0], sums[1], logs[t, i], zero)
            for c in range(columns):
                total = count = np.float32(0)
                for j in range(max(c * side - left, 0), min((c + 1) * side - left, width)):
                    total, count = total + sums[0, j], count + sums[1, j]
                out[t, r, c] = total / count
    return out
