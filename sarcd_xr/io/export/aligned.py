"""``align``: a result on the dimensions and coordinates of the user's own data."""

from collections.abc import Hashable
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from sarcd_xr.errors import InputError
from sarcd_xr.geo.georef import GRID_MAPPING, placement, spatial_coords
from sarcd_xr.geo.transforms import apply
from sarcd_xr.io.clean.dates import time_labels
from sarcd_xr.io.clean.layout import DIMS, find_layers

_SAME_PIXEL = 0.01
_SAME_PASS = pd.Timedelta(minutes=10)
_ADVICE = "Give the data that the result came from, or resample with .rio.reproject_match()."


def align(result: Any, other: xr.Dataset | xr.DataArray) -> Any:
    """The result with the dimension names, their order and the coordinates of ``other``.

    A detector returns ``(time, y, x)`` with sorted dates and coordinates at pixel centres. After
    this, ``other.where(result.change)`` and other arithmetic work whatever ``other`` looks like.
    Nothing is resampled: pixels and dates that the result lacks are not ``valid``, or NaN.

    Parameters
    ----------
    other
        The images that the result came from, or others on their grid.

    Examples
    --------
    >>> import sarcd_xr
    >>> stack = sarcd_xr.simulate.flood_pair()[0].rename(y="northing", x="easting")
    >>> stack.sarcd.threshold().sarcd.align(stack).change.dims
    ('northing', 'easting')
    """
    if not isinstance(other, xr.Dataset | xr.DataArray):
        raise InputError(f"align needs an xarray Dataset or DataArray, not {type(other).__name__}.")
    if isinstance(result, xr.DataArray):
        return align(result.to_dataset(name="_"), other)["_"].rename(result.name)
    names: dict[Hashable, Hashable] = {}
    if {"y", "x"} <= set(result.dims):
        layer, names = _layer_of(other)
        names = {usual: own for usual, own in names.items() if usual in result.dims}
        result = _at(result, _positions(result, other, layer, names)).rename_dims(
            {usual: own for usual, own in names.items() if usual != own}
        )
    shared = [dim for dim in _order(other) if dim in result.dims]
    labelled = [dim for dim in shared if dim not in names.values()]
    if result.dims and not shared:
        raise InputError(f"The result has none of the dimensions {tuple(other.dims)}. {_ADVICE}")
    result = _at(result, {dim: _same_labels(result, other, dim) for dim in labelled})
    coords = {
        name: coord.variable
        for name, coord in other.coords.items()
        if set(coord.dims) <= set(shared) and (coord.dims or name == GRID_MAPPING)
    }
    return result.assign_coords(coords).transpose(..., *shared)


def _order(other: xr.Dataset | xr.DataArray) -> list[Hashable]:
    arrays = [other] if isinstance(other, xr.DataArray) else list(other.values())
    widest = max((array.dims for array in arrays), key=len, default=())
    return list(dict.fromkeys([*widest, *other.dims]))


def _layer_of(other: xr.Dataset | xr.DataArray) -> tuple[xr.DataArray, dict[Hashable, Hashable]]:
    """An image as a detector sees it, and the user's name for each of its dimensions."""
    tags = {f"sarcd_axis_{n}": dim for n, dim in enumerate(other.dims)}
    tagged = other.assign_coords({t: (d, np.zeros(other.sizes[d])) for t, d in tags.items()})
    layer = max(find_layers(tagged).values(), key=lambda image: image.ndim)
    found = {layer[t].dims[0]: d for t, d in tags.items() if t in layer.coords and layer[t].ndim}
    return layer, {usual: found[usual] for usual in DIMS if usual in found}


def _positions(
    result: xr.Dataset, other: Any, layer: xr.DataArray, dims: dict[Hashable, Hashable]
) -> dict[Hashable, np.ndarray]:
    """For each of the layer's dates, rows and columns, its index in the result or -1."""
    from pyproj import CRS

    image = next(array for array in result.values() if {"y", "x"} <= set(array.dims))
    (_, crs, own), (_, other_crs, wanted) = placement(result, image), placement(other, layer)
    if crs and other_crs and not CRS(crs).equals(CRS(other_crs), ignore_axis_order=True):
        raise InputError(f"The result is in another CRS than this data. {_ADVICE}")
    centres = spatial_coords(other, layer)
    positions: dict[Hashable, np.ndarray] = {}
    for dim in map(str, dims):
        if dim == "time":
            have, want = pd.Index(result[dim].values), pd.Index(time_labels(layer[dim]))
            near: dict[str, Any] = {"method": "nearest", "tolerance": _SAME_PASS}
            dated = have.dtype.kind == want.dtype.kind == "M"
            positions[dim] = have.get_indexer(want, **(near if dated else {}))
        elif own and wanted and dim in result.coords and dim in centres:
            step = abs(own.e if dim == "y" else own.a)
            positions[dim] = _same_pixels(result[dim].values, centres[dim].values, step)
        elif own and wanted:
            column, row = (np.arange(layer.sizes[d]) + 0.5 for d in "xy")
            inner = apply(~own, wanted)
            at = apply(inner, (0.5, row))[1] if dim == "y" else apply(inner, (column, 0.5))[0]
            positions[dim] = _same_pixels(np.arange(result.sizes[dim]) + 0.5, at, 1)
        else:
            positions[dim] = _same_labels(result, layer, dim)
    return positions


def _same_pixels(have: np.ndarray, want: np.ndarray, step: float) -> np.ndarray:
    found = pd.Index(have.astype(float)).get_indexer(
        pd.Index(want.astype(float)), method="nearest", tolerance=_SAME_PIXEL * step
    )
    inside = (want > have.min() - step / 2) & (want < have.max() + step / 2)
    if (found < 0).all() or (found[inside] < 0).any():
        raise InputError(f"The result's pixels are not those of this data. {_ADVICE}")
    return cast(np.ndarray, found)


def _same_labels(result: xr.Dataset, other: Any, dim: Hashable) -> np.ndarray:
    if dim in result.indexes and dim in other.indexes:
        have, want = result.indexes[dim], other.indexes[dim]
        found = np.arange(len(have)) if have.equals(want) else have.get_indexer_for(want)
        if len(found) == len(want) and (found >= 0).any():
            return np.asarray(found)
    elif result.sizes[dim] == other.sizes[dim]:
        return np.arange(result.sizes[dim])
    raise InputError(f"The result and this data do not match along {dim!r}. {_ADVICE}")


def _at(result: xr.Dataset, positions: dict[Hashable, np.ndarray]) -> xr.Dataset:
    """The entries at these positions, without their coordinates. At -1 there is no data."""
    along = [name for name, coord in result.coords.items() if positions.keys() & set(coord.dims)]
    counted = {dim: np.arange(result.sizes[dim]) for dim in positions}
    zeros = {name: a.dtype.type(0) for name, a in result.items() if a.dtype.kind in "biu"}
    result = result.drop_vars(along).assign_coords(counted)
    return result.reindex(positions, fill_value=zeros, copy=False).drop_vars(list(positions))
