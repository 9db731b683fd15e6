"""The record of how a result was made: JSON text in ``attrs["sarcd"]``."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import is_dataclass
from datetime import date
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr._version import __version__
from sarcd_xr.errors import InputError
from sarcd_xr.results.released import upgraded

FORMAT_VERSION = 1
_SUCCEEDS = "sarcd_succeeds"
#: The type of each entry of a record.
_ENTRIES: dict[str, type] = {
    "version": str,
    "format_version": int,
    "method": str,
    "fit_version": int,
}
_ENTRIES |= {"given": dict, "fitted": dict, "extent": dict, "data": dict, "implied": list}


def plain(value: Any) -> Any:
    """``value`` in the types of strict JSON."""
    if type(value) in (str, int) or (type(value) is float and value - value == 0):
        return value
    if type(value) in (list, tuple):
        return [plain(item) for item in value]
    if is_dataclass(value) and not callable(value):
        return plain(vars(value))
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, xr.Dataset) or (isinstance(value, xr.DataArray) and value.ndim > 1):
        return "<array>"
    if isinstance(value, np.ndarray | xr.DataArray):
        array = np.asarray(value)
        return [plain(item) for item in array] if array.ndim else plain(array[()])
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, slice):
        return {"start": plain(value.start), "stop": plain(value.stop)}
    if isinstance(value, np.datetime64 | date):
        return str(value)
    if isinstance(value, PathLike):
        return Path(value).name
    if isinstance(value, np.generic):
        return plain(value.item())
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    return value if value is None or isinstance(value, str | int | float) else "<object>"


def write_record(result: xr.Dataset | xr.DataArray, **entries: Any) -> None:
    """Add to the record. It is text, which every file format can hold."""
    record = json.loads(result.attrs.get("sarcd", "{}"))
    record |= {"version": __version__, "format_version": FORMAT_VERSION, **plain(entries)}
    result.attrs["sarcd"] = json.dumps(record)


def _parsed(text: Any) -> dict[str, Any]:
    try:
        record = json.loads(text)
        if record.get("format_version", 1) > FORMAT_VERSION:
            raise InputError(
                f"This result's record has format version {record['format_version']}, and this "
                f"release knows up to {FORMAT_VERSION}. Upgrade sarcd-xr."
            )
        # A record has no method until its detector returns.
        needed = set(record) | ({"given"} if "method" in record else set())
        for name in sorted(needed & _ENTRIES.keys()):
            if not isinstance(record[name], _ENTRIES[name]):
                raise TypeError(f"{name} is no {_ENTRIES[name].__name__}")
        if any(not isinstance(s, list) or len(s) != 2 for s in record.get("extent", {}).values()):
            raise TypeError("extent holds no pairs")
        record = upgraded(record)
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError, RecursionError) as error:
        raise InputError(
            f"The record in this result's attrs['sarcd'] is damaged ({error!r}). Use the result as "
            "it was written, or run the detector again."
        ) from error
    return {"method": "an unknown method", "version": "unknown", "given": {}, **record}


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
    record = _parsed(text)
    if method is not None and record["method"] != method:
        raise InputError(
            f"This result comes from {record['method']}, and {method} needs one of its own."
        )
    return record


def succeed(result: xr.Dataset, earlier: xr.Dataset) -> None:
    """Note that a result carries an earlier one on, and so may take its place in a store."""
    # A state that was never stored passes on the one that was.
    chain = (*earlier.encoding.get(_SUCCEEDS, ()), _digest(earlier))
    result.encoding[_SUCCEEDS] = chain


def succeeds(result: xr.Dataset, stored: xr.Dataset) -> bool:
    return _digest(stored) in result.encoding.get(_SUCCEEDS, ())


def _digest(result: xr.Dataset) -> str:
    return hashlib.sha256(str(result.attrs.get("sarcd")).encode()).hexdigest()
