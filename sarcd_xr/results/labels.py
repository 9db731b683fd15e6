"""Arrays become a result."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.results.conventions import conventional
from sarcd_xr.results.record import write_record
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
