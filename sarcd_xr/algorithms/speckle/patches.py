"""One pass of non-local means: average the pixels whose patches look alike in a guide image.

The distance of two pixels is the mean squared difference of the guide over their 5 x 5 patches,
weighted by `PATCH` along each axis. Each pair is visited once and serves both of its pixels. Every
pixel's sums run in the same order wherever the image is cut, so tiles agree exactly.
"""

import numpy as np

from sarcd_xr._jit import inline_kernel, kernel

PATCH = (1, 2, 3, 2, 1)
PATCH_RADIUS = 2
_SIDE = len(PATCH)
_ZERO, _ONE, _TWO, _THREE = (np.float32(n) for n in range(4))
_PATCH_SHARE = np.float32(1 / sum(PATCH) ** 2)


def patch_mean(
    values: np.ndarray, guide: np.ndarray, radius: int, alike: float, unlike: float
) -> np.ndarray:
    """The weighted mean of ``values`` within a disc of ``radius``; NaN where they are.

    A weight is 1 up to the distance ``alike``, and falls as a parabola to 0 at ``unlike``. Where
    the guide has no data, the squared difference counts as ``alike``.
    """
    margin = radius + PATCH_RADIUS
    valid = np.isfinite(values)
    known = np.pad(np.where(valid, values, 0).astype(np.float32), margin)
    present = np.pad(valid.astype(np.float32), margin)
    padded = np.pad(guide.astype(np.float32), margin, constant_values=np.nan)
    total, weight = known.copy(), present.copy()
    limits = np.float32(alike), np.float32(unlike)
    for down, right in half_disc(radius):
        _add_pairs(known, present, padded, margin, down, right, limits, total, weight)
    inner = (slice(margin, -margin),) * 2
    return total[inner] / np.where(valid, weight[inner], np.float32(np.nan))


def half_disc(radius: int) -> list[tuple[int, int]]:
    """One of each two opposite offsets within the disc."""
    return [
        (down, right)
        for down in range(radius + 1)
        for right in range(-radius, radius + 1)
        if (down, right) > (0, 0) and down**2 + right**2 <= radius * (radius + 1)
    ]


@kernel
def _add_pairs(
    values: np.ndarray,
    present: np.ndarray,
    guide: np.ndarray,
    margin: int,
    down: int,
    right: int,
    limits: tuple[np.float32, np.float32],
    total: np.ndarray,
    weight: np.ndarray,
) -> None:
    """Add all the pairs of pixels that lie (down, right) apart."""
    width = values.shape[1] - 2 * margin
    squares = np.empty(width + 2 * PATCH_RADIUS, np.float32)
    recent = np.empty((_SIDE, width), np.float32)
    pair = np.empty(width, np.float32)
    left, there = margin - PATCH_RADIUS, margin + right
    for row in range(left, values.shape[0] - margin - down + PATCH_RADIUS):
        _squares(guide[row, left:], guide[row + down, left + right :], limits[0], squares)
        _sum_along(squares, recent[row % _SIDE])
        y = row - PATCH_RADIUS
        if y >= margin:
            _weights(recent, row + 1, limits, pair)
            _add(pair, values[y + down, there:], total[y, margin:])
            _add(pair, present[y + down, there:], weight[y, margin:])
            _add(pair, values[y, margin:], total[y + down, there:])
            _add(pair, present[y, margin:], weight[y + down, there:])


@inline_kernel
def _squares(first: np.ndarray, second: np.ndarray, missing: np.float32, out: np.ndarray) -> None:
    for x in range(out.size):
        difference = first[x] - second[x]
        out[x] = missing if np.isnan(difference) else difference * difference


@inline_kernel
def _sum_along(row: np.ndarray, out: np.ndarray) -> None:
    for x in range(out.size):
        out[x] = row[x] + row[x + 4] + _TWO * (row[x + 1] + row[x + 3]) + _THREE * row[x + 2]


@inline_kernel
def _weights(
    recent: np.ndarray, oldest: int, limits: tuple[np.float32, np.float32], out: np.ndarray
) -> None:
    """Finish the patch sums down the ring of recent rows, and turn them into weights."""
    alike, unlike = limits
    slope = _ONE / (unlike - alike)
    a, b, c = recent[oldest % _SIDE], recent[(oldest + 1) % _SIDE], recent[(oldest + 2) % _SIDE]
    d, e = recent[(oldest + 3) % _SIDE], recent[(oldest + 4) % _SIDE]
    for x in range(out.size):
        distance = (a[x] + e[x] + _TWO * (b[x] + d[x]) + _THREE * c[x]) * _PATCH_SHARE
        root = min(max((unlike - distance) * slope, _ZERO), _ONE)
        out[x] = root * root


@inline_kernel
def _add(weights: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for x in range(weights.size):
        out[x] += weights[x] * values[x]
