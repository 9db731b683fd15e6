"""Where the pixels of a raster lie, and how two such grids relate."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from rasterio.crs import CRS
from rasterio.warp import transform_bounds

from sarcd_xr.geo.transforms import apply

_TOLERANCE = 0.01  # pixels


class Grid(NamedTuple):
    """Where pixels lie. ``crs`` is WKT or empty; ``transform`` is affine or None."""

    shape: tuple[int, int]
    crs: str = ""
    transform: Any = None


def footprint(grid: Grid, on: Grid) -> tuple[int, int, int, int]:
    """Top, left, bottom and right of ``grid`` in the pixels of another."""
    height, width = grid.shape
    if grid.transform is None:
        return 0, 0, height, width
    corners = np.array([apply(grid.transform, (c, r)) for r in (0, height) for c in (0, width)])
    if not _same_crs(grid.crs, on.crs):
        west, south, east, north = transform_bounds(
            grid.crs, on.crs, *corners.min(0), *corners.max(0)
        )
        corners = np.array([(x, y) for x in (west, east) for y in (south, north)])
    # A place beyond the reach of the projection comes out infinite.
    corners = np.nan_to_num(corners, nan=1e12, posinf=1e12, neginf=-1e12)
    pixels = np.array([apply(~on.transform, tuple(corner)) for corner in corners])
    left, top = np.floor(pixels.min(0) + _TOLERANCE)
    right, bottom = np.ceil(pixels.max(0) - _TOLERANCE)
    return int(top), int(left), int(bottom), int(right)


def shares_lattice(grid: Grid, other: Grid) -> bool:
    """Whether pixels coincide, so that one grid is a window of the other."""
    if grid.transform is None:
        return True
    if not _same_crs(grid.crs, other.crs):
        return False
    step = apply(~other.transform, grid.transform)
    drift = np.abs([step.a - 1, step.b, step.d, step.e - 1]).max() * max(grid.shape)
    return bool(max(drift, abs(step.c - round(step.c)), abs(step.f - round(step.f))) < _TOLERANCE)


@lru_cache(maxsize=256)
def _same_crs(one: str, other: str) -> bool:
    return one == other or CRS.from_wkt(one) == CRS.from_wkt(other)
