"""An archive knows which grids its images lie on, and gives the series of any of them."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import shapely
import xarray as xr

from sarcd_xr.errors import InputError, SarcdError
from sarcd_xr.geo import sites
from sarcd_xr.geo.align import align, template_of
from sarcd_xr.geo.area import Area
from sarcd_xr.geo.box import DEGREES
from sarcd_xr.geo.georef import grid_coords, placement
from sarcd_xr.geo.grid import Grid, footprint, shares_lattice
from sarcd_xr.geo.selection import Selection, parse_times
from sarcd_xr.io.clean.normalize import assemble
from sarcd_xr.io.read import stac
from sarcd_xr.io.read.bands import Band
from sarcd_xr.io.read.crop import window_of
from sarcd_xr.io.read.files import find_files, fingerprint, is_cube
from sarcd_xr.io.read.joining import series
from sarcd_xr.io.read.joining.passes import arrange
from sarcd_xr.io.read.stack import bands_in, open_stack, source_of
from sarcd_xr.io.store.inputs import noted, sources_of
from sarcd_xr.results.trees import orbits_in
from sarcd_xr.tiling.tokens import tokenize


class Series(NamedTuple):
    #: The stack on any grid.
    on: Callable[[Grid], xr.Dataset]
    #: Those of its images, from the earliest on.
    grids: list[Grid]
    times: np.ndarray
    orbits: tuple[str, ...]
    token: str


class Archive(NamedTuple):
    grids: list[Grid]
    #: The series of the passes that lie on some of the first grids, on all of the second.
    series: Callable[[frozenset[Grid], frozenset[Grid]], Series]
    #: Images that could not be opened: where they lie in degrees, and why.
    unreadable: Sequence[tuple[Any, SarcdError]] = ()


def opened(
    source: Any,
    selection: Selection,
    areas: Mapping[str, Area] | None,
    unit: str | None,
    for_files: dict[str, Any],
    for_stac: dict[str, Any],
) -> Archive:
    """The options are those that only files take, and those that only STAC takes."""
    source, period = source_of(source), Selection(start=selection.start, stop=selection.stop)
    is_stac = stac.is_stac(source) or for_stac["collections"] is not None
    for name, value in (for_files if is_stac else for_stac).items():
        if value is not None:
            raise InputError(
                f"{name}= does not apply to {'STAC items' if is_stac else 'files'}. Leave it out."
            )
    if is_stac:
        return _of_items(source, selection, areas, unit, **for_stac)
    paths, in_order = find_files(source, for_files["storage_options"], skipped := list[Any]())
    if is_cube(paths[0]):
        ends = None if period == Selection() else (period.start, period.stop)
        return _of_cube(open_stack(source, unit, time=ends, **for_files))  # type: ignore[arg-type]
    dates = None if for_files["times"] is None else parse_times(for_files["times"])
    bands = bands_in(paths, for_files["bands"], skipped)
    return _of_bands(
        bands, partial(arrange, in_order=in_order, selection=period, times=dates), unit
    )


def _of_items(
    source: Any, selection: Selection, areas: Any, unit: str | None, sign: Any, **search: Any
) -> Archive:
    stac.check_signer(sign)
    from sarcd_xr.io.read.stac.assets import read_assets
    from sarcd_xr.io.read.stac.items import Search, find_items

    places = [
        sites.in_degrees(replace(a, crs=a.known_crs)) for a in (areas or {}).values() if a.known_crs
    ]
    is_placed = bool(areas) and len(places) == len(areas)
    if is_placed and not (selection.bbox or selection.area):
        selection = replace(selection, area=Area(shapely.envelope(places), DEGREES, role="sites="))
    wanted = Search.of(selection, search["collections"], search["query"])
    items = find_items(source, wanted, search["max_items"])
    boxes = {item.id: _box_of(item) for item in items}
    if is_placed:  # the margin of a site may reach an item that the site does not
        index = shapely.STRtree(shapely.buffer(shapely.envelope(places), 0.1))
        items = [i for i in items if not boxes[i.id] or index.query(boxes[i.id]).size] or items[:1]
    unreadable = []

    def failed(item: Any, error: SarcdError) -> None:
        if not boxes[item.id]:
            raise error
        unreadable.append((boxes[item.id], error))

    bands = read_assets(items, sign, failed)
    passes = partial(arrange, in_order=False, selection=Selection(), times=None)
    return _of_bands(bands, passes, unit)._replace(unreadable=unreadable)


def _box_of(item: Any) -> Any:
    if not item.bbox:
        return None
    (west, south), (east, north) = item.bbox[:2], item.bbox[len(item.bbox) // 2 :][:2]
    return sites.near(shapely.box(west, south, east + 360 * (east < west), north), sites.WORLD)


def _of_bands(bands: list[Band], passes_of: Any, unit: str | None) -> Archive:
    on_grid: dict[Grid, list[int]] = defaultdict(list)
    for number, band in enumerate(bands):
        if sites.area_of(band.grid) is None:
            raise _unplaced(band.path)
        on_grid[band.grid].append(number)

    def series_on(inner: frozenset[Grid], outer: frozenset[Grid]) -> Series:
        near = [bands[n] for n in sorted(n for grid in outer for n in on_grid[grid])]
        passes = [p for p in passes_of(near, skipped=[]) if any(b.grid in inner for b in p)]
        if not passes:
            raise InputError("The images that cover it are empty, or lie outside time=.")
        used, along_time = [band for p in passes for band in p], series.dates_of(passes)
        told = [(b.index, b.version, str(b.time), b.polarisation, repr(b.hints)) for b in used]
        return Series(
            partial(_stack_of, passes, unit),
            list(dict.fromkeys(band.grid for band in used)),
            along_time["time"],
            orbits_in(along_time["orbit"][1] if "orbit" in along_time else ()),
            tokenize(fingerprint(series.paths_of(used)), told, unit),
        )

    return Archive(list(on_grid), series_on)


def _stack_of(passes: series.Dates, unit: str | None, grid: Grid) -> xr.Dataset:
    paths = series.paths_of(band for members in passes for band in members)
    return noted(series.stack_passes(passes, grid, unit)[0], paths)


def _unplaced(name: str) -> InputError:
    return InputError(
        f"Sites are places on the Earth, and {name} has no CRS and transform that put it there. "
        "Georeference the images, or open one series with open_stack."
    )


def _of_cube(stack: xr.Dataset) -> Archive:
    grid = Grid(*placement(stack, next(iter(stack.values()))))
    if sites.area_of(grid) is None:
        raise _unplaced("the cube")
    orbits = orbits_in(stack["orbit"].values if "orbit" in stack.coords else ())
    token = tokenize([array.data for array in stack.values()], stack["time"].values)
    whole = Series(partial(_part_of, stack, grid), [grid], stack["time"].values, orbits, token)
    return Archive([grid], lambda *_: whole)


def _part_of(stack: xr.Dataset, own: Grid, grid: Grid) -> xr.Dataset:
    if shares_lattice(own, grid):
        top, left, bottom, right = footprint(grid, own)
        return window_of(
            stack, np.arange(stack.sizes["time"]), slice(top, bottom), slice(left, right)
        )
    if any(array.dtype.kind == "c" for array in stack.values()):
        raise InputError("A complex cube is not resampled to another CRS. Give it in UTM.")
    coords = {str(n): c.variable for n, c in stack.coords.items() if c.dims == ("time",)}
    coords |= grid_coords(*grid)
    frame = xr.Dataset({"image": (("y", "x"), np.broadcast_to(0, grid.shape))}, coords)
    here, there = (template_of(data, next(iter(data.values()))) for data in (stack, frame))
    arrays = {
        str(n): align(a.data, here, there, "the site", nearest=True) for n, a in stack.items()
    }
    units = {str(name): array.attrs["source_unit"] for name, array in stack.items()}
    return noted(assemble(arrays, units, coords), sources_of(stack))
