"""Which viewing geometry each date has, from coordinates, file names or the time of day."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_TRACKS = (
    "orbit",
    "relative_orbit",
    "sat:relative_orbit",
    "sat_relative_orbit",
    "relativeorbitnumber_start",
    "relative_orbit_number",
    "track",
    "track_number",
)
_DIRECTIONS = (
    "orbit_state",
    "sat:orbit_state",
    "sat_orbit_state",
    "orbit_direction",
    "orbitproperties_pass",
    "flight_direction",
    "pass_direction",
    "pass",
)
#: No satellite repeats after more orbits, so a larger number counts orbits since launch.
_MOST_TRACKS = 1000
#: Over one place, Sentinel-1 flies a track at one time of day, and its neighbour 8 minutes off.
_SAME_TRACK_SECONDS = 240
_REPEAT_DAYS = 6


def _text(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, int | float | np.number):
        return str(int(value)) if value < _MOST_TRACKS else ""
    return value.decode() if isinstance(value, bytes) else str(value)


def told_orbits(image: xr.DataArray) -> list[str]:
    """Each date's orbit as the coordinates give it, or an empty text."""
    found = {str(n).lower(): c for n, c in image.coords.items() if c.dims in ((), ("time",))}
    columns = []
    for names in (_DIRECTIONS, _TRACKS):
        values = next((found[name].values for name in names if name in found), None)
        columns.append([_text(v) for v in np.broadcast_to(values, image.sizes["time"])])  # type: ignore[arg-type]
    return [
        track if track[:1].isalpha() else direction[:1].upper() + track
        for direction, track in zip(*columns, strict=True)
    ]


def _clock_groups(times: np.ndarray) -> list[np.ndarray]:
    seconds = times.astype("datetime64[s]").astype(np.int64) % 86400
    order = np.argsort(seconds, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(seconds[order]) > _SAME_TRACK_SECONDS) + 1)
    if len(groups) > 1 and seconds.min() + 86400 - seconds.max() <= _SAME_TRACK_SECONDS:
        groups = [np.concatenate([groups[0], groups[-1]]), *groups[1:-1]]
    joined: list[np.ndarray] = []
    for group in groups:
        same = [n for n, g in enumerate(joined) if _only_clock_moved(times[g[0]], times[group[0]])]
        if same:
            joined[same[0]] = np.concatenate([joined[same[0]], group])
        else:
            joined.append(group)
    return joined


def _only_clock_moved(first: np.datetime64, second: np.datetime64) -> bool:
    """Whether two times are one track's, given in a local time that has daylight saving."""
    cycle = _REPEAT_DAYS * 86400
    apart = abs((second - first) / np.timedelta64(1, "s"))
    cycles = round(apart / cycle)
    return bool(cycles and abs(abs(apart - cycles * cycle) - 3600) < 60)


def _repeats_like_sentinel_1(times: np.ndarray, groups: Sequence[np.ndarray]) -> bool:
    steps = np.concatenate([np.diff(np.sort(times[group])) for group in groups])
    days = np.round(steps / np.timedelta64(1, "D"))
    return bool(len(steps) >= len(groups) and np.mean(days % _REPEAT_DAYS == 0) > 0.8)


def keeps_the_clock(times: np.ndarray) -> bool:
    """Whether these passes come back at their own times of day, as Sentinel-1's do."""
    has_clock = (times != times.astype("datetime64[D]")).all()
    return bool(has_clock) and _repeats_like_sentinel_1(times, _clock_groups(times))


def is_one_track(first: np.datetime64, second: np.datetime64) -> bool:
    return len(_clock_groups(np.array([first, second]))) == 1


def orbit_coordinate(
    times: np.ndarray, told: Sequence[str], sentinel_1: bool = False
) -> dict[str, Any]:
    """The ``orbit`` coordinate, if anything tells it.

    Dates with no track number are told apart by their time of day, if they are Sentinel-1's.
    """
    labels = np.array(told, object)
    for label in set(told):
        members = np.flatnonzero(np.array(told) == label)
        if times.dtype.kind != "M" or any(map(str.isdigit, label)):
            continue
        if (times[members] == times[members].astype("datetime64[D]")).any():
            continue
        groups = _clock_groups(times[members])
        if len(groups) > 1 and (sentinel_1 or _repeats_like_sentinel_1(times[members], groups)):
            for group in groups:
                clock = str(times[members[group[0]]].astype("datetime64[m]"))[-5:]
                labels[members[group]] = f"{label} {clock}".strip()
    known = set(labels) - {""}
    if known:
        labels[labels == ""] = next(iter(known)) if len(known) == 1 else "unknown"
    return {"orbit": ("time", labels)} if known else {}
