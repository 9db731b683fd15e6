"""Which dates are history, which are new, and to which orbit each belongs."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import xarray as xr

from sarcd_xr.detectors.common import base
from sarcd_xr.detectors.common.fitting import Fitting
from sarcd_xr.detectors.common.orbits import dates_at, labels_of, same_passes, select_orbit
from sarcd_xr.detectors.monitor import MonitorFit, Orbit
from sarcd_xr.errors import EmptySelectionError, InputError, warn
from sarcd_xr.geo.georef import placement
from sarcd_xr.geo.selection import parse_times
from sarcd_xr.io.clean import orbits
from sarcd_xr.io.clean.limits import check_size
from sarcd_xr.io.clean.names import POLARISATIONS, UNKNOWN_POLARISATION
from sarcd_xr.io.clean.normalize import assemble
from sarcd_xr.io.ingest.grid import offset_in
from sarcd_xr.io.read.crop import AREA, window_of
from sarcd_xr.io.store.ledger import LATE
from sarcd_xr.results.record import read_record
from sarcd_xr.tiling.sources import placed

_LEAST_HISTORY, _GOOD_HISTORY = 2, 6
#: A local time may be this far ahead of UTC.
_ZONES = np.timedelta64(1, "D")


def moments(labels: Any) -> np.ndarray:
    """The times that these labels of a fit stand for. Images with no date have numbers."""
    return np.array(labels, "datetime64[s]" if "T" in labels[0] else float)


def _moment(start: Any, is_dated: bool) -> str:
    start = start.values[()] if isinstance(start, xr.DataArray) else start
    if is_dated:
        return labels_of(parse_times([start], "start"))[0]
    if not isinstance(start, int | float | np.integer | np.floating):
        raise InputError(f"start={start!r} needs dates, and these have none. Give them in times=.")
    return str(float(start))


def _only(stack: xr.Dataset, kept: np.ndarray) -> xr.Dataset:
    index = np.flatnonzero(kept)
    return cast(xr.Dataset, dates_at(stack, index) if index.size else stack.isel(time=index))


def until_now(stack: xr.Dataset) -> xr.Dataset:
    """Without the dates in the future, after which every true date would come too late."""
    times = stack["time"].values
    if times.dtype.kind != "M" or not (wrong := times > np.datetime64("now") + _ZONES).any():
        return stack
    warn(f"{labels_of(times[wrong])[0]} lies in the future, and is left out. Correct its date.")
    return _only(stack, ~wrong)


def after(stack: xr.Dataset, last: np.datetime64) -> xr.Dataset | None:
    """The dates after a state's last, if there are any."""
    kept = stack["time"].values > last
    return _only(stack, kept) if kept.any() else None


def options_of(state: xr.Dataset) -> dict[str, Any]:
    """What makes a state again, but for its mask."""
    fit, given = MonitorFit.of(state), read_record(state)["given"]
    names = ("direction", "pool", "min_db", "normalize", "orbit", "var")
    start = fit.start if "T" in fit.start else float(fit.start)
    return {name: given.get(name) for name in names} | {"start": start, "area": _area(fit)}


def _area(fit: MonitorFit) -> Any:
    if not fit.area:
        return None
    import shapely

    from sarcd_xr.geo.area import Area

    return Area(shapely.from_wkb(np.array(fit.area[:-1], object)), fit.area[-1])


