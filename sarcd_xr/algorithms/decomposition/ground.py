"""The ground around a pixel on each date: the median of eight patches, one in each direction.

The patches move with the pixel, so a crop or a mirror gives the same ground. A target covers at
most three of them, unless it is twice as wide as they are distant. Then it must be very bright.
"""

from typing import NamedTuple

import numpy as np

from sarcd_xr._jit import bare_kernel, kernel
from sarcd_xr.algorithms.decomposition import rules
from sarcd_xr.stats import DB_PER_LOG
from sarcd_xr.stats.boxes import box_mean
from sarcd_xr.stats.gamma import log_bias


class Ground(NamedTuple):
    #: (time, y, x): the mean log of the patch around each pixel, which lacks the ``bias``.
    patches: np.ndarray
    bias: float
    #: (y, x): whether the pixel has data on any date.
    known: np.ndarray
    #: (y, x): a patch's darkest date, which stands in for those that lie above the ``limit``.
    darkest: np.ndarray
    limit: np.ndarray
    #: Where the searched pixels start in these arrays.
    top: int
    left: int


def measured(
    logs: np.ndarray, known: np.ndarray, looks: float, top: int, left: int, typical: float = np.inf
) -> Ground:
    """``typical`` is the scene's intensity. Wind lifts no patch far above it, but a target does."""
    patches, bias = box_mean(logs, 2 * rules.RULES.patch + 1, 1), log_bias(looks)
    darkest, leap = np.fmin.reduce(patches), rules.RULES.wide_db / DB_PER_LOG
    limit = np.maximum(darkest, float(np.log(typical)) - bias) + np.float32(leap)
    return Ground(patches, bias, known, darkest, limit, top, left)


@bare_kernel
def _patch(ground: Ground, t: int, y: int, x: int) -> float:
    value = ground.patches[t, y, x]
    return float(ground.bias + (ground.darkest[y, x] if value > ground.limit[y, x] else value))


@kernel
def around(
    ground: Ground, i: int, j: int, distance: int, dates: np.ndarray, out: np.ndarray,
    own: np.ndarray,
) -> None:  # fmt: skip
    """Write the intensity around the pixel on these dates, and that of its ``own`` patch.

    A patch that is off the image or has no data moves in, so that a mask acts as a crop does.
    """
    (height, width), i, j = ground.known.shape, i + ground.top, j + ground.left
    ranked, counts = np.empty((dates.size, 8), np.float32), np.empty(dates.size, np.int64)
    for n in range(dates.size):
        counts[n] = 0
    for direction in (0, 1, 2, 3, 5, 6, 7, 8):
        for step in range(distance, -1, -1):
            y = min(max(i + (direction // 3 - 1) * step, 0), height - 1)
            x = min(max(j + (direction % 3 - 1) * step, 0), width - 1)
            if ground.known[y, x]:
                break
        if y == i and x == j:
            continue
        for n in range(dates.size):
            value = np.float32(_patch(ground, dates[n], y, x))
            if value == value:
                for k in range(counts[n]):
                    ranked[n, k], value = min(ranked[n, k], value), max(ranked[n, k], value)
                ranked[n, counts[n]] = value
                counts[n] += 1
    for n, count in enumerate(counts):
        # An image of one pixel shows no ground.
        middle = (ranked[n, (count - 1) // 2] + ranked[n, count // 2]) / 2 if count else -80.0
        out[n], own[n] = np.exp(middle), np.exp(_patch(ground, dates[n], i, j))
