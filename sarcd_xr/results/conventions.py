"""What the CF conventions, and so GDAL and netCDF4, expect of a result."""

import numpy as np
import xarray as xr

from sarcd_xr.geo.georef import GRID_MAPPING, exported_coords

#: xarray writes NaT for dates that are coarser than the units they are stored in.
_UNITS = {"s": "seconds", "ms": "milliseconds"}


def conventional(result: xr.Dataset) -> xr.Dataset:
    """The result with attributes and encodings that are true of it now, also after a crop."""
    result = result.copy()
    images = [name for name in result.data_vars if {"y", "x"} <= set(result.variables[name].dims)]
    if images:
        result = result.assign_coords(exported_coords(result, result[images[0]]))
    for name, variable in result.variables.items():
        if "flag_values" in variable.attrs and variable.dtype.kind in "iuf":
            variable.attrs["flag_values"] = np.array(variable.attrs["flag_values"], variable.dtype)
        if variable.dtype.kind == "M" and name in result.data_vars:
            variable.encoding.pop("missing_value", None)
            # Floats hold every microsecond up to 2255, and NaN is no date to any reader.
            units = _UNITS.get(np.datetime_data(variable.dtype)[0], "microseconds")
            variable.encoding |= {"units": f"{units} since 1970-01-01", "dtype": "float64"}
        elif variable.dtype.kind == "M" and name == "time":
            variable.attrs = {"standard_name": "time", **variable.attrs}
        is_image = name in result.data_vars and {"y", "x"} <= set(variable.dims)
        if is_image and GRID_MAPPING in result.coords:
            variable.attrs.pop("grid_mapping", None)
            variable.encoding["grid_mapping"] = GRID_MAPPING
    return result
