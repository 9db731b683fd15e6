"""The common grid of rasters that differ in extent."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from affine import Affine
from rasterio.crs import CRS
from rasterio.warp import transform_bounds

from sarcd_xr.errors import InputError
from sarcd_xr.io.bands import Band
from sarcd_xr.io.raster import Grid
from sarcd_xr.io.selection import Selection

_LONGEST_SIDE = 200_000  # pixels
_TOLERANCE = 0.01  # pixels


def common_grid(passes: Sequence[Sequence[Band]], selection: Selection) -> Grid:
    """The smallest grid on the first band's lattice that covers what is selected of every pass."""
    bands = [band for members in passes for band in members]
    first = bands[0].grid
    if any(band.grid.transform is None for band in bands):
        _check_unreferenced(bands)
        return first
    for band in bands:
        if bool(band.grid.crs) != bool(first.crs):
            raise InputError(
                f"Only one of {bands[0].path} and {band.path} has a CRS. Give both theirs."
            )
    grids = {band.grid for band in bands}
    boxes = {grid: footprint(_selected(grid, selection), first) for grid in grids}
    corners = np.array(list(boxes.values()))
    (top, left), (bottom, right) = corners[:, :2].min(0), corners[:, 2:].max(0)
    shape = (int(bottom - top), int(right - left))
    if max(shape) > max(_LONGEST_SIDE, *first.shape):
        farthest = max(bands, key=lambda band: max(map(abs, boxes[band.grid])))
        raise InputError(
            f"{bands[0].path} and {farthest.path} show different places: one grid for all files "
            f"would have {shape[0]:,} x {shape[1]:,} pixels, and the limit is {_LONGEST_SIDE:,} a "
            "side. Open one region at a time, with bbox=, a glob or a list of files."
        )
    _check_one_place(passes, boxes)
    return _selected(
        Grid(shape, first.crs, first.transform @ Affine.translation(left, top)), selection
    )


def _selected(grid: Grid, selection: Selection) -> Grid:
    rows, columns = selection.window(*grid) or (slice(0, n) for n in grid.shape)
    moved = grid.transform @ Affine.translation(columns.start, rows.start)
    return Grid((rows.stop - rows.start, columns.stop - columns.start), grid.crs, moved)


def footprint(grid: Grid, on: Grid) -> tuple[int, int, int, int]:
    """Top, left, bottom and right of ``grid`` in the pixels of another."""
    height, width = grid.shape
    if grid.transform is None:
        return 0, 0, height, width
    corners = np.array([grid.transform @ (c, r) for r in (0, height) for c in (0, width)])
    if not _same_crs(grid.crs, on.crs):
        west, south, east, north = transform_bounds(
            grid.crs, on.crs, *corners.min(0), *corners.max(0)
        )
        corners = np.array([(x, y) for x in (west, east) for y in (south, north)])
    # A place beyond the reach of the projection comes out infinite.
    corners = np.nan_to_num(corners, nan=1e12, posinf=1e12, neginf=-1e12)
    pixels = np.array([~on.transform @ tuple(corner) for corner in corners])
    left, top = np.floor(pixels.min(0) + _TOLERANCE)
    right, bottom = np.ceil(pixels.max(0) - _TOLERANCE)
    return int(top), int(left), int(bottom), int(right)


def shares_lattice(grid: Grid, other: Grid) -> bool:
    """Whether pixels coincide, so that one grid is a window of the other."""
    if grid.transform is None:
        return True
    if not _same_crs(grid.crs, other.crs):
        return False
    step = ~other.transform @ grid.transform
    drift = np.abs([step.a - 1, step.b, step.d, step.e - 1]).max() * max(grid.shape)
    return max(drift, abs(step.c - round(step.c)), abs(step.f - round(step.f))) < _TOLERANCE


@lru_cache(maxsize=256)
def _same_crs(one: str, other: str) -> bool:
    return one == other or CRS.from_wkt(one) == CRS.from_wkt(other)


def _check_unreferenced(bands: Sequence[Band]) -> None:
    first = bands[0]
    for band in bands:
        both = f"{first.path} and {band.path}"
        if band.control_points != first.control_points:
            raise InputError(
                f"{both} are Level-1 images placed by ground control points, and are not "
                "co-registered. Terrain-correct them first (SNAP, HyP3, S1Tiling or sarsen), or "
                "use an RTC product such as OPERA RTC-S1."
            )
        if (band.grid.transform is None) != (first.grid.transform is None):
            raise InputError(
                f"Only one of {both} is georeferenced, so they cannot be aligned. Georeference "
                "both, or leave one out."
            )
        if band.grid.shape != first.grid.shape:
            raise InputError(
                f"{both} differ in size, {first.grid.shape} and {band.grid.shape}, and have no "
                "georeferencing to align them by. Co-register them and crop them alike."
            )


def _check_one_place(
    passes: Sequence[Sequence[Band]], boxes: dict[Grid, tuple[int, int, int, int]]
) -> None:
    """Every pass must be linked to the first by a chain of overlaps."""
    apart = {frozenset(boxes[band.grid] for band in members): members for members in passes}
    frontier = [next(iter(apart))]
    del apart[frontier[0]]
    while frontier:
        reached = frontier.pop()
        for cover in [c for c in apart if any(_overlap(a, b) for a in c for b in reached)]:
            frontier.append(cover)
            del apart[cover]
    if apart:
        orbits = sorted({members[0].orbit for members in passes} - {""})
        also = f" The files also mix passes ({', '.join(orbits)})." if len(orbits) > 1 else ""
        raise InputError(
            f"{passes[0][0].path} and {next(iter(apart.values()))[0].path} show different places: "
            f"they do not overlap.{also} Open one place at a time, with bbox=, a glob or a list "
            "of files."
        )


def _overlap(a: Sequence[int], b: Sequence[int]) -> bool:
    return a[0] < b[2] and b[0] < a[2] and a[1] < b[3] and b[1] < a[3]
