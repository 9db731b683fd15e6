"""Which viewing geometry each date has, from coordinates, file names or the time of day."""

import re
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
_REPEAT_DAYS, _MOST_PHASES = 6, 4
#: From then on, two of its satellites could fly one track a day apart.
_STAGGERED = np.datetime64("2026-04-01")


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
        track if track[:1].isalpha() else spelt(direction[:1].upper() + track)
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


def _is_a_satellites(times: np.ndarray, groups: Sequence[np.ndarray]) -> bool:
    """Whether these can be passes: a few times of day, each of which comes back after days."""
    steps = np.concatenate([np.diff(np.sort(times[group])) for group in groups])
    if not steps.size:
        return len(times) == 2 and abs(times[1] - times[0]) > np.timedelta64(6, "h")
    return len(groups) <= max(2, len(times) // 2 + 1) and steps.mean() >= np.timedelta64(3, "D")


def _has_clock(times: np.ndarray) -> bool:
    return times.dtype.kind == "M" and bool((times != times.astype("datetime64[D]")).all())


def keeps_the_clock(times: np.ndarray) -> bool:
    """Whether these passes come back at their own times of day, as a satellite's do."""
    return _has_clock(times) and _is_a_satellites(times, _clock_groups(times))


def is_one_track(first: np.datetime64, second: np.datetime64) -> bool:
    return len(_clock_groups(np.array([first, second]))) == 1


def spelt(label: str) -> str:
    """A label in its one spelling, such as ``A035``, and without what the time of day added."""
    label = re.sub(r"\s*\d\d:\d\d$|^unknown$", "", label)
    if told := re.fullmatch(r"(?i)(?:([AD])(?:E?SC(?:ENDING)?|ES)?|T)?[ _]?(\d{1,3})?", label):
        return (told[1] or "").upper() + (told[2] or "").zfill(3 if told[2] else 0)
    return label


def agree(one: str, other: str) -> bool:
    """Whether two `spelt` labels can be of one track, as ``A``, ``035`` and ``A035`` can."""
    ours, theirs = (re.fullmatch(r"([AD]?)(\d*)", label) for label in (one, other))
    if not (ours and theirs):
        return one == other or not (one and other)
    return all(a == b or not (a and b) for a, b in zip(ours.groups(), theirs.groups(), strict=True))


def has_track(label: str) -> bool:
    return label not in ("", "A", "D")


def orbit_coordinate(
    times: np.ndarray, told: Sequence[str], sentinel_1: bool = False
) -> dict[str, Any]:
    """The ``orbit`` coordinate, if anything tells it. A label wins, and then the time of day."""
    labels = np.array([spelt(label) for label in told], object)
    by_clock = (sentinel_1 or any(":" in label for label in told)) and _has_clock(times)
    for label in sorted(set(labels), key=len, reverse=True):
        members = np.flatnonzero(labels == label)
        fuller = sorted(
            {n for n in labels if len(spelt(n)) > len(label) and agree(spelt(n), label)}
        )
        if has_track(label) or not (by_clock or keeps_the_clock(times)):
            if len(fuller) == 1:
                labels[members] = fuller[0]
            continue
        groups = _clock_groups(times[members])
        for group in (members[group] for group in groups):
            first = times[group[0]]
            same = [n for n in fuller if is_one_track(times[labels == n][0], first)]
            if same or fuller or len(groups) > 1:
                clock = str(first.astype("datetime64[m]"))[-5:]
                labels[group] = same[0] if same else f"{label} {clock}".strip()
    if not any(labels):
        return {}
    for label in filter(has_track, set(labels)):  # a user's own spelling stays, if it is one
        own = set(np.array(told, object)[labels == label]) - {""}
        if len(own) == 1 and spelt(min(own)) == label:
            labels[labels == label] = own.pop()
    return {"orbit": ("time", np.where(labels == "", "unknown", labels))}


def mixed_tracks(times: np.ndarray, orbits: np.ndarray, used: Any = True) -> str:
    """A warning if dates with no time of day are Sentinel-1's, but cannot be of one track.

    There is none if those that are ``used`` can be.
    """
    if times.dtype.kind != "M":
        return ""
    for orbit in np.unique(orbits):
        own, chosen = np.sort(times[orbits == orbit]), times[(orbits == orbit) & used]
        if len(set(chosen.astype("datetime64[D]").astype(int) % _REPEAT_DAYS)) < 2:
            continue
        days = own.astype("datetime64[D]")
        steps, phases = np.diff(days).astype(int), set(days.astype(int) % _REPEAT_DAYS)
        if (own != days).any() or len(phases) < 2 or steps.min() >= 2 * _REPEAT_DAYS:
            continue
        is_regular = len(set(steps)) == 1 and (len(steps) > 1 or steps[0] not in (5, 7))
        is_staggered = len(phases) == 2 and max(phases) - min(phases) in (1, 5)
        for phase in phases if is_staggered and days[-1] >= _STAGGERED else ():
            is_regular |= (days[days.astype(int) % _REPEAT_DAYS == phase] >= _STAGGERED).all()
        if not is_regular and len(phases) <= min(_MOST_PHASES, max(2, len(days) // 2)):
            first = np.flatnonzero(steps % _REPEAT_DAYS)[0]
            return (
                f"{days[first]} and {days[first + 1]} are {steps[first]} days apart, which one "
                "orbit of Sentinel-1 cannot be, and a change of viewing angle looks like change. "
                "Label the orbits with .assign_coords(orbit=('time', labels)), or give each date "
                "its time of day."
            )
    return ""
