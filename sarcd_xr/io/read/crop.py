"""Cutting a clean stack to a selection, so that its windows are still read directly."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from typing import TYPE_CHECKING, Any, cast

import dask.array as da
import numpy as np
import xarray as xr
from affine import Affine
from dask.highlevelgraph import HighLevelGraph

from sarcd_xr.geo.georef import GRID_MAPPING, placement, spatial_coords
from sarcd_xr.geo.selection import Selection
from sarcd_xr.geo.transforms import apply
from sarcd_xr.io.clean.normalize import assemble
from sarcd_xr.io.read.windows import WindowReader
from sarcd_xr.io.store.inputs import noted, sources_of
from sarcd_xr.tiling.sources import Array, direct_source, from_source, take
from sarcd_xr.tiling.tokens import tokenize

if TYPE_CHECKING:
    from sarcd_xr.geo.area import Outline

#: A gap in the area of more pixels than this is worth a second read.
_GAP = 128
#: In the encoding of a stack: the polygons that it was cut to, and then their CRS.
AREA = "sarcd_area"


def crop(stack: xr.Dataset, selection: Selection) -> xr.Dataset:
    """The dates and pixels of a stack that are selected, with no data outside the area."""
    if selection == Selection():
        return stack
    dates = np.flatnonzero(selection.during(stack["time"].values))
    shape, crs, transform = placement(stack, next(iter(stack.data_vars.values())))
    window = selection.window(shape, crs, transform)
    area = selection.area
    outline = area.on(shape, crs, transform) if area else None
    if window is None or (outline and not outline.holds_a_pixel()):
        raise selection.misses("the stack", shape, crs, transform)
    cut = noted(window_of(stack, dates, *window, outline), sources_of(stack, area and area.path))
    if area:
        import shapely

        polygons = (*shapely.to_wkb(area.polygons, hex=True), area.crs)
        for holder in (cut, *cut.values()):
            holder.encoding[AREA] = polygons
    return cut


def window_of(
    stack: xr.Dataset,
    dates: np.ndarray,
    rows: slice,
    columns: slice,
    outline: "Outline | None" = None,
) -> xr.Dataset:
    """Some dates of a window of a clean stack, with no data outside an outline."""
    transform = placement(stack, next(iter(stack.data_vars.values())))[2]
    cut = stack.isel(time=dates, y=rows, x=columns)
    if GRID_MAPPING in cut.coords and transform is not None:
        moved = apply(transform, Affine.translation(columns.start, rows.start))
        text = " ".join(map(str, moved.to_gdal()))
        cut = cut.assign_coords({GRID_MAPPING: cut[GRID_MAPPING].assign_attrs(GeoTransform=text)})
    coords = {str(name): coord.variable for name, coord in cut.coords.items()}
    cropped = assemble(
        {str(name): take(_cut(v.data, rows, columns, outline), dates) for name, v in stack.items()},
        {str(name): v.attrs["source_unit"] for name, v in stack.items()},
        coords | spatial_coords(cut, next(iter(cut.data_vars.values()))),
    )
    return noted(cropped, sources_of(stack))


def _cut(array: Array, rows: slice, columns: slice, outline: "Outline | None") -> Array:
    part, corner = array[:, rows, columns], (rows.start, columns.start)
    if isinstance(part, np.ndarray):
        return part if outline is None else _blanked(part, outline, rows, columns)
    source = direct_source(array)
    if outline is None and (source is None or part.shape == array.shape):
        return cast(Array, part)
    # Dask's own name for a slice may change with its version.
    whole = cast(da.Array, array).name
    token = tokenize(whole, corner, part.shape, outline.token) if outline else tokenize(part.name)
    if source is None and outline is not None:
        return _blanked_chunks(part, outline, corner, f"sarcd-area-{token}")
    return from_source(_Part(source, part.shape, part.dtype, corner, outline), part.chunks, token)


def _blanked(values: np.ndarray, outline: "Outline", rows: slice, columns: slice) -> np.ndarray:
    return np.where(outline.mask(rows, columns), values, values.dtype.type(np.nan))


def _blanked_chunks(
    part: da.Array, outline: "Outline", corner: tuple[int, int], name: str
) -> da.Array:
    """For an array that only Dask can read. A chunk outside the area depends on no other."""
    rows, columns = (
        [slice(*map(int, ends)) for ends in pairwise(np.cumsum((start, *sizes)))]
        for start, sizes in zip(corner, part.chunks[1:], strict=True)
    )
    tasks: dict[Any, Any] = {}
    for i, j in np.ndindex(part.numblocks[1:]):
        touched = outline.bounds(rows[i], columns[j])
        blank = partial(_blanked, outline=outline, rows=rows[i], columns=columns[j])
        for k, layers in enumerate(part.chunks[0]):
            shape = (layers, part.chunks[1][i], part.chunks[2][j])
            empty = partial(np.full, shape, np.nan, part.dtype)
            tasks[name, k, i, j] = (blank, (part.name, k, i, j)) if touched else (empty,)
    graph = HighLevelGraph.from_collections(name, tasks, [part])  # type: ignore[list-item]
    return da.Array(graph, name, part.chunks, meta=np.empty((0, 0, 0), part.dtype))


def _islands(mask: np.ndarray, top: int = 0, left: int = 0) -> Iterator[tuple[slice, slice]]:
    """Windows that hold all that is marked, and leave out the wide gaps."""
    rows, columns = (_runs(mask.max(axis)) for axis in (1, 0))
    for y, x in product(rows, columns):
        if len(rows) == len(columns) == 1:
            yield slice(top + y.start, top + y.stop), slice(left + x.start, left + x.stop)
        else:
            yield from _islands(mask[y, x], top + y.start, left + x.start)


def _runs(marked: np.ndarray) -> list[slice]:
    at = np.flatnonzero(marked)
    runs = np.split(at, np.flatnonzero(np.diff(at) > _GAP) + 1)
    return [slice(int(run[0]), int(run[-1]) + 1) for run in runs if run.size]


@dataclass
class _Part(WindowReader):
    source: Any
    shape: tuple[int, ...]
    dtype: np.dtype
    corner: tuple[int, int]
    outline: "Outline | None"

    def read(self, layers: range, rows: range, columns: range) -> np.ndarray:
        top, left = self.corner[0] + rows.start, self.corner[1] + columns.start
        first, last = sorted((layers[0], layers[-1]))

        def stored(y: slice, x: slice) -> np.ndarray:
            window = slice(top + y.start, top + y.stop), slice(left + x.start, left + x.stop)
            return np.asarray(self.source[(slice(first, last + 1), *window)])[:: layers.step]

        if self.outline is None:
            return stored(slice(0, len(rows)), slice(0, len(columns)))
        inside = self.outline.mask(slice(top, top + len(rows)), slice(left, left + len(columns)))
        values = np.full((len(layers), *inside.shape), np.nan, self.dtype)
        for y, x in _islands(inside):
            np.copyto(values[:, y, x], stored(y, x), where=inside[y, x])
        return values
