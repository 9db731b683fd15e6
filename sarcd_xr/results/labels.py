"""Arrays become a result, and a result that was masked gets its types back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.errors import InputError
from sarcd_xr.results.conventions import conventional
from sarcd_xr.results.record import write_record
from sarcd_xr.results.released import described
from sarcd_xr.results.variables import Variable


def labelled(
    arrays: Mapping[str, Any], variables: Mapping[str, Variable], stack: xr.Dataset | xr.DataArray
) -> xr.Dataset:
    """Put a detector's arrays on the grid and CRS of its input."""
    layers = {}
    for name, array in arrays.items():
        axes = (variables[name].axis or "time", "y", "x")[-array.ndim :]
        layers[name] = xr.Variable(axes, array, variables[name].attrs)
    dims = {dim for layer in layers.values() for dim in layer.dims}
    coords = {name: c.variable for name, c in stack.coords.items() if set(c.dims) <= dims}
    result = conventional(xr.Dataset(layers, coords, {"Conventions": "CF-1.10"}))
    extent = {dim: stack[dim].values[[0, -1]] for dim in stack.dims if dim in stack.coords}
    write_record(result, extent=extent)
    return result


def with_missing(times: np.ndarray) -> np.ndarray:
    """Time labels followed by a missing one."""
    if times.dtype.kind in "Mm":
        return np.append(times, np.array("NaT", times.dtype))
    return np.append(times.astype(float), np.nan)


def one_map(result: xr.Dataset) -> xr.Dataset:
    """A result as a single (y, x) map with its own types, for what draws it."""
    dims = result["change"].dims
    if not {"y", "x"} <= set(dims):
        raise InputError(
            f"This needs a map with dimensions y and x, and the result has {dims}. Use it as the "
            "detector returned it, or draw a variable with xarray's own .plot()."
        )
    extra = [dim for dim in dims if dim not in ("y", "x")]
    if long := [dim for dim in extra if result.sizes[dim] != 1]:
        raise InputError(
            f"This result holds {result.sizes[long[0]]} maps along {long[0]!r}. Choose one with "
            f".isel({{{long[0]!r}: 0}})."
        )
    return unmasked(result.squeeze(extra).transpose(..., "y", "x"))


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
