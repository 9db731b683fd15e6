"""Export a result as NetCDF-4, a chunk at a time."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.errors import InputError
from sarcd_xr.io.store.layout import require_storable_names, storable
from sarcd_xr.results.conventions import conventional

_TILE = 256
#: What is kept of an encoding. The rest describes the file that the data came from.
_KEPT = ("grid_mapping", "_FillValue")


def check_netcdf(result: xr.Dataset) -> None:
    """Raise if NetCDF cannot hold the result. Computes nothing."""
    require_storable_names(result)
    if not result.data_vars or not all(result.sizes.values()):
        raise InputError(f"Nothing to write: {dict(result.sizes)} is empty. Check your selection.")
    for name, array in result.items():
        if array.dtype.kind == "c":
            raise InputError(f"{name!r} is complex, which NetCDF lacks. Write .zarr or .tif.")


def write_netcdf(result: xr.Dataset, path: Path) -> None:
    """Write a stored or in-memory result to a local file."""
    result = result.transpose(..., "y", "x", missing_dims="ignore").copy()
    result.attrs, result.encoding = _attributes(result.attrs), {}
    for variable in result.variables.values():
        variable.attrs = _attributes(variable.attrs)
        variable.encoding = {k: v for k, v in variable.encoding.items() if k in _KEPT}
        if variable.dims[-2:] == ("y", "x"):
            tile = (min(size, _TILE) for size in variable.shape[-2:])
            chunks = (*(1,) * (variable.ndim - 2), *tile)
            variable.encoding |= {"chunksizes": chunks, "zlib": True, "complevel": 1}
    # The file is on this machine, where a cluster's workers may not see it.
    conventional(result).to_netcdf(path, engine="h5netcdf", compute=False).compute(scheduler="sync")


def _attributes(attrs: dict[Any, Any]) -> dict[str, Any]:
    """NetCDF holds text, numbers and lists of numbers. Anything else becomes text."""

    def held(value: Any) -> bool:
        items = value if isinstance(value, list) and value else [value]
        return all(type(item) in (int, float) for item in items)

    plain = {name: v if held(v) else str(v) for name, v in storable(attrs).items()}
    typed = {n: v for n, v in attrs.items() if isinstance(v, np.number) and held(v.item())}
    return plain | typed
