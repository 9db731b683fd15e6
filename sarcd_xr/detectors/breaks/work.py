"""How ``breaks`` fits a scene and works on a tile."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from sarcd_xr.algorithms.series import Settings, find_breaks, pixel_breaks, pixel_levels
from sarcd_xr.algorithms.series.breaks import DB_PER_LOG
from sarcd_xr.algorithms.series.consensus import agreed_dates
from sarcd_xr.algorithms.speckle.looks import temporal_looks
from sarcd_xr.detectors.breaks import BreaksFit
from sarcd_xr.detectors.common import base
from sarcd_xr.detectors.common.gain import Gain, SeriesSample, fit_gain, with_data
from sarcd_xr.detectors.common.orbits import orbit_groups
from sarcd_xr.errors import InputError
from sarcd_xr.results.record import read_record
from sarcd_xr.tiling.grid import Box, Tile

#: Fewer dates than this cannot show a pixel's own variability.
_FEWEST_ROBUST = 6
#: A tile is worked through in strips of about this many values, which bounds the copies.
_STRIP_VALUES = 2**20


def pixel_steps(result: xr.Dataset, images: xr.Dataset, row: int, col: int) -> base.Steps:
    fit, given = BreaksFit.of(result), read_record(result)["given"]
    box, names = (slice(row, row + 1), slice(col, col + 1)), list(fit.var)
    dates = len(fit.gain[names[0]].time) if fit.gain else images.sizes["time"]
    if not set(names) <= set(images) or dates != images.sizes["time"]:
        raise InputError(
            f"The result came from {dates} dates of {names}, and this stack has "
            f"{images.sizes['time']} of {list(images)}. Give the stack whole, as it was."
        )
    values = _corrected([images[name][:, *box].values for name in names], gains_of(fit), box)
    logs, orbit = np.log(values[..., 0]), orbit_numbers(images)
    settings = settings_of(fit, given["method"], given["pfa"], given["max_changes"])
    found, pixel = pixel_breaks(values[..., 0], orbit, settings), result.isel(y=row, x=col)
    if len(found) == 1 == pixel["n_changes"]:
        # The neighbours may have settled its date.
        found = np.flatnonzero(images["time"].values == pixel["change_time"].values)
    levels = pixel_levels(logs, orbit, found)
    series, steps = (dict(zip(names, DB_PER_LOG * v, strict=True)) for v in (logs, levels))
    return images["time"].values, series, steps


def require_dates(stack: xr.Dataset, method: str, min_duration: int) -> None:
    base.require_dates(stack, "breaks")
    dates, longest = stack.sizes["time"], max(map(len, orbit_groups(stack)))
    if longest < 2:
        raise InputError("breaks compares dates within an orbit, and no orbit has two. Add dates.")
    if method == "robust" and (dates < _FEWEST_ROBUST or longest < 3):
        raise InputError(
            f"method='robust' needs at least {_FEWEST_ROBUST} dates, 3 of them from one orbit, to "
            f"learn how a pixel varies, and got {dates}. Use method='omnibus', which works from 2."
        )
    if dates < 2 * min_duration:
        raise InputError(
            f"min_duration={min_duration} needs at least {2 * min_duration} dates and got {dates}. "
            "Lower it; it counts dates, not days."
        )


def fit_scene(
    stack: xr.Dataset, earlier: BreaksFit | None, looks: float | None, normalize: bool
) -> BreaksFit:
    """The gains and the looks. A sample is read only for what is missing."""
    groups, known = orbit_groups(stack), (earlier.gain if earlier else None) or {}
    looks, empty = looks or (earlier.looks if earlier else None), earlier.empty if earlier else ()
    names = sorted(map(str, stack.data_vars), key=lambda name: name not in ("vv", "hh"))
    samples = {n: SeriesSample(stack[n]) for n in [n for n in names if n not in empty] or names}
    if looks is None or (normalize and not known):
        samples = with_data(samples)
        empty = tuple(name for name in names if name not in samples)
    gain = {
        name: fit_gain(sample, groups, base.fit_of(known, name, len(samples)))
        for name, sample in samples.items()
        if normalize
    }
    looks = looks or temporal_looks(next(iter(samples.values())).pixels[max(groups, key=len)])
    return BreaksFit(var=tuple(samples), empty=empty, looks=looks, gain=gain or None)


def settings_of(fit: BreaksFit, method: str, pfa: float, most: int | None) -> Settings:
    return Settings(method, float(pfa), fit.looks, fit.min_db, fit.min_duration, most and int(most))


def gains_of(fit: BreaksFit) -> list[Gain]:
    return [Gain(fit.gain[name]) for name in fit.var] if fit.gain else []


def orbit_numbers(stack: xr.Dataset) -> np.ndarray:
    numbers = np.zeros(stack.sizes["time"], np.int64)
    for number, dates in enumerate(orbit_groups(stack)):
        numbers[dates] = number
    return numbers


def _corrected(windows: Sequence[np.ndarray], gains: Sequence[Gain], box: Box) -> np.ndarray:
    """The intensity (polarisation, time, pixel) of the windows at ``box``, without its gain."""
    out = np.empty((len(windows), *windows[0].shape), np.float32)
    for n, window in enumerate(windows):
        np.multiply(base.intensity(window), np.exp(-gains[n].log(box)) if gains else 1, out=out[n])
    return out.reshape(*out.shape[:2], -1)


def breaks_tile(
    settings: Settings,
    gains: Sequence[Gain],
    orbit: np.ndarray,
    times: np.ndarray,
    tile: Tile,
    *windows: np.ndarray,
) -> dict[str, np.ndarray]:
    dates, height, width = windows[0].shape
    rows, top = max(1, _STRIP_VALUES // (len(windows) * dates * width)), tile.origin[0]
    strips = []
    for start in range(0, height, rows):
        stop = min(start + rows, height)
        box = (slice(top + start, top + stop), tile.window[1])
        values = _corrected([window[:, start:stop] for window in windows], gains, box)
        strips.append(find_breaks(values, orbit, settings))
    out = {name: np.hstack([s[name] for s in strips]).reshape(height, width) for name in strips[0]}
    if settings.method == "robust":
        lone = out["n_changes"] == 1
        main = base.intensity(windows[0])
        agreed = agreed_dates(np.where(lone, out["first"], -1), out["change_db"], main, tile.origin)
        out |= {name: np.where(lone, agreed, out[name]) for name in ("first", "last")}
    seen = np.logical_or.reduce([~np.isnan(window) for window in windows])
    return out | base.dated(times, out["first"], seen) | {"last_change_time": times[out["last"]]}
