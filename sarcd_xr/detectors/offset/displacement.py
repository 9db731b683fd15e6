"""How ``offset`` samples its images and labels the shifts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.algorithms import registration
from sarcd_xr.algorithms.registration import (
    BROAD_EDGES,
    COARSE,
    EDGES,
    FINE,
    TEXTURE,
    TRUSTED,
    Shift,
)
from sarcd_xr.detectors.common import base
from sarcd_xr.detectors.common.orbits import orbit_groups
from sarcd_xr.detectors.common.registration import label, listed
from sarcd_xr.errors import InputError, warn
from sarcd_xr.io.read.sensors import gather
from sarcd_xr.tiling.sample import read_boxes, sample_boxes, sample_windows

#: About how many pixels of a pair, and values of one polarisation of a series, are read.
_PIXELS, _VALUES = 2**20, 2**22
_ATTRS = {
    "dy": {"long_name": "shift towards larger row numbers", "units": "pixel"},
    "dx": {"long_name": "shift towards larger column numbers", "units": "pixel"},
    "confidence": {"long_name": f"confidence in the shift; trusted from {TRUSTED}", "units": "1"},
}

Sensors = str | Sequence[str] | None


def of_pair(
    obj: base.Images,
    other: Any,
    sensors: Sensors,
    reach: int,
    orbit: Any,
    var: str | None,
    unit: str | None,
) -> xr.Dataset:
    if orbit is not None:
        raise InputError("orbit= picks the dates of a series. With two images, leave it out.")
    images = gather(obj, (other,), sensors=sensors, var=var, unit=unit)
    if len(images.arrays) != 2:
        raise InputError("offset compares two images. Call it once for each further image.")
    _require_room(images.template)
    size = max(256, 4 * reach)
    windows = sample_windows(images.arrays, size=size, count=max(_PIXELS // size**2, 2))
    first, second = (registration.stacked(image) for image in zip(*windows, strict=True))
    # Shading and contrast differ between sensors, so that only edges can be trusted there.
    stages = [[TEXTURE, FINE, COARSE]] * (set(images.sensors) == {"sar"}) + [[EDGES], [BROAD_EDGES]]
    shift = Shift()
    for measures in stages:
        shift = _surer(shift, registration.pair_shift(first, second, reach, measures))
        if shift.confidence >= TRUSTED:
            break
    if shift.confidence < TRUSTED:
        _warn("the second image", reach)
    return _labelled([shift]).squeeze("time")


def of_series(
    obj: base.Images, sensors: Sensors, reach: int, orbit: Any, var: str | None, unit: str | None
) -> xr.Dataset:
    if sensors is not None and set(np.char.lower(np.ravel(sensors).astype(str))) != {"sar"}:
        raise InputError(
            f"sensors={sensors!r} needs two images, as in first.sarcd.offset(second, sensors=...). "
            "A series is taken to be radar."
        )
    stack = base.clean_stack(obj, var, unit, orbit)
    if stack.sizes["time"] < 2:
        raise InputError(
            "offset needs two images, and this has one date. Use first.sarcd.offset(second), or a "
            "series along a 'time' dimension."
        )
    _require_room(stack)
    values, shifts = _sample(stack, reach), [Shift()] * stack.sizes["time"]
    has_data = np.isfinite(values).any(axis=(1, 2, 3, 4))
    for group in orbit_groups(stack):
        if (dates := group[has_data[group]]).size:
            for date, shift in zip(dates, _shifts(values[dates], reach), strict=True):
                shifts[date] = shift
    times = stack["time"].values
    if unsure := [label(t) for t, s in zip(times, shifts, strict=True) if s.confidence < TRUSTED]:
        _warn(listed(unsure), reach)
    along = {name: coord for name, coord in stack.coords.items() if coord.dims == ("time",)}
    return _labelled(shifts).assign_coords({name: c.variable for name, c in along.items()})


def _sample(stack: xr.Dataset, reach: int) -> np.ndarray:
    """Logs (time, window, polarisation, y, x)."""
    main, *others = (stack[name].data for name in base.polarisations(stack))
    size, pixels = max(128, 4 * reach), min(_VALUES // len(main), _PIXELS)
    found = sample_boxes([main], size=size, count=max(pixels // size**2, 2))
    series = [[window for _, (window,) in found]]
    for other in others:
        read = read_boxes([other], [box for box, _ in found], keep_empty=True)
        series.append([windows[0] for windows in read if windows])
    logs = [registration.logs(registration.stacked(list(map(base.intensity, s)))) for s in series]
    return np.stack(logs, axis=2).swapaxes(0, 1)


def _shifts(values: np.ndarray, reach: int) -> list[Shift]:
    """Each date's most confident shift. Other scales are tried while some date is in doubt."""
    best = [Shift()] * len(values)
    for measure in (TEXTURE, FINE, COARSE):
        found = registration.series_shifts(measure.features(values), reach, measure.width)
        best = list(map(_surer, best, found))
        if min(shift.confidence for shift in best) >= TRUSTED:
            break
    return best


def _surer(old: Shift, new: Shift) -> Shift:
    return new if new.confidence > old.confidence or np.isnan(old.dy) else old


def _require_room(images: base.Images) -> None:
    height, width = images.sizes["y"], images.sizes["x"]
    if min(height, width) < registration.SMALLEST:
        raise InputError(
            f"offset needs at least {registration.SMALLEST} pixels a side, and the images have "
            f"{height} x {width}. Give it a larger area."
        )


def _labelled(shifts: Sequence[Shift]) -> xr.Dataset:
    return xr.Dataset(
        {
            name: ("time", np.array([getattr(shift, name) for shift in shifts], float), attrs)
            for name, attrs in _ATTRS.items()
        }
    )


def _warn(what: str, reach: int) -> None:
    warn(
        f"The offset of {what} cannot be told: its confidence is under {TRUSTED}, so do not use it "
        "for registration. The images share too little detail, as on open sea, or lie more than "
        f"max_shift={reach} pixels apart. Choose a larger area with land, or raise max_shift."
    )
