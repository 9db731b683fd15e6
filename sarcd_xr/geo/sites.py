"""Where a site lies: its UTM zone, its outline, and the grid on which it is opened."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import shapely
import shapely.affinity
import xarray as xr
from affine import Affine
from pyproj import CRS

from sarcd_xr.geo.area import Area, polygons_in
from sarcd_xr.geo.box import DEGREES, Box, mapped
from sarcd_xr.geo.georef import SITE_OUTLINE, transformer
from sarcd_xr.geo.grid import Grid
from sarcd_xr.geo.transforms import apply

WORLD = (-180.0, -90.0, 180.0, 90.0)
_CELL_METRES = 100_000
#: A cell lies this much off its round numbers, so that no pixel's centre is on its edge.
_NUDGE = 0.001
#: The ground around a site is half as wide as the site, within these numbers of pixels. So the
#: site is a small part of what is learnt from, and no detector's neighbourhood is cut.
_MARGINS = 64, 256
_CELL = re.compile(r"(\d\d)([NS])_(\d{3})E_(\d{4})N")
_UTM = re.compile(r"EPSG:32[67](0[1-9]|[1-5]\d|60)")
_METRES_PER_DEGREE = 111_320


@lru_cache(maxsize=256)
def _parsed(crs: str) -> CRS:
    return CRS.from_user_input(crs)


@lru_cache(maxsize=256)
def crs_name(crs: str) -> str:
    """One text for all the spellings of a CRS that has an EPSG code."""
    return f"EPSG:{code}" if crs and (code := _parsed(crs).to_epsg()) else crs


def is_on_earth(crs: str) -> bool:
    return bool(crs) and (_parsed(crs).is_projected or _parsed(crs).is_geographic)


def _zone(number: int, north: bool) -> str:
    return f"EPSG:{(32601 if north else 32701) + number % 60}"


def zone_of(shape: Any) -> str:
    """The UTM zone at the centre of a geometry in degrees."""
    lon, lat = shapely.get_coordinates(shape.centroid)[0]
    return _zone(math.floor((lon + 180) / 6), lat >= 0)


def moved(shape: Any, source: str, target: str) -> Any:
    """A geometry in another CRS. Its longitudes may pass the antimeridian, and do not jump."""
    if crs_name(source) == crs_name(target) or shape.is_empty:
        return shape

    def project(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = transformer(source, target).transform(x, y)
        return x - 360 * np.round((x - x[0]) / 360) if _parsed(target).is_geographic else x, y

    pieces = shapely.segmentize(shape, 0.01 if _parsed(source).is_geographic else 1000.0)
    return shapely.make_valid(shapely.transform(pieces, project, interleaved=False))


def joined(area: Area) -> Any:
    return shapely.union_all(area.polygons)


def in_degrees(area: Area) -> Any:
    """The outline in longitude and latitude, to about ten metres."""
    return shapely.simplify(moved(joined(area), area.crs, DEGREES), 1e-4)


def area_of(grid: Grid) -> Area | None:
    """The ground that a grid covers, if it is on the Earth."""
    if grid.transform is None or not is_on_earth(grid.crs):
        return None
    height, width = grid.shape
    corners = [apply(grid.transform, c) for c in ((0, 0), (width, 0), (width, height), (0, height))]
    return Area(np.array([shapely.Polygon(corners)]), grid.crs)


def near(shape: Any, box: Box) -> Any:
    """The part of a geometry in degrees that lies in a box, on whichever turn of the Earth."""
    turns = (shapely.affinity.translate(shape, turn) for turn in (0, 360, -360))
    return shapely.union_all(polygons_in([shapely.box(*box) & turn for turn in turns]))


def within_zone(area: Area, degrees: Any, zone: str, box: Box) -> Any:
    """An area in a zone's CRS, at least its part in a box: far off, a projection means nothing."""
    if crs_name(area.crs) == zone:
        return joined(area)
    west, south, east, north = box
    return moved(near(degrees, (west - 0.1, south - 0.1, east + 0.1, north + 0.1)), DEGREES, zone)


