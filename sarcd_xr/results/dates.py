"""The dates by which tables of a result are cut."""

from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sarcd_xr.errors import InputError
from sarcd_xr.results.fit import Fit
from sarcd_xr.results.record import read_record


def fit_of(result: xr.Dataset) -> Fit:
    return Fit.of(result) if "sarcd" in result.attrs else Fit()


def as_label(labels: Any, pick: Any) -> Any:
    """One of some recorded dates, or None."""
    label = pick(labels) if labels else None
    try:
        return np.datetime64(label) if isinstance(label, str) and "-" in label else label
    except ValueError:
        return label


def watched(result: xr.Dataset) -> list[Any]:
    """The first and the last date on which a change could be seen, as far as the record tells."""
    if after := fit_of(result).after:
        return [as_label(after, min), as_label(after, max if "change_time" in result else min)]
    record = read_record(result) if "sarcd" in result.attrs else {}
    dates, start = record.get("extent", {}).get("time", ()), record.get("fitted", {}).get("start")
    return [as_label([start] if start else dates, min), as_label(dates, max)]


def as_moment(moment: Any, kind: str) -> Any:
    """A user's date, to compare with an array of that NumPy kind; None if it cannot be."""
    value = moment.values[()] if isinstance(moment, xr.DataArray) else moment
    try:
        if kind == "M" and not isinstance(value, Real):
            value = pd.to_datetime(value, utc=True).tz_localize(None).to_datetime64()
        elif kind in "iuf":
            value = float(value)
        elif isinstance(value, Real):
            return None
        return None if np.ndim(value) or pd.isna(value) else value
    except (TypeError, ValueError, AttributeError):
        return None


def later(dates: Any, moment: Any) -> Any:
    """Which dates of an array lie after the moment that was given as ``since=``."""
    kind = dates.dtype.kind
    with suppress(TypeError):
        if kind in "Mmiuf" and (value := as_moment(moment, kind)) is not None:
            return dates > value
    cause = "is not one date, such as '2024-01-31'"
    cause = cause if kind == "M" else "cannot be used, as this result has no dates"
    raise InputError(f"since={moment!r} {cause}. Correct it, or leave it out.")
