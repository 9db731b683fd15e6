"""Polygons as their edges, which can be drawn on any window without being cut to it."""

from typing import NamedTuple

import numpy as np
import shapely


class Edges(NamedTuple):
    """The edges that are not level, polygon by polygon. Shells run anticlockwise in (x, y)."""

    #: (edge, 4): x and y of its start and of its end.
    ends: np.ndarray
    #: Where each polygon's begin, and then their number.
    starts: np.ndarray
    #: (polygon, 4): left, top, right and bottom.
    bounds: np.ndarray

    def near(self, rows: slice | range, columns: slice | range) -> tuple[np.ndarray, "Edges"]:
        """The polygons whose bounds reach a window, and their edges in it or left of it."""
        left, top, right, bottom = self.bounds.T
        across = (left < columns.stop) & (right > columns.start)
        own = np.flatnonzero(across & (top < rows.stop) & (bottom > rows.start))
        if len(own) == len(self.bounds):
            ends, starts = self.ends, self.starts
        else:
            counts = np.diff(self.starts)[own]
            ends, starts = self.ends[_ranges(self.starts[own], counts)], np.r_[0, counts.cumsum()]
        x0, y0, x1, y1 = ends.T
        kept = np.flatnonzero((np.minimum(y0, y1) < rows.stop) & (np.maximum(y0, y1) > rows.start))
        kept = kept[np.minimum(x0[kept], x1[kept]) < columns.stop]
        return own, Edges(ends[kept], np.searchsorted(kept, starts), self.bounds[own])

    def mask(self, rows: slice | range, columns: slice | range) -> np.ndarray:
        """Which pixels of a window have their centre in a polygon, by the winding number.

        A centre on an edge belongs to the polygon that is below it or to its left.
        """
        height, width = rows.stop - rows.start, columns.stop - columns.start
        ends = self.near(rows, columns)[1].ends
        if not len(ends):
            return np.zeros((height, width), bool)
        first, stop = (
            np.ceil(np.sort(ends[:, 1::2]).T - 0.5).clip(rows.start, rows.stop).astype(int)
        )
        row, (x0, y0, x1, y1) = _ranges(first, stop - first), ends.repeat(stop - first, axis=0).T
        crossing = x0 + (row + 0.5 - y0) * (x1 - x0) / (y1 - y0)
        column = (np.floor(crossing + 0.5) - columns.start).clip(0, width).astype(int)
        turns = np.zeros((height, width + 1), np.int32)
        np.add.at(turns, (row - rows.start, column), np.sign(y0 - y1).astype(np.int32))
        return np.asarray(turns[:, :-1].cumsum(axis=1, dtype=np.int32) > 0)


def _ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """So many successive numbers from each start on, in one array."""
    return np.asarray(np.arange(counts.sum()) + (starts - counts.cumsum() + counts).repeat(counts))


def segments_of(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All edges (edge, 4) of polygons or multipolygons, and the index of the shape of each."""
    parts, shape = shapely.get_parts(shapely.orient_polygons(shapes), return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    at = np.flatnonzero(ring[1:] == ring[:-1])
    return np.hstack([points[at], points[at + 1]]), shape[part][ring[at]]


def edges_of(polygons: np.ndarray) -> Edges:
    ends, owner = segments_of(polygons)
    kept = ends[:, 1] != ends[:, 3]
    starts = np.searchsorted(owner[kept], np.arange(len(polygons) + 1))
    return Edges(ends[kept], starts, shapely.bounds(polygons))
