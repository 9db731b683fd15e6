"""Sums over polygons, in which each pixel counts by the exact share of it that they cover.

An edge adds, or takes away, the area to its right. So a running sum along each row gives the cover.
The tests compare this with Shapely, and ``benchmarks/zonal.py`` with exactextract, which is slower.
"""

import math

import numpy as np

from sarcd_xr._jit import bare_kernel
from sarcd_xr.geo.edges import Edges
from sarcd_xr.tiling.grid import Box

#: The columns of the sums: the valid area, the area with a score, and the integral of that score.
#: The changed area of each group follows.
VALID, SCORED, SCORE, CHANGED = range(4)
#: A smaller share of a pixel is rounding.
_LEAST = 1e-7


@bare_kernel
def _ramp(x: float, low: float, high: float) -> float:
    """The mean distance by which x lies to the right of the points between two others."""
    if x >= high:
        return x - (low + high) / 2
    return (x - low) ** 2 / (2 * (high - low)) if x > low else 0.0


@bare_kernel
def _add_edge(steps: np.ndarray, x0: float, y0: float, x1: float, y1: float) -> None:
    """Add how the cover changes from each pixel to the next."""
    (height, width), slope = steps.shape, (x1 - x0) / (y1 - y0)
    top, bottom, sign = max(min(y0, y1), 0.0), min(max(y0, y1), height), 1.0 if y0 > y1 else -1.0
    for i in range(int(top), math.ceil(bottom)):
        start, stop = max(top, i), min(bottom, i + 1)
        a, b = x0 + (start - y0) * slope, x0 + (stop - y0) * slope
        low, high, previous = min(a, b), max(a, b), 0.0
        for j in range(int(max(low, 0.0)), min(int(max(high, 0.0)) + 2, width)):
            cover = _ramp(j + 1, low, high) - _ramp(j, low, high)
            steps[i, j] += sign * (stop - start) * (cover - previous)
            previous = cover


@bare_kernel
def _sum(
    ends: np.ndarray, starts: np.ndarray, boxes: np.ndarray, areas: np.ndarray, groups: np.ndarray,
    score: np.ndarray, room: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    for n in range(len(boxes)):
        left, top, right, bottom = boxes[n, 0], boxes[n, 1], boxes[n, 2], boxes[n, 3]
        steps, valid, scored, total = room[: bottom - top, : right - left], 0.0, 0.0, 0.0
        for e in range(starts[n], starts[n + 1]):
            _add_edge(
                steps, ends[e, 0] - left, ends[e, 1] - top, ends[e, 2] - left, ends[e, 3] - top
            )
        for i in range(top, bottom):
            cover, own = 0.0, room[i - top]
            for j in range(left, right):
                cover, own[j - left] = cover + own[j - left], 0.0
                if cover > _LEAST and groups[i, j] >= 0:
                    area = cover * areas[i, j]
                    valid += area
                    if math.isfinite(score[i, j]):
                        scored, total = scored + area, total + area * score[i, j]
                    if groups[i, j]:
                        out[n, CHANGED + groups[i, j] - 1] += area
        out[n, VALID], out[n, SCORED], out[n, SCORE] = valid, scored, total


def polygon_sums(
    edges: Edges, box: Box, areas: np.ndarray, groups: np.ndarray, score: np.ndarray
) -> np.ndarray:
    """(polygon, column) over a window, given the ``areas`` of its pixels, which may broadcast.

    ``groups`` is -1 where a pixel is not valid, 0 where it is unchanged, and else counts from 1.
    """
    corner, size = np.tile([box[1].start, box[0].start], 2), np.tile(groups.shape[::-1], 2)
    boxes = np.hstack([np.floor(edges.bounds[:, :2]), np.ceil(edges.bounds[:, 2:])]) - corner
    out = np.zeros((len(boxes), CHANGED + max(groups.max(), 0)))
    _sum(
        edges.ends - corner, edges.starts, boxes.clip(0, size).astype(np.int64),
        np.broadcast_to(areas, groups.shape), np.ascontiguousarray(groups, np.int32),
        np.require(score, np.float32, ["C", "W"]), np.zeros(groups.shape), out,
    )  # fmt: skip
    return out
