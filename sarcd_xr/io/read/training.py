"""``unchanged=``: the area that a detector learns from."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any, cast

import numpy as np
import xarray as xr

from sarcd_xr.errors import InputError
from sarcd_xr.geo.align import align, template_of
from sarcd_xr.io.clean import channels
from sarcd_xr.io.clean.channels import DATA, Part
from sarcd_xr.io.clean.layout import find_layers
from sarcd_xr.io.clean.units import declared_nodata
from sarcd_xr.io.read.image import open_image
from sarcd_xr.io.read.vectors import is_vector, rasterised
from sarcd_xr.tiling.sample import Windows, sample_windows
from sarcd_xr.tiling.sources import Array


def training_mask(unchanged: Any, template: xr.DataArray) -> Array:
    """Where ``unchanged`` is neither zero nor missing, as (y, x) booleans; lazy if it is lazy.

    Parameters
    ----------
    unchanged
        An array, a DataArray, the path of a raster, or polygons.
    template
        The grid of the images. A georeferenced mask on another grid is aligned with it.
    """
    if is_vector(unchanged):
        return rasterised(unchanged, template, "unchanged=")
    mask = _labelled_mask(unchanged)
    layers = find_layers(mask)
    layer = next(iter(layers.values()))
    part = Part.of(layer, 0)
    roles = channels.band_roles(part)
    if len(layers) > 1 or layer.sizes.get("time", 1) > 1 or roles.count(DATA) > 1:
        raise InputError(
            f"unchanged= must be one layer of shape {template.shape}, but it has "
            f"{dict(mask.sizes)}. Select one band, date or variable."
        )
    marked = channels.join_bands([part], [partial(_marked, nodata=declared_nodata(layer))], roles)
    # A resampled pixel trains only if it is unchanged throughout.
    return cast(
        Array, align(marked, template_of(mask, layer), template, "the unchanged= mask")[0] > 0.999
    )


def training_windows(arrays: Sequence[Array], mask: Array, **sample: Any) -> list[Windows]:
    """`sample_windows` on the training area, each followed by its part of the mask."""
    try:
        return sample_windows([*arrays, mask], **sample)
    except InputError:
        raise InputError(
            "unchanged= marks no pixel with data. Mark some, or leave it out."
        ) from None


def _labelled_mask(unchanged: Any) -> xr.Dataset | xr.DataArray:
    if isinstance(unchanged, str | os.PathLike):
        return open_image(unchanged)
    if isinstance(unchanged, xr.Dataset):
        return unchanged
    if isinstance(unchanged, xr.DataArray) and "dim_0" not in unchanged.dims:
        return unchanged
    values = unchanged.data if isinstance(unchanged, xr.DataArray) else unchanged
    if not hasattr(values, "dask"):
        values = np.ma.filled(np.ma.asarray(values), 0)
    if values.ndim == 3 and 1 in values.shape[::2]:
        values = values[0] if values.shape[0] == 1 else values[..., 0]
    if values.ndim != 2 or values.dtype.kind not in "biuf":
        raise InputError(
            f"unchanged= has shape {values.shape} and type {values.dtype}. Pass a (y, x) mask that "
            "is true where nothing changed, or the path of one."
        )
    return xr.DataArray(values, dims=("y", "x"), name="unchanged")


def _marked(stored: np.ndarray, nodata: float | None) -> np.ndarray:
    return cast(
        np.ndarray, (np.isfinite(stored) & (stored != 0) & (stored != nodata)).astype(np.float32)
    )
