"""Compiled means and maxima of float32 images that skip no-data: over squares, blocks and dates.

They do for long series what `windows` does for one image, with any taps and precision.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from sarcd_xr._jit import bare_kernel
from sarcd_xr._jit.lanes import LANES, any_lane, load, maximum, splat, store, where

_NO_IMAGE = np.empty((0, 0), np.float32)
#: Rows of scratch: the sums and the counts of columns, and the counts of squares, with gaps or not.
_SUMS, _COUNTS, _KNOWN, _FULL = range(4)


def for_kernels(values: np.ndarray) -> np.ndarray:
    """As float32 in the one layout for which kernels are compiled."""
    return np.require(values, np.float32, ["C", "W"])


@bare_kernel
def _plain_row(
    images: np.ndarray, t: int, first: int, size: int, less: np.ndarray, sums: np.ndarray
) -> bool:
    """Sum so many rows from the first on, and say whether none has a gap."""
    width, gaps = images.shape[2], splat(0)
    for start in range(0, width, LANES):
        j, total = min(start, width - LANES), splat(0)
        for row in range(size):
            values = load(images, (t, first + row, j))
            total += values - load(less, (first + row, j)) if less.size else values
        store(sums, size // 2 + j, total)
        gaps += total
    return not any_lane(~(gaps == gaps))


@bare_kernel
def _gappy_row(
    images: np.ndarray, t: int, centre: int, size: int, less: np.ndarray, room: np.ndarray
) -> None:
    """Sum the rows around one, and count the data in each square."""
    (_, height, width), half = images.shape, size // 2
    for j in range(0, width, LANES):
        total = known = splat(0)
        for row in range(max(centre - half, 0), min(centre + half + 1, height)):
            values = load(images, (t, row, j))
            values = values - load(less, (row, j)) if less.size else values
            total = where(values == values, total + values, total)
            known = where(values == values, known + 1, known)
        store(room, (_SUMS, half + j), total)
        store(room, (_COUNTS, half + j), known)
    for j in range(0, width, LANES):
        known = splat(0)
        for shift in range(size):
            known += load(room, (_COUNTS, j + shift))
        store(room, (_KNOWN, j), known)


@bare_kernel
def _sized_means(
    images: np.ndarray, t: int, size: Any, least: float, top: int, less: np.ndarray,
    plus: np.ndarray, room: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    (_, height, width), half, sums = images.shape, size // 2, room[_SUMS]
    for i in range(len(out)):
        counts, is_inside = _FULL, half <= top + i < height - half and width >= LANES
        if not (is_inside and _plain_row(images, t, top + i - half, size, less, sums)):
            _gappy_row(images, t, top + i, size, less, room)
            counts = _KNOWN
        for j in range(0, width, LANES):
            total, known = splat(0), load(room, (counts, j))
            for shift in range(size):
                total += load(sums, j + shift)
            means = where(known >= least, total / known, np.nan)
            store(out, (i, j), means + load(plus, (top + i, j)) if plus.size else means)


@bare_kernel
def _box_means(
    images: np.ndarray, sizes: np.ndarray, least: float, top: int, less: np.ndarray,
    plus: np.ndarray, rooms: np.ndarray, between: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """With two sizes, an image waits ``between`` them, which keeps it in the cache."""
    for t in range(len(images)):
        for n in range(sizes.size):
            is_last, size, room = n + 1 == sizes.size, sizes[n], rooms[n]
            source, at, needed, a = (between, 0, 1.0, less[:0]) if n else (images, t, least, less)
            target, start, b = (out[t], top, plus) if is_last else (between[0], 0, plus[:0])
            # With a constant size, the short loops are unrolled.
            if size == 3:
                _sized_means(source, at, np.intp(3), needed, start, a, b, room, target)
            elif size == 5:
                _sized_means(source, at, np.intp(5), needed, start, a, b, room, target)
            else:
                _sized_means(source, at, size, needed, start, a, b, room, target)


@lru_cache(maxsize=64)
def _rooms(sizes: tuple[int, ...], width: int) -> np.ndarray:
    rooms, columns = (
        np.zeros((len(sizes), 4, width + max(sizes) + LANES), np.float32),
        np.arange(width),
    )
    for room, size in zip(rooms, sizes, strict=True):
        ends = np.maximum(columns - size // 2, 0), np.minimum(columns + size // 2 + 1, width)
        room[_FULL, :width] = size * (ends[1] - ends[0])
    return rooms


def box_mean(
    images: np.ndarray,
    size: int,
    least: float,
    *,
    again: int | None = None,
    rows: slice = slice(None),
    less: np.ndarray = _NO_IMAGE,
    plus: np.ndarray = _NO_IMAGE,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """The mean over squares of (image, y, x), or NaN where under ``least`` pixels have data.

    ``again`` is the size of a second mean, of any that the first gave. Only those ``rows`` are
    made. The image ``less`` is subtracted before, and ``plus`` added after. Every sum is made anew,
    so its rounding does not depend on where a tile starts.
    """
    (count, height, width), (top, bottom, _) = images.shape, rows.indices(images.shape[1])
    out = np.empty((count, bottom - top, width), np.float32) if out is None else out
    sizes = (size, again) if again else (size,)
    room = _rooms(sizes, width).copy(), np.empty((len(sizes) - 1, height, width), np.float32)
    _box_means(for_kernels(images), np.array(sizes), float(least), top, less, plus, *room, out)
    return out


@bare_kernel
def _box_maxima(image: np.ndarray, size: int, room: np.ndarray, out: np.ndarray) -> None:
    (height, width), half = image.shape, size // 2
    for i in range(height):
        for j in range(0, width, LANES):
            most = splat(-np.inf)
            for row in range(max(i - half, 0), min(i + half + 1, height)):
                most = maximum(load(image, (row, j)), most)
            store(room, half + j, most)
        for j in range(0, width, LANES):
            most = splat(-np.inf)
            for shift in range(size):
                most = maximum(load(room, j + shift), most)
            store(out, (i, j), most)


def box_max(image: np.ndarray, size: int, out: np.ndarray | None = None) -> np.ndarray:
    """The largest value in the square around each pixel; minus infinity if none has data."""
    out = np.empty(image.shape, np.float32) if out is None else out
    room = np.full(image.shape[1] + size + LANES, -np.inf, np.float32)
    _box_maxima(for_kernels(image), size, room, out)
    return out


@bare_kernel
def _add_known(images: np.ndarray, total: np.ndarray, count: np.ndarray) -> None:
    # A part at a time, so that its sums stay in the cache.
    for start in range(0, total.size, 2048):
        for t in range(len(images)):
            for j in range(start, min(start + 2048, total.size), LANES):
                values = load(images, (t, j))
                store(total, j, load(total, j) + where(values == values, values, 0))
                store(count, j, load(count, j) + where(values == values, 1, 0))


def known_mean(images: np.ndarray) -> np.ndarray:
    """The mean along the first axis, of the images that have data at each place."""
    total, count = np.zeros((2, *images.shape[1:]), np.float32)
    _add_known(for_kernels(images).reshape(len(images), total.size), total.ravel(), count.ravel())
    return np.asarray(total / np.where(count, count, np.float32(np.nan)))


def block_means(logs: np.ndarray, origin: tuple[int, int], side: int) -> np.ndarray:
    """(time, row, column): the means of blocks on a lattice that starts at the scene's corner."""
    (dates, height, width), top, left = logs.shape, origin[0] % side, origin[1] % side
    rows, columns = -(-(top + height) // side), -(-(left + width) // side)
    whole = np.full((dates, rows * side, columns * side), np.nan, np.float32)
    whole[:, top : top + height, left : left + width] = logs
    blocks = whole.reshape(dates, rows, side, columns, side).transpose(2, 4, 0, 1, 3)
    return known_mean(blocks.reshape(side * side, dates, rows, columns))
