"""Arrays become a result, and a result that was masked gets its types back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.geo.georef import GRID_MAPPING
from sarcd_xr.results.record import write_record
from sarcd_xr.results.released import described
from sarcd_xr.results.variables import Variable


def labelled(
    arrays: Mapping[str, Any], variables: Mapping[str, Variable], stack: xr.Dataset | xr.DataArray
) -> xr.Dataset:
    """Put a detector's arrays on the grid and CRS of its input."""
    encoding = {"grid_mapping": GRID_MAPPING} if GRID_MAPPING in stack.coords else {}
    layers = {}
    for name, array in arrays.items():
        axes = (variables[name].axis or "time", "y", "x")[-array.ndim :]
        layers[name] = xr.Variable(axes, array, variables[name].attrs, encoding)
    dims = {dim for layer in layers.values() for dim in layer.dims}
    coords = {name: c.variable for name, c in stack.coords.items() if set(c.dims) <= dims}
    result = xr.Dataset(layers, coords, {"Conventions": "CF-1.10"})
    extent = {dim: stack[dim].values[[0, -1]] for dim in stack.dims if dim in stack.coords}
    write_record(result, extent=extent)
    return result


def with_missing(times: np.ndarray) -> np.ndarray:
    """Time labels followed by a missing one."""
    if times.dtype.kind in "Mm":
        return np.append(times, np.array("NaT", times.dtype))
    return np.append(times.astype(float), np.nan)


def unmasked(result: xr.Dataset) -> xr.Dataset:
    """A result with its own types again, after ``where`` made floats of them. NaN is not valid."""
    if "change" not in result:
        return result
    change = result["change"]
    if change.dtype == bool and "valid" in result and result["valid"].dtype == bool:
        return result
    valid = change.notnull() & (result.get("valid", 1) > 0)
    types = {name: described(array).get("label_type", "time") for name, array in result.items()}
    layers = {n: result[n].fillna(0).astype(kind) for n, kind in types.items() if kind != "time"}
    layers |= {"valid": valid, "change": valid & (change > 0)}
    return result.assign({n: result.get(n, v).copy(data=v.data) for n, v in layers.items()})
