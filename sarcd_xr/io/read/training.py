"""Marked ground: ``unchanged=``, which a detector learns from, and ``mask=``, where it decides."""

import os
from collections.abc import Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import xarray as xr

from sarcd_xr.errors import InputError, warn
from sarcd_xr.geo.align import Window, align, part_under, template_of
from sarcd_xr.io.clean import channels
from sarcd_xr.io.clean.channels import DATA, Part
from sarcd_xr.io.clean.layout import find_layers
from sarcd_xr.io.clean.units import declared_nodata
from sarcd_xr.io.read.image import read_image
from sarcd_xr.io.read.vectors import drawn, is_vector, rasterised, read_area
from sarcd_xr.tiling.sample import Windows, sample_windows
from sarcd_xr.tiling.sources import Array, direct_source, elementwise

if TYPE_CHECKING:
    from sarcd_xr.geo.area import Area

_BLOCK = 2048


class Raster(NamedTuple):
    """One stored layer on its own grid."""

    part: Part
    roles: tuple[str, ...]
    nodata: float | None
    template: xr.DataArray

    def marked(self, outside: float) -> Array:
        """(1, y, x) floats, which are 1 where it is neither zero nor missing."""
        convert = partial(_marked, nodata=self.nodata, outside=outside)
        return channels.join_bands([self.part], [convert], self.roles)


def training_mask(unchanged: Any, template: xr.DataArray) -> Array:
    """Where ``unchanged`` is neither zero nor missing, as (y, x) booleans; lazy if it is lazy.

    Parameters
    ----------
    unchanged
        An array, a DataArray, the path of a raster, or polygons.
    template
        The grid of the images. A georeferenced mask on another grid is aligned with it.
    """
    mask = open_mask(unchanged, "unchanged=")
    if not isinstance(mask, Raster):
        return rasterised(mask, template, "unchanged=")
    # A resampled pixel trains only if it is unchanged throughout.
    marked = align(mask.marked(0), mask.template, template, "the unchanged= mask")
    return cast(Array, marked[0] > 0.999)


def training_windows(arrays: Sequence[Array], mask: Array, **sample: Any) -> list[Windows]:
    """`sample_windows` on the training area, each followed by its part of the mask."""
    try:
        return sample_windows([*arrays, mask], **sample)
    except InputError:
        raise InputError(
            "unchanged= marks no pixel with data. Mark some, or leave it out."
        ) from None


def placed_mask(mask: "Raster | Area", template: xr.DataArray) -> Array:
    """For ``mask=``: the pixels whose centre is marked, as (1, y, x) booleans; lazy if it is."""
    if not isinstance(mask, Raster):
        return drawn(mask, template, "mask=")
    marked = mask.marked(np.nan)
    placed = align(marked, mask.template, template, "mask=", nearest=True)
    if not _marks_any(marked, part_under(mask.template, template)):
        warn(
            "mask= is 0 or no-data all over the images, so no pixel is valid. Check its values, "
            "its no-data value and its CRS."
        )
    return elementwise(placed, np.isfinite, bool)


def _marks_any(marked: Array, window: Window | None) -> bool:
    """It reads a block at a time, up to the first mark."""
    source = marked if (direct := direct_source(marked)) is None else direct
    sides = (
        [slice(at, min(at + _BLOCK, span.stop)) for at in range(span.start, span.stop, _BLOCK)]
        for span in window or (slice(0, 0),) * 2
    )
    return any(np.isfinite(source[:, rows, cols]).any() for rows, cols in product(*sides))


def open_mask(source: Any, role: str, colours: bool = True) -> "Raster | Area":
    """Polygons, or the one layer of an array or a file. ``role`` is what messages call it."""
    if is_vector(source):
        return read_area(source, role)
    if isinstance(source, str | os.PathLike):
        source = _of_file(source, colours)
    mask = _labelled(source, role)
    try:
        layers = find_layers(mask)
    except InputError as error:
        raise InputError(f"{role} is no image. {error}") from None
    layer = next(iter(layers.values()))
    part = Part.of(layer, 0)
    roles = channels.band_roles(part)
    is_one = len(layers) == layer.sizes.get("time", 1) == roles.count(DATA) == 1
    if not (is_one and layer.size):
        raise InputError(
            f"{role} must be one layer of shape (y, x), but it has {dict(mask.sizes)}. Select one "
            "band, date or variable."
        )
    return Raster(part, roles, declared_nodata(layer), template_of(mask, layer))


def _of_file(path: str | os.PathLike[str], colours: bool) -> xr.Dataset | xr.DataArray:
    from sarcd_xr.io.read.raster import reading

    if (file := Path(path).expanduser()).suffix.lower() == ".nc" and file.is_file():
        # GDAL may read what xarray wrote upside down.
        with reading(str(file)):
            return xr.open_dataset(file, chunks="auto", decode_coords="all")
    image = read_image(path, colours=colours)
    image.attrs.pop("long_name", None)  # a band that is split off by name is not read directly
    return image


def _labelled(mask: Any, role: str) -> xr.Dataset | xr.DataArray:
    if isinstance(mask, xr.Dataset):
        return mask
    if isinstance(mask, xr.DataArray) and "dim_0" not in mask.dims:
        return mask
    values = mask.data if isinstance(mask, xr.DataArray) else mask
    if not hasattr(values, "dask"):
        values = np.ma.filled(np.ma.asarray(values), 0)
    if values.ndim == 3 and 1 in values.shape[::2]:
        values = values[0] if values.shape[0] == 1 else values[..., 0]
    if values.ndim != 2 or values.dtype.kind not in "biuf":
        raise InputError(
            f"{role} has shape {values.shape} and type {values.dtype}. Pass a (y, x) array that is "
            "true on that ground, polygons around it, or the path of either."
        )
    return xr.DataArray(values, dims=("y", "x"), name="marked")


def _marked(stored: np.ndarray, nodata: float | None, outside: float) -> np.ndarray:
    is_marked = np.isfinite(stored) & (stored != 0) & (stored != nodata)
    return np.where(is_marked, np.float32(1), np.float32(outside))
