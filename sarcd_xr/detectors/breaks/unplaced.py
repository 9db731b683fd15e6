"""Series that have no y and x, such as the means of parcels, laid out as an image and back."""

import math
from collections.abc import Hashable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import xarray as xr

from sarcd_xr.detectors.common.base import Images
from sarcd_xr.errors import InputError
from sarcd_xr.io.clean.layout import find_layers
from sarcd_xr.results.conventions import conventional
from sarcd_xr.results.record import read_record, write_record


class Unplaced(NamedTuple):
    #: The series side by side, in a square that is filled up with no data.
    images: Images
    #: The dimensions that count the series, and the coordinates along them.
    sizes: dict[Hashable, int]
    coords: xr.Coordinates

    def restored(self, result: xr.Dataset) -> xr.Dataset:
        """A result of `images` on the series' own dimensions."""
        shape = tuple(self.sizes.values())
        layers = {
            name: (tuple(self.sizes), a.data.ravel()[: math.prod(shape)].reshape(shape), a.attrs)
            for name, a in result.items()
        }
        restored = conventional(xr.Dataset(layers, self.coords, result.attrs))
        extent = read_record(result)["extent"]
        write_record(restored, extent={"time": extent["time"]})
        return restored


def unplaced(obj: Images) -> Unplaced | None:
    """The series of an object that holds no image. None if it holds one, or no series either."""
    if not isinstance(obj, Images):
        return None
    with suppress(InputError):
        if find_layers(obj):
            return None
    if {"y", "x"} <= set(obj.dims):
        return None
    # With a y and an x, the usual rules tell which dimensions count dates and polarisations.
    own = {name: f"sarcd_{name}" for name in ("y", "x") if name in {*obj.dims, *obj.coords}}
    free = obj.rename(own)
    try:
        layers = find_layers(free.expand_dims(("y", "x"))).values()
    except InputError:
        return None
    series = [layer for layer in layers if "time" in layer.dims]
    if not series:
        return None
    widest = max(series, key=lambda layer: layer.ndim)
    dims = [dim for dim in widest.dims if dim in free.dims and dim != "time"]
    if not widest.size:
        raise InputError(f"The series are empty: {dict(obj.sizes)}. Check your selection.")
    along = [name for name, coord in free.coords.items() if set(coord.dims) & set(dims)]
    bare = free.drop_vars(along)
    if isinstance(bare, xr.DataArray):
        images: Images = _squared(bare, dims)
    else:
        kept = {n: _squared(a, dims) for n, a in bare.items() if set(dims) < set(a.dims)}
        images = xr.Dataset(kept, attrs=bare.attrs)
    back = {new: old for old, new in own.items()}
    sizes = {back.get(str(dim), dim): free.sizes[dim] for dim in dims}
    others = [name for name, coord in obj.coords.items() if not set(coord.dims) <= set(sizes)]
    return Unplaced(images, sizes, obj.drop_vars(others).coords)


def _squared(array: xr.DataArray, dims: list[Hashable]) -> xr.DataArray:
    array = array.transpose(..., *dims)
    outer = array.ndim - len(dims)
    count = math.prod(array.shape[outer:])
    side = math.isqrt(count - 1) + 1
    values = array.data.reshape(*array.shape[:outer], count)
    values = values if values.dtype.kind in "fcb" else values.astype(float)
    padding = [(0, 0)] * outer + [(0, -count % side)]
    values = np.pad(values, padding, constant_values=False if values.dtype == bool else np.nan)
    # A grid mapping would place the square on a map.
    coords = {name: c for name, c in array.coords.items() if c.dims or not c.attrs}
    attrs = {key: value for key, value in array.attrs.items() if key not in ("crs", "transform")}
    values = values.reshape(*array.shape[:outer], -1, side)
    return xr.DataArray(values, coords, (*array.dims[:outer], "y", "x"), array.name, attrs)
