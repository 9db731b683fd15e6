"""Which images, and which grid, each site of an archive gets."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any, cast

import numpy as np
import shapely
import xarray as xr

from sarcd_xr.errors import EmptySelectionError, InputError, SarcdError, StalledError
from sarcd_xr.geo import sites
from sarcd_xr.geo.area import Area, polygons_in
from sarcd_xr.geo.box import DEGREES, in_degrees
from sarcd_xr.geo.grid import Grid
from sarcd_xr.geo.selection import Selection
from sarcd_xr.io.clean.limits import LONGEST_JOINED_SIDE
from sarcd_xr.io.read.sites.archives import Archive
from sarcd_xr.io.store.inputs import noted, sources_of
from sarcd_xr.results.trees import Recipe, period_of, raising
from sarcd_xr.tiling.tokens import tokenize

#: Metres. Ground that is narrower than this comes from rounding.
_SLIVER = 0.01


def of_sites(
    archive: Archive, areas: Mapping[str, Area] | None, place: Selection
) -> dict[str, Recipe]:
    """A recipe for each of the areas, or else for each cell with data, within a ``place``."""
    planner, crs = _Planner(archive), archive.grids[0].crs
    region = _region(place, crs)
    lost = [Area(polygons_in([box]), DEGREES) for box, _ in archive.unreadable]
    outlines = (
        sites.cells([*planner.areas, *lost], region)
        if areas is None
        else _zoned(areas, region, crs)
    )
    found, errors = {}, {}
    for name, outline in outlines:
        footprint = sites.in_degrees(outline)
        try:
            found[name] = planner.recipe(outline, footprint)
        except StalledError:
            raise
        except SarcdError as error:
            errors[name] = error
            if areas is not None or not isinstance(error, EmptySelectionError):
                found[name] = Recipe(partial(raising, error), footprint, outline.crs)
    if found.keys() - errors.keys():
        return found
    if errors:
        name, first = next(iter(errors.items()))
        raise type(first)(f"No site can be opened. At {name!r}: {first}")
    raise EmptySelectionError(
        f"No site lies within bbox= and area=. The images cover {planner.bounds}, as west, south, "
        "east and north."
    )


def _region(place: Selection, crs: str) -> Area | None:
    """``bbox`` and ``area`` as one. What has no CRS and is not in degrees is in the data's."""
    region = place.area and replace(place.area, crs=place.area.known_crs or crs)
    if place.bbox is None:
        return region
    west, south, east, north = place.bbox
    box = shapely.box(west, south, east + 360 * (east < west), north)
    crs = DEGREES if in_degrees(place.bbox) else crs
    if region is not None:
        box, crs = sites.moved(box, crs, region.crs) & sites.joined(region), region.crs
    return Area(polygons_in([box]), crs)


def _zoned(areas: Mapping[str, Area], region: Area | None, crs: str) -> Iterator[tuple[str, Area]]:
    """Each area in the CRS of its UTM zone, cut to a region."""
    wanted = region and sites.moved(sites.joined(region), region.crs, DEGREES)
    for name, area in areas.items():
        shape, own = sites.joined(area), area.known_crs or crs
        degrees = sites.moved(shape, own, DEGREES)
        zone = sites.zone_of(degrees)
        shape = sites.moved(shape, own, zone)
        shape = shape & sites.within_zone(region, wanted, zone, degrees.bounds) if region else shape
        if (polygons := polygons_in([shape])).size:
            yield name, Area(polygons, zone, area.path, "the site")


class _Planner:
    def __init__(self, archive: Archive) -> None:
        self._archive, self._series = archive, cache(archive.series)
        self.areas = [cast(Area, sites.area_of(grid)) for grid in archive.grids]
        self._degrees = [sites.moved(sites.joined(a), a.crs, DEGREES) for a in self.areas]
        self._index = shapely.STRtree(self._degrees)
        self.bounds = tuple(shapely.total_bounds(self._degrees).round(4).tolist())

    def _under(self, area: Area) -> dict[Grid, Any]:
        """The grids that share ground with an area, and that ground, in the area's CRS."""
        shape = sites.joined(area)
        box = sites.moved(shapely.envelope(shape), area.crs, DEGREES).bounds
        turns = [
            shapely.box(box[0] + turn, box[1], box[2] + turn, box[3]) for turn in (0, 360, -360)
        ]
        found = {}
        for n in sorted(set(self._index.query(turns)[1].tolist())):
            part = shape & sites.within_zone(self.areas[n], self._degrees[n], area.crs, box)
            if part.area > _SLIVER * part.length:
                found[self._archive.grids[n]] = part
        return found

    def recipe(self, outline: Area, footprint: Any) -> Recipe:
        for box, error in self._archive.unreadable:
            if sites.near(box, footprint.bounds).intersects(footprint):
                raise error
        if not (inner := list(self._under(outline))):
            raise EmptySelectionError(f"No image covers it. The images lie within {self.bounds}.")
        zone = sites.home_zone(inner, outline.crs)
        shape = sites.moved(sites.joined(outline), outline.crs, zone)
        outline = replace(outline, polygons=polygons_in([shape]), crs=zone)
        wide = sites.around(outline, *sites.lattice(inner, outline.crs))
        outer = self._under(replace(cast(Area, sites.area_of(wide)), crs=outline.crs))
        series = self._series(frozenset(inner), frozenset([*outer, *inner]))
        data = tuple(shapely.total_bounds([outer[grid] for grid in series.grids if grid in outer]))
        grid = sites.around(outline, *sites.lattice(series.grids, outline.crs), data)
        if max(grid.shape) > LONGEST_JOINED_SIDE:
            raise InputError(
                f"It has {grid.shape[0]:,} x {grid.shape[1]:,} pixels, and the limit is "
                f"{LONGEST_JOINED_SIDE:,} a side. Give it as area=, without sites=."
            )
        if not (min(grid.shape) and outline.on(*grid).holds_a_pixel()):
            raise EmptySelectionError("It holds the centre of no pixel.")
        ground = sites.joined(cast(Area, sites.area_of(grid)))
        is_all = shapely.buffer(sites.joined(outline), _SLIVER, join_style="mitre").covers(ground)
        place = grid.shape, tuple(grid.transform), shapely.to_wkb(outline.polygons, byte_order=1)
        return Recipe(
            partial(_stack, series.on, grid, None if is_all else outline, outline.path),
            footprint=footprint,
            crs=grid.crs,
            period=period_of(np.asarray(series.times)),
            orbits=series.orbits,
            size=math.prod(grid.shape) * len(series.times),
            token=tokenize(series.token, outline.crs, place),
            is_portable=True,
        )


def _stack(
    on: Callable[[Grid], xr.Dataset], grid: Grid, outline: Area | None, path: str | None
) -> xr.Dataset:
    stack = on(grid)
    return noted(cast(xr.Dataset, sites.with_outline(stack, outline)), sources_of(stack, path))
