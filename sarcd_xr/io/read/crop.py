"""Cutting a clean stack to a selection, so that its windows are still read directly."""

import numpy as np
import xarray as xr
from affine import Affine

from sarcd_xr.geo.georef import GRID_MAPPING, placement, spatial_coords
from sarcd_xr.geo.selection import Selection
from sarcd_xr.io.clean.normalize import assemble
from sarcd_xr.io.read.windows import WindowReader
from sarcd_xr.tiling.sources import Array, direct_source, from_source, take
from sarcd_xr.tiling.tokens import tokenize


def crop(stack: xr.Dataset, selection: Selection) -> xr.Dataset:
    """The dates and pixels of a stack that are selected."""
    if selection == Selection():
        return stack
    dates = np.flatnonzero(selection.during(stack["time"].values))
    shape, crs, transform = placement(stack, next(iter(stack.data_vars.values())))
    window = selection.window(shape, crs, transform)
    if window is None:
        raise selection.misses("the stack", shape, crs, transform)
    rows, columns = window
    cut = stack.isel(time=dates, y=rows, x=columns)
    if GRID_MAPPING in cut.coords and transform is not None:
        moved = transform @ Affine.translation(columns.start, rows.start)
        text = " ".join(map(str, moved.to_gdal()))
        cut = cut.assign_coords({GRID_MAPPING: cut[GRID_MAPPING].assign_attrs(GeoTransform=text)})
    coords = {str(name): coord.variable for name, coord in cut.coords.items()}
    return assemble(
        {str(name): take(_cut(v.data, rows, columns), dates) for name, v in stack.items()},
        {str(name): v.attrs["source_unit"] for name, v in stack.items()},
        coords | spatial_coords(cut, next(iter(cut.data_vars.values()))),
    )


def _cut(array: Array, rows: slice, columns: slice) -> Array:
    part = array[:, rows, columns]
    source = direct_source(array)
    if source is None or isinstance(part, np.ndarray) or part.shape == array.shape:
        return part
    reader = _Part(source, part.shape, part.dtype, (rows.start, columns.start))
    return from_source(reader, part.chunks, tokenize(part.name))


class _Part(WindowReader):
    def __init__(
        self, source: Array, shape: tuple[int, ...], dtype: np.dtype, corner: tuple[int, int]
    ) -> None:
        self.source, self.shape, self.dtype, self.corner = source, shape, dtype, corner

    def read(self, layers: range, rows: range, columns: range) -> np.ndarray:
        top, left = self.corner
        first, last = sorted((layers[0], layers[-1]))
        values = self.source[
            first : last + 1,
            top + rows.start : top + rows.stop,
            left + columns.start : left + columns.stop,
        ]
        return np.asarray(values)[:: layers.step]
