"""Evidence from neighbourhoods of several sizes.

Logs are pooled, not intensities. One very bright pixel then lifts its neighbourhood but little, and
the mean crosses half of a step's height at the step's true edge.
"""

import numpy as np

from sarcd_xr._jit import kernel
from sarcd_xr.stats.boxes import box_mean, known_mean

#: The log-odds that one neighbour lends, and how often neighbours are heard.
_SUPPORT, ROUNDS = 0.6, 3


def sizes(widest: int) -> tuple[int, ...]:
    """The odd sides 1, 3, 7, 15 and so on, up to and with the widest."""
    widest = int(widest) - 1 + int(widest) % 2
    return tuple(sorted({1, widest} | {s for k in range(2, 12) if (s := 2**k - 1) < widest}))


def blur_reach(size: int) -> int:
    return 0 if size == 1 else 2 * ((size + 1) // 4)


def blurred(
    logs: np.ndarray, size: int, rows: slice = slice(None), levels: np.ndarray | None = None
) -> np.ndarray:
    """Some rows of the mean of (polarisation, time, y, x) logs under a round kernel that wide.

    Each pixel counts by how far it lies from its `levels_of`, so that a bright neighbour which
    misses a date does not look like a change.
    """
    if size == 1:
        return logs[:, :, rows]
    side, levels = blur_reach(size) + 1, levels_of(logs) if levels is None else levels
    out = np.empty(logs[:, :, rows].shape, np.float32)
    usual, least = box_mean(levels, side, 1, again=side), side * side / 2
    for images, less, plus, means in zip(logs, levels, usual, out, strict=True):
        box_mean(images, side, least, again=side, rows=rows, less=less, plus=plus, out=means)
    return out


def levels_of(logs: np.ndarray) -> np.ndarray:
    """(polarisation, y, x): each pixel's mean."""
    return np.array([known_mean(images) for images in logs])


@kernel
def members(names: np.ndarray, odds: np.ndarray) -> np.ndarray:
    """Who joins, given the pattern that each pixel is offered and its own log-odds."""
    height, width = names.shape
    belief = odds.copy()
    for _ in range(ROUNDS):
        leaning = np.full(odds.shape, -1.0)
        for i in range(height):
            for j in range(width):
                if names[i, j]:
                    leaning[i, j] = np.tanh(belief[i, j] / 2)
        for i in range(height):
            for j in range(width):
                if names[i, j]:
                    total = -leaning[i, j]
                    for y in range(max(i - 1, 0), min(i + 2, height)):
                        for x in range(max(j - 1, 0), min(j + 2, width)):
                            # Part of another target says nothing about this one.
                            same = names[y, x] == names[i, j]
                            total += leaning[y, x] if same else min(leaning[y, x], 0.0)
                    belief[i, j] = odds[i, j] + _SUPPORT * total
    return belief > 0
