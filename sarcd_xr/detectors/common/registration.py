"""The check that a detector's images lie on each other, on the sample that its fit has read."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sarcd_xr.algorithms import registration
from sarcd_xr.algorithms.registration import Shift
from sarcd_xr.detectors.common.base import intensity
from sarcd_xr.errors import warn

#: The side of a patch, and about how many values of a series and pixels of an image are looked at.
_SIDE, _VALUES, _PIXELS = 64, 2**17, 2**18
_REACH = 32
#: The smallest shift that is told, in pixels: between radar dates, and with an optical image,
#: where relief and shadows move edges too.
_LEAST, _LEAST_MIXED = 0.7, 3.5
#: A shift must fit better than none by so many standard errors.
_GAIN = 3.0
_NAMED = 3


def check_series(
    windows: Sequence[np.ndarray], times: Sequence[Any] | np.ndarray, orbits: Any = None
) -> None:
    """Warn if dates of these radar windows (time, y, x) lie off the earlier ones of their orbit."""
    orbits = np.zeros(len(times)) if orbits is None else np.asarray(orbits)
    if len(times) < 2 or not (patches := _patches(windows, max(_VALUES // len(times), _SIDE**2))):
        return
    values = registration.stacked([intensity(patch) for patch in patches])
    features = registration.TEXTURE.features(registration.logs(values).swapaxes(0, 1)[:, :, None])
    for orbit in np.unique(orbits):
        dates = np.flatnonzero(orbits == orbit)
        off = _off(features if len(dates) == len(times) else features[dates])
        if off:
            found = {label(times[dates[n]]): shift for n, shift in off.items()}
            _warn(found, label(times[dates[0]]))


def check_periods(windows: Sequence[Sequence[np.ndarray]], dates: Mapping[str, Any]) -> None:
    """`check_series` for windows that come as the periods ``before`` and ``after``."""
    times = [*dates["before"], *dates["after"]]
    step = 1 + len(windows) * len(times) // 256
    check_series([np.concatenate(pair[:2]) for pair in windows[::step]], times)


def check_images(
    windows: Sequence[Sequence[np.ndarray]],
    sensors: Sequence[str],
    dates: Mapping[str, Any] | None = None,
) -> None:
    """Warn if an image lies off the first. Each window holds one (band, y, x) array per sensor."""
    names = [f"image {n + 1}" for n in range(len(sensors))]
    if dates and len(dates.get("after", ())):
        names = [label(dates[period][0]) for period in ("before", "after")]
    found, bands = {}, len(windows[0][0])
    for n in range(1, len(sensors)):
        if not (patches := _patches([np.concatenate([w[0], w[n]]) for w in windows], _PIXELS, 128)):
            return
        first, other = np.split(registration.stacked(patches), [bands], axis=1)
        is_radar = sensors[0] == sensors[n] == "sar"
        measure = registration.TEXTURE if is_radar else registration.EDGES
        shift = registration.pair_shift(first, other, _REACH, [measure])
        if _is_off(shift, _LEAST if is_radar else _LEAST_MIXED):
            found[names[n]] = shift
    if found:
        _warn(found, names[0])


def label(time: Any) -> str:
    if isinstance(time, np.datetime64):
        return str(time.astype("datetime64[D]"))
    return time if isinstance(time, str) else f"date {time}"


def listed(names: Sequence[str]) -> str:
    if len(names) <= _NAMED:
        return ", ".join(names)
    return f"{len(names)} dates from {names[0]} to {names[-1]}"


def _patches(windows: Sequence[np.ndarray], pixels: int, side: int = _SIDE) -> list[np.ndarray]:
    """The parts of the windows with the most contrast, about so many pixels in all."""
    parts: list[np.ndarray] = []
    for window in windows:
        height, width = (size // max(size // side, 1) for size in window.shape[1:])
        if min(height, width) >= registration.SMALLEST:
            parts += [
                window[:, i : i + height, j : j + width]
                for i in range(0, window.shape[1] - height + 1, height)
                for j in range(0, window.shape[2] - width + 1, width)
            ]
    count = -(-pixels // max((part[0].size for part in parts), default=1))
    if len(parts) <= count:
        return parts
    few = [intensity(part[:: 1 + len(part) // 6, ::8, ::8]) for part in parts]
    values = registration.logs(registration.stacked(few))
    # What is there on every date counts, and neither speckle nor a change.
    steps = np.nan_to_num(np.diff(values, axis=3), posinf=0, neginf=0)
    shared = np.abs(steps.sum(axis=1)) - 0.5 * np.sqrt(np.square(steps).sum(axis=1))
    return [parts[n] for n in np.argsort(-shared.sum(axis=(1, 2)), kind="stable")[:count]]


def _is_off(shift: Shift, least: float) -> bool:
    is_sure = shift.confidence >= registration.TRUSTED and shift.gain >= _GAIN
    return is_sure and bool(np.hypot(shift.dy, shift.dx) >= least)


def _off(features: np.ndarray) -> dict[int, Shift]:
    """The dates that lie off those before the first such date."""
    width = registration.TEXTURE.width
    for first in registration.suspects(features) if len(features) > 1 else ():
        earlier = features[:first].sum(axis=0)
        if _is_off(registration.match(earlier, features[first], _REACH, width), _LEAST):
            later = range(first, len(features))
            shifts = {n: registration.match(earlier, features[n], _REACH, width) for n in later}
            return {n: shift for n, shift in shifts.items() if _is_off(shift, _LEAST)}
    return {}


def _warn(found: Mapping[str, Shift], reference: str) -> None:
    groups: list[list[str]] = []
    for name, shift in found.items():
        near = (g for g in groups if np.hypot(*np.subtract(found[g[0]][:2], shift[:2])) < _LEAST)
        if (group := next(near, None)) is None:
            groups.append([name])
        else:
            group.append(name)
    told = []
    for group in groups[:_NAMED]:
        dy, dx = np.median([found[name][:2] for name in group], axis=0).round(1) + 0.0
        told.append(f"by dy={dy:+.1f}, dx={dx:+.1f} pixels in {listed(group)}")
    if rest := sum(map(len, groups[_NAMED:])):
        told.append(f"otherwise in {rest} more")
    warn(
        f"The images are not registered: against {reference}, the content is shifted "
        f"{'; '.join(told)}. Edges will look like change. Measure the shift with .sarcd.offset() "
        "(sarcd offset) and undo it, as the manual's page on registration shows."
    )
