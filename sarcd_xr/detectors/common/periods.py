"""``before=`` and ``after=``: which dates of a series to compare."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.detectors.common.base import intensity
from sarcd_xr.detectors.common.fitting import Fitting
from sarcd_xr.detectors.common.orbits import labels_of, require_one_orbit
from sarcd_xr.detectors.common.screening import has_data, why_blank
from sarcd_xr.errors import InputError, warn
from sarcd_xr.io.clean.normalize import assemble
from sarcd_xr.results.dates import as_moment
from sarcd_xr.stats.boxes import known_mean
from sarcd_xr.tiling.sources import Array, reduced, take


def date_indices(series: xr.DataArray, name: str, label: Any) -> np.ndarray:
    positions = xr.DataArray(np.arange(series.sizes["time"]), {"time": series["time"].values})
    chosen = label
    if series["time"].dtype.kind == "M" and not isinstance(label, slice | list | np.ndarray):
        # A day stands for whatever was acquired on it.
        text = str(label.values if isinstance(label, xr.DataArray) else label)
        chosen = slice(text, text) if len(text) == len("2020-01-31") else label
    try:
        found = np.atleast_1d(positions.sel(time=chosen).values)
    except (KeyError, TypeError, ValueError):
        found = np.empty(0, int)
    if not found.size:
        times = series["time"].values
        times = times.astype("datetime64[s]") if times.dtype.kind == "M" else times
        raise InputError(
            f"{name}={label!r} matches no date. The series has {times.size}, from {times[0]} to "
            f"{times[-1]}. Give one of them, or a slice."
        )
    return found


def first_from(series: xr.Dataset | xr.DataArray, name: str, moment: Any) -> int:
    """The index of the first date at or after a moment, which need not be one of the series."""
    times = series["time"].values
    with suppress(TypeError):
        if (value := as_moment(moment, times.dtype.kind)) is not None:
            return int((times < value).sum())
    raise InputError(f"{name}={moment!r} is not one date. Give it in the form of {times[0]}.")


def _blank_ends(series: xr.DataArray, orders: Sequence[range]) -> tuple[str, ...]:
    """The dates with no data that come first in each order."""

    labels = labels_of(series["time"].values)
    blank = (takewhile(lambda index: not has_data(series, [index]), order) for order in orders)
    return tuple(labels[index] for order in blank for index in order)


def _first_with_data(series: xr.DataArray, orders: Sequence[range], search: bool) -> list[int]:
    """In each order, the first date that has data, as far as a ``search`` or ``like=`` tells."""
    times, firsts = series["time"].values, []
    search = search and len(times) > 2
    blank = Fitting.current().value("blank", partial(_blank_ends, series, orders)) if search else ()
    for order in orders:
        usable = (index for index in order if labels_of(times[[index]])[0] not in blank)
        if (first := next(usable, None)) is None:
            raise InputError(
                "No pixel has data on any date. Check the area, the no-data value and unit=."
            )
        if first != order[0]:
            why = why_blank(str(series.name), times[order[:1]])
            warn(f"Date {times[order[0]]} {why}, so {times[first]} is used.")
        firsts.append(first)
    return firsts


def select_periods(
    series: xr.DataArray, before: Any, after: Any, search: bool = True
) -> tuple[list[Array], dict[str, Any]]:
    """The (time, y, x) values of both periods, and their dates as fields of a fit.

    The defaults are the first and the last date. With ``search``, which reads pixels unless
    ``like=`` is given, they pass over dates that have no data.
    """
    periods = period_dates(series, before, after, search)
    return [take(series.data, at) for at in periods], dates_of(series, periods)


def dates_of(series: xr.Dataset | xr.DataArray, periods: list[np.ndarray]) -> dict[str, Any]:
    before, after = (series["time"].values[at] for at in periods)
    return {"before": before, "after": after}


def period_means(stack: xr.Dataset, periods: list[np.ndarray]) -> xr.Dataset:
    """A clean stack reduced to two dates, the mean intensity of each period."""
    ends = stack.isel(time=[at[0] for at in periods]).assign_coords(time=[0, 1])
    dates, means = np.concatenate(periods), partial(_two_means, len(periods[0]))
    arrays = {str(n): reduced(take(series.data, dates), means, 2) for n, series in stack.items()}
    units = {name: stack[name].attrs["source_unit"] for name in arrays}
    return assemble(arrays, units, {str(n): c for n, c in ends.coords.variables.items()})


def _two_means(early: int, values: np.ndarray) -> np.ndarray:
    return np.stack([period_mean(part) for part in np.split(intensity(values), [early])])


def event_dates(series: xr.DataArray, before: Any, after: Any) -> list[np.ndarray]:
    """As `period_dates`, but by default ``before`` is every earlier date of the same orbit."""
    dates = np.arange(series.sizes["time"])
    orbits = series["orbit"].values if "orbit" in series.coords else np.zeros(len(dates))
    early = None if before is None else date_indices(series, "before", before)
    if after is not None:
        late = date_indices(series, "after", after)
    else:
        late = np.array(_first_with_data(series, [range(len(dates))[::-1]], True))
    require_one_orbit(series["time"][late])
    early = (
        dates[: late.min()] if early is None else np.setdiff1d(early, late if after is None else [])
    )
    _require_apart(series, early, late)
    if not (early := early[orbits[early] == orbits[late[0]]]).size:
        raise InputError(
            f"No date to compare with {series['time'].values[late[0]]} is from the same orbit. "
            "Open earlier images of that orbit, or choose another date with after=."
        )
    return [early, late]


def _require_apart(series: xr.DataArray, before: np.ndarray, after: np.ndarray) -> None:
    if (shared := np.intersect1d(before, after)).size:
        raise InputError(
            f"before and after both hold {series['time'].values[shared[0]]}. Give periods that do "
            "not overlap; the defaults are the first and the last date."
        )


def period_dates(
    series: xr.DataArray, before: Any, after: Any, search: bool = True
) -> list[np.ndarray]:
    """The indices of both periods."""
    dates, labels = range(series.sizes["time"]), {"before": before, "after": after}
    if before is None or after is None:
        require_one_orbit(series)
    orders = [dates] * (before is None) + [dates[::-1]] * (after is None)
    ends = iter(_first_with_data(series, orders, search))
    chosen = {
        name: np.array([next(ends)]) if label is None else date_indices(series, name, label)
        for name, label in labels.items()
    }
    _require_apart(series, *chosen.values())
    require_one_orbit(series["time"][np.concatenate(list(chosen.values()))])
    return list(chosen.values())


def period_mean(intensity: np.ndarray) -> np.ndarray:
    """The mean over the dates that each pixel has."""
    if len(intensity) == 1:
        return np.asarray(intensity[0])
    return known_mean(intensity)