def cells(areas: Iterable[Area], region: Area | None = None) -> Iterator[tuple[str, Area]]:
    """The name and the outline of each cell that holds some of the areas, and of a ``region``.

    A cell is a square of 100 km in a UTM zone, cut at the zone's meridians and at the equator.
    """
    zones = defaultdict(list)
    for area in areas:
        degrees = moved(joined(area), area.crs, DEGREES)
        west, south, east, north = degrees.bounds
        for number in range(math.floor((west + 180) / 6), math.ceil((east + 180) / 6)):
            for is_north in {south >= 0, north > 0}:
                zones[number % 60, is_north].append((area, degrees))
    wanted = region and moved(joined(region), region.crs, DEGREES)
    for (number, is_north), members in sorted(zones.items()):
        zone, latitudes = _zone(number, is_north), shapely.total_bounds([d for _, d in members])
        south, north = math.floor(latitudes[1] - 0.1), math.ceil(latitudes[3] + 0.1)
        south, north = (
            (max(south, 0), min(north, 90)) if is_north else (max(south, -90), min(north, 0))
        )
        box = (6 * number - 180, south, 6 * number - 174, north)
        data = shapely.union_all([within_zone(*member, zone, box) for member in members])
        data &= moved(shapely.box(*box), DEGREES, zone)
        data &= within_zone(region, wanted, zone, box) if region else data
        for east, north, outline in _squares(data):
            name = f"{number + 1:02d}{'SN'[is_north]}_{east:03d}E_{north:04d}N"
            yield name, Area(outline, zone, role="the site")


def _squares(data: Any) -> Iterator[tuple[int, int, np.ndarray]]:
    """The corner, in km, of each square that holds some of the data, and that part."""
    if data.is_empty:
        return
    left, bottom, right, top = (math.floor((edge + _NUDGE) / _CELL_METRES) for edge in data.bounds)
    for row in range(top, bottom - 1, -1):
        for column in range(left, right + 1):
            east, north = (n * _CELL_METRES // 1000 for n in (column, row))
            if (parts := polygons_in([data & shapely.box(*_square(east, north))])).size:
                yield east, north, parts


def _square(east: int, north: int) -> Box:
    x, y = 1000 * east - _NUDGE, 1000 * north - _NUDGE
    return x, y, x + _CELL_METRES, y + _CELL_METRES


def edge_of(name: str, crs: str) -> Any:
    """The boundary of the cell with that name, in a CRS; None if no cell has that name."""
    if not (found := _CELL.fullmatch(name)) or not is_on_earth(crs):
        return None
    number, is_north = int(found[1]) - 1, found[2] == "N"
    square, zone = shapely.box(*_square(int(found[3]), int(found[4]))), _zone(number, is_north)
    south, north = moved(square, zone, DEGREES).bounds[1::2]
    strip = shapely.box(6 * number - 180, south - 0.1, 6 * number - 174, north + 0.1)
    return moved(square & moved(strip, DEGREES, zone), zone, crs).boundary


def home_zone(grids: Sequence[Grid], zone: str) -> str:
    """Where a site is mapped: in its zone, unless all its images came in one other."""
    names = {crs_name(grid.crs) for grid in grids}
    return names.pop() if len(names) == 1 and _UTM.fullmatch(min(names)) else zone


def lattice(grids: Sequence[Grid], zone: str) -> tuple[str, Any]:
    """The CRS and the transform of the first grid in that zone, else of pixels like the first's."""
    for grid in grids:
        if crs_name(grid.crs) == zone:
            return grid.crs, grid.transform
    crs, step = _parsed(grids[0].crs), math.hypot(grids[0].transform.b, grids[0].transform.e)
    step *= _METRES_PER_DEGREE if crs.is_geographic else crs.axis_info[0].unit_conversion_factor
    step = float(f"{step:.3g}")
    return _parsed(zone).to_wkt(), Affine.scale(step, -step)


def around(outline: Area, crs: str, transform: Any, data: Box | None = None) -> Grid:
    """The grid on a lattice that holds an outline and its margin, as far as the ``data`` go."""
    edges = np.array(mapped(outline.bounds, ~transform))
    edges += np.array([-1, -1, 1, 1]) * np.clip(max(edges[2:] - edges[:2]) // 2, *_MARGINS)
    if data is not None:
        limits = np.array(mapped(data, ~transform))
        edges = np.r_[np.maximum(edges[:2], limits[:2]), np.minimum(edges[2:], limits[2:])]
    (left, top), (right, bottom) = np.floor(edges[:2] + 0.01), np.ceil(edges[2:] - 0.01)
    shape = max(int(bottom - top), 0), max(int(right - left), 0)
    return Grid(shape, crs, apply(transform, Affine.translation(left, top)))


def with_outline(stack: Any, outline: Area | None) -> Any:
    """The stack, on which detectors decide only inside the outline."""
    if outline is None:
        return stack
    attrs = {"wkt": shapely.to_wkt(joined(outline), -1), "outline_crs": outline.crs}
    return stack.assign_coords({SITE_OUTLINE: xr.Variable((), 0, attrs)})


def outline_of(stack: Any) -> Area | None:
    """What `with_outline` was given."""
    if SITE_OUTLINE not in getattr(stack, "coords", ()):
        return None
    attrs = stack.coords[SITE_OUTLINE].attrs
    return Area(
        polygons_in([shapely.from_wkt(attrs["wkt"])]), attrs["outline_crs"], role="the site"
    )
