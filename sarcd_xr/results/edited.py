"""A result that went through ordinary xarray, as tables, maps and pictures need it."""

import json
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.errors import InputError
from sarcd_xr.geo.georef import GRID_MAPPING
from sarcd_xr.results.dates import fit_of
from sarcd_xr.results.released import described

#: The names under which `xarray.concat` leaves the date of one map among several.
_DATE_LABELS = ("time", "date", "concat_dim")


def one_map(result: xr.Dataset) -> xr.Dataset:
    """A `restored` result that is a single (y, x) map, with its own date."""
    dims = result["change"].dims
    if not {"y", "x"} <= set(dims):
        raise InputError(
            f"This needs a map with dimensions y and x, and the result's 'change' has {dims}. Use "
            "it as the detector returned it, or draw a variable with xarray's own .plot()."
        )
    if not result["change"].size:
        raise InputError(f"The result is empty: {dict(result.sizes)}. Check your selection.")
    extra = [dim for dim in dims if dim not in ("y", "x")]
    if long := [dim for dim in extra if result.sizes[dim] != 1]:
        raise InputError(
            f"This result holds {result.sizes[long[0]]} maps along {long[0]!r}. Choose one with "
            f".isel({{{long[0]!r}: 0}})."
        )
    return _dated(restored(result.squeeze(extra).transpose(..., "y", "x")))


def restored(result: xr.Dataset) -> xr.Dataset:
    """A result with its CRS, an even grid, its dates in order and its own types."""
    if "change" not in result:
        return result
    if GRID_MAPPING in result.data_vars:
        result = result.set_coords(GRID_MAPPING)
    if "time" in result.indexes and not result.indexes["time"].is_monotonic_increasing:
        result = result.sortby("time")
    for dim in ("y", "x"):
        result = _evenly(result, dim) if dim in result.indexes else result
    return _typed(result)


def _evenly(result: xr.Dataset, dim: str) -> xr.Dataset:
    """Put back, as no data, the rows or columns that ``where(drop=True)`` took from the middle."""
    axis, is_masked = result[dim], result["change"].dtype.kind == "f"
    if axis.size < 2 or axis.dtype.kind not in "iuf":
        return result
    values, told = axis.values.astype(float), axis.attrs.get("resolution")
    gaps = np.diff(values)
    if not np.diff(np.sort(values)).all():
        raise InputError(
            f"The result has the same {dim} twice, so it is no map. Join parts that do not "
            f"overlap, or use .drop_duplicates({dim!r})."
        )
    # Two lines are always evenly spaced. So are those of a slice with a step, which is no gap.
    if np.ptp(gaps) < abs(gaps).min() / 2 and not (axis.size == 2 and is_masked and told):
        return result
    for step in filter(None, (told, gaps[abs(gaps).argmin()])):
        places = (values - values[0]) / step
        if abs(places - places.round()).max() < 0.1:
            index = (places - places.min()).round().astype(int)
            whole = values[index.argmin()] + step * np.arange(index.max() + 1)
            whole[index] = values
            return result.reindex({dim: whole}).assign_coords({dim: (dim, whole, axis.attrs)})
    return result


def _typed(result: xr.Dataset) -> xr.Dataset:
    """A result with its own types again, after ``where`` made floats of them. NaN is not valid."""
    change = result["change"]
    if change.dtype == bool and "valid" in result and result["valid"].dtype == bool:
        return result
    valid = change.notnull() & (result.get("valid", xr.DataArray(1)).fillna(0).astype(float) > 0)
    types = {name: described(array).get("label_type", "time") for name, array in result.items()}
    layers = {n: result[n].fillna(0).astype(kind) for n, kind in types.items() if kind != "time"}
    layers |= {"valid": valid, "change": valid & (change.fillna(0).astype(float) > 0)}
    like = {
        n: result.get(n, v).transpose(*v.dims, missing_dims="ignore") for n, v in layers.items()
    }
    return result.assign({name: like[name].copy(data=v.data) for name, v in layers.items()})


def _dated(result: xr.Dataset) -> xr.Dataset:
    """`xarray.concat` keeps the record of the first map, whose dates are not those of the rest."""
    labels: list[Any] = [result[n] for n in _DATE_LABELS if n in result.coords]
    labels = [label.values for label in labels if not label.ndim and label.dtype.kind == "M"]
    if not labels or "change_time" in result:
        return result
    fit, date = fit_of(result), np.datetime_as_string(labels[0], "s")
    if not fit.after or date[:10] in [str(known)[:10] for known in (*fit.before, *fit.after)]:
        return result
    record = json.loads(result.attrs["sarcd"])
    record["fitted"] |= {"before": [], "after": [str(date)]}
    return result.assign_attrs(sarcd=json.dumps(record))
