"""The common grid of rasters that differ in extent."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from affine import Affine
from pyproj import CRS
from pyproj.exceptions import CRSError

from sarcd_xr.errors import InputError
from sarcd_xr.geo.grid import Grid, footprint
from sarcd_xr.geo.selection import Selection
from sarcd_xr.geo.transforms import apply
from sarcd_xr.io.clean.limits import LONGEST_JOINED_SIDE
from sarcd_xr.io.read.bands import Band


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
    if max(shape) > max(LONGEST_JOINED_SIDE, *first.shape):
        farthest = max(bands, key=lambda band: max(map(abs, boxes[band.grid])))
        raise InputError(
            f"{bands[0].path} and {farthest.path} show different places: one grid for all files "
            f"would have {shape[0]:,} x {shape[1]:,} pixels, and the limit is "
            f"{LONGEST_JOINED_SIDE:,} a side. Open one region at a time, with bbox=, a glob or a "
            "list of files."
        )
    _check_one_place(passes, boxes)
    return _selected(
        Grid(shape, first.crs, apply(first.transform, Affine.translation(left, top))), selection
    )


def _selected(grid: Grid, selection: Selection) -> Grid:
    rows, columns = selection.window(*grid) or (slice(0, n) for n in grid.shape)
    moved = apply(grid.transform, Affine.translation(columns.start, rows.start))
    return Grid((rows.stop - rows.start, columns.stop - columns.start), grid.crs, moved)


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


def regridded(grid: Grid, crs: Any, resolution: float | None) -> Grid:
    """A grid that covers this one, in the CRS and with the pixel size that are asked for."""
    if crs is None and resolution is None:
        return grid
    from odc.geo.geobox import GeoBox

    if resolution is not None and not 0 < resolution < np.inf:
        raise InputError(f"resolution={resolution} must be positive, in the units of the CRS.")
    try:
        target = CRS.from_user_input(grid.crs if crs is None else crs)
    except CRSError:
        raise InputError(f"crs={crs!r} is not understood. Write it like 'EPSG:32633'.") from None
    if target.is_geographic and resolution is not None and resolution >= 1:
        raise InputError(
            f"resolution={resolution} would be in degrees. Give a projected crs=, or degrees such "
            "as 0.0001."
        )
    step: Any = resolution or "auto"
    box = GeoBox(grid.shape, grid.transform, grid.crs).to_crs(target.to_wkt(), resolution=step)
    height, width = box.shape.yx
    if max(height, width) > LONGEST_JOINED_SIDE:
        raise InputError(
            f"The grid would be {height:,} x {width:,} pixels; the limit is "
            f"{LONGEST_JOINED_SIDE:,} a side. Give a smaller bbox=, or a coarser resolution= in "
            "the units of the CRS."
        )
    return Grid((height, width), target.to_wkt(), box.transform)