def opening(fitting: Fitting[MonitorFit], stack: xr.Dataset, source: Any) -> MonitorFit:
    """The fit before any date. The ``source`` of the stack may tell the area that it was cut to."""
    times, start = stack["time"].values, fitting.given["start"]
    if not times.size:
        raise InputError("All the dates lie in the future. Correct them, or give them in times=.")
    is_dated = times.dtype.kind == "M"
    first = fitting.value(
        "start",
        lambda: _moment(times[len(times) // 2], is_dated),
        None if start is None else _moment(start, is_dated),
    )
    # A start that was lent must suit these images too.
    first = _moment(moments([first])[0], is_dated)
    history = times[moments(labels_of(times)) < moments([first])]
    if len(history) < _GOOD_HISTORY:
        problem = f"monitor has {len(history)} date(s) before start={first} to learn from"
        if len(history) < _LEAST_HISTORY:
            raise InputError(f"{problem}. Add earlier images or start later; ten or more are best.")
        warn(f"{problem}, so weak changes will be missed. Ten or more are best.")
    labels = stack["orbit"].values[: len(history)] if "orbit" in stack.coords else ()
    by_clock = orbits.keeps_the_clock(history) or any(":" in label for label in labels)
    return MonitorFit(start=first, by_clock=by_clock, area=source.encoding.get(AREA, ()))


def _orbit_number(known: list[Orbit], told: str, label: str, by_clock: bool) -> int | None:
    alike = [n for n, orbit in enumerate(known) if orbits.spelt(orbit.told) == told]
    # One source may tell more of the orbit than another.
    alike = alike or [n for n, o in enumerate(known) if orbits.agree(orbits.spelt(o.told), told)]
    if by_clock and not (alike and all(map(orbits.has_track, (told, known[alike[0]].told)))):
        alike = [n for n in alike if orbits.is_one_track(*moments([known[n].first, label]))]
    return alike[0] if len(alike) == 1 else None


def extended(fit: MonitorFit, stack: xr.Dataset) -> MonitorFit:
    """The fit with the stack's dates, orbits and polarisations added."""
    labels, known, numbers = labels_of(stack["time"].values), list(fit.orbits), []
    check_size("The series", (), len(fit.dates) + len(labels))
    names = stack["orbit"].values if "orbit" in stack.coords else [""] * len(labels)
    for label, name in zip(labels, names, strict=True):
        told = orbits.spelt(str(name))
        number = _orbit_number(known, told, label, fit.by_clock)
        if number is None:
            number, known = len(known), [*known, Orbit(told, label)]
        numbers.append(number)
    own = base.polarisations(stack) if len(stack) == 1 or {"vv", "hh"} & set(stack) else list(stack)
    order = ("vv", "hh", *POLARISATIONS, *fit.var, *own)
    return replace(
        fit, dates=(*fit.dates, *labels), orbit_of=(*fit.orbit_of, *numbers), orbits=tuple(known),
        var=tuple(sorted(map(str, {*fit.var, *own}), key=order.index)),
    )  # fmt: skip


def warn_of_new_orbits(fit: MonitorFit, earlier: MonitorFit) -> None:
    for orbit in fit.orbits[len(earlier.orbits) :]:
        if moments([orbit.first]) >= moments([fit.start]):
            warn(f"{orbit.first} is the first date of its orbit, so it can only set the levels.")


def newer(
    stack: xr.Dataset, state: xr.Dataset, fit: MonitorFit, start: Any, orbit: Any
) -> xr.Dataset:
    """The dates that the state lacks, on its grid and in its area."""
    if not stack.sizes["time"]:
        return stack
    try:
        stack = select_orbit(stack, orbit if "orbit" in stack.coords else None, required=False)
    except EmptySelectionError:
        return stack.isel(time=slice(0))
    times, is_dated = stack["time"].values, "T" in fit.start
    if is_dated != (times.dtype.kind == "M"):
        raise InputError("Only one of the state and these images has dates. Give them in times=.")
    if start is not None and _moment(start, is_dated) != fit.start:
        raise InputError(
            f"The state monitors from {fit.start}, not from start={start!r}. Leave out start=, or "
            "begin a new state."
        )
    labels = labels_of(times)
    unseen = np.array(same_passes(labels, fit.dates)) < 0
    late = unseen & (moments(labels) < moments(fit.dates[-1:]))
    if late.any():
        warn(
            f"{late.sum()} date(s), such as {labels[late.argmax()]}, are older than the state's "
            f"last, {fit.dates[-1]}, {LATE}"
        )
    if not (fresh := np.flatnonzero(unseen & ~late)).size:
        return stack.isel(time=slice(0))
    stack = dates_at(stack, fresh)
    if len(stack) == len(fit.var) == 1 and UNKNOWN_POLARISATION in (*stack, *fit.var):
        stack = stack.rename({next(iter(stack)): fit.var[0]})
    corner, shape = offset_in(stack, state, True, "the state"), state["status"].shape
    own = stack.sizes["y"], stack.sizes["x"]
    spans = zip(corner, own, shape, strict=True)
    if not fit.area and any(at < 0 or at + n > limit for at, n, limit in spans):
        warn("The new images reach beyond the state's grid, and only the part inside is monitored.")
    coords = {str(n): c.variable for n, c in state.coords.items() if set(c.dims) <= {"y", "x"}}
    coords |= {str(n): c.variable for n, c in stack.coords.items() if c.dims == ("time",)}
    stack = assemble(
        {str(n): placed(v.data, (0, *corner), (len(v), *shape)) for n, v in stack.items()},
        {str(n): fit.unit or v.attrs["source_unit"] for n, v in stack.items()},
        coords,
    )
    if (area := _area(fit)) is None:
        return stack
    outline, dates = area.on(*placement(state, state["status"])), np.arange(len(fresh))
    return window_of(stack, dates, slice(0, shape[0]), slice(0, shape[1]), outline)
