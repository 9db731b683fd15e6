"""The result format: its variables, and the record of how it was made."""

import json
from collections.abc import Mapping
from datetime import date
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr._version import __version__
from sarcd_xr.errors import InputError
from sarcd_xr.geo.georef import GRID_MAPPING

FORMAT_VERSION = 1
KINDS = ("none", "constant", "appears", "disappears", "several_changes")

#: What rioxarray puts outside a clip. Without it, that is NaN cast to True.
_OUTSIDE = {"fill_value": 0}
_LABELS = {"kind": "uint8", "n_changes": "int16", "segment": "int64", "certified": "bool"}
_ATTRIBUTES: dict[str, dict[str, Any]] = {
    "change": {"long_name": "change detected", **_OUTSIDE},
    "score": {"long_name": "evidence of change; larger means more", "units": "1"},
    "valid": {"long_name": "enough data to decide", **_OUTSIDE},
    "background": {"long_name": "background intensity", "units": "1"},
    "scatterers": {"long_name": "scatterer intensity above the background", "units": "1"},
    "kind": {
        "long_name": "behaviour of the scatterer",
        "flag_values": list(range(len(KINDS))),
        "flag_meanings": " ".join(KINDS),
        **_OUTSIDE,
    },
    "change_time": {"long_name": "first date of the new state"},
    "last_change_time": {"long_name": "first date of the last new state"},
    "n_changes": {"long_name": "number of changes", "units": "1", **_OUTSIDE},
    "change_db": {"long_name": "backscatter after minus before", "units": "dB"},
    "before": {"long_name": "image before: intensity, or the mean of optical bands"},
    "after": {"long_name": "image after: intensity, or the mean of optical bands"},
    "segment": {"long_name": "object label, unique over the scene; 0 for no data", **_OUTSIDE},
    "certified": {"long_name": "background proved equal to the whole-image optimum", **_OUTSIDE},
}


def _plain(value: Any) -> Any:
    """``value`` in the types of strict JSON."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, xr.DataArray | xr.Dataset) and value.sizes:
        return "<array>"
    if isinstance(value, np.ndarray | xr.DataArray):
        array = np.asarray(value)
        return [_plain(item) for item in array] if array.ndim else _plain(array[()])
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, slice):
        return {"start": _plain(value.start), "stop": _plain(value.stop)}
    if isinstance(value, np.datetime64 | date):
        return str(value)
    if isinstance(value, PathLike):
        return Path(value).name
    if isinstance(value, np.generic):
        return _plain(value.item())
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    return value if value is None or isinstance(value, str | int | float) else "<object>"


def write_record(result: xr.Dataset, **entries: Any) -> None:
    """Add to ``attrs["sarcd"]``. It is JSON text, which every file format can hold."""
    record = json.loads(result.attrs.get("sarcd", "{}"))
    record |= {"version": __version__, "format_version": FORMAT_VERSION, **_plain(entries)}
    result.attrs["sarcd"] = json.dumps(record)


def read_record(result: Any, method: str | None = None) -> dict[str, Any]:
    """The method, versions, and given and fitted values of a detector's result."""
    text = getattr(result, "attrs", {}).get("sarcd")
    if isinstance(result, str | PathLike):
        raise InputError("This is a path, not a result. Open it with sarcd_xr.open_result first.")
    if text is None:
        raise InputError(
            "This is not a detector's result: it has no attrs['sarcd']. Pass what a detector or "
            "sarcd_xr.open_result returned."
        )
    record: dict[str, Any] = json.loads(text)
    if method is not None and record["method"] != method:
        raise InputError(
            f"This result comes from {record['method']}, and {method} needs one of its own."
        )
    return record


def label_result(
    arrays: Mapping[str, Any], stack: xr.Dataset | xr.DataArray, fitted: Mapping[str, Any]
) -> xr.Dataset:
    """Put a detector's arrays on the grid and CRS of its input."""
    encoding = {"grid_mapping": GRID_MAPPING} if GRID_MAPPING in stack.coords else {}
    variables = {
        name: xr.Variable(("time", "y", "x")[-array.ndim :], array, _ATTRIBUTES[name], encoding)
        for name, array in arrays.items()
    }
    dims = {dim for variable in variables.values() for dim in variable.dims}
    coords = {name: c.variable for name, c in stack.coords.items() if set(c.dims) <= dims}
    result = xr.Dataset(variables, coords, {"Conventions": "CF-1.10"})
    extent = {dim: stack[dim].values[[0, -1]] for dim in stack.dims if dim in stack.coords}
    write_record(result, fitted=fitted, extent=extent)
    return result


def unmasked(result: xr.Dataset) -> xr.Dataset:
    """A result with its own types again, after ``where`` made floats of them. NaN is not valid."""
    if "change" not in result:
        return result
    change = result["change"]
    if change.dtype == bool and "valid" in result and result["valid"].dtype == bool:
        return result
    valid = change.notnull() & (result.get("valid", 1) > 0)
    layers = {"valid": valid, "change": valid & (change > 0)}
    layers |= {n: result[n].fillna(0).astype(kind) for n, kind in _LABELS.items() if n in result}
    return result.assign({n: result.get(n, v).copy(data=v.data) for n, v in layers.items()})
