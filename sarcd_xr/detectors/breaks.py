"""``breaks``: changes of level in a long series, up or down, several per pixel."""

import warnings
from collections.abc import Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.algorithms.series import Settings, find_breaks, pixel_breaks, pixel_levels
from sarcd_xr.algorithms.series.breaks import DB_PER_LOG
from sarcd_xr.algorithms.series.consensus import CELL, agreed_dates
from sarcd_xr.algorithms.speckle.looks import temporal_looks
from sarcd_xr.detectors.common import base, options
from sarcd_xr.detectors.common.gain import Gain, SeriesSample, fit_gain
from sarcd_xr.detectors.common.orbits import orbit_groups, select_orbit
from sarcd_xr.errors import InputError, SarcdWarning
from sarcd_xr.io.clean.normalize import normalize as clean_stack
from sarcd_xr.results.result import label_result, read_record
from sarcd_xr.tiling.engine import Output, map_tiles
from sarcd_xr.tiling.grid import Box, Tile

#: Each method's default ``min_db`` and ``min_duration``.
_DEFAULTS = {"robust": (3.0, 3), "omnibus": (0.0, 1)}
#: Fewer dates than this cannot show a pixel's own variability.
_FEWEST_ROBUST = 6
#: A tile is worked through in strips of about this many values, which bounds the copies.
_STRIP_VALUES = 2**20


@base.detector("method", "pfa", "min_db", "min_duration", "max_changes", "normalize")
def breaks(
    obj: base.Images,
    *,
    method: str = "robust",
    pfa: float = 1e-3,
    looks: float | None = None,
    min_db: float | None = None,
    min_duration: int | None = None,
    max_changes: int | None = None,
    normalize: bool = True,
    orbit: int | str | None = None,
    var: str | None = None,
    unit: str | None = None,
    like: xr.Dataset | None = None,
    tile: int | None = None,
    halo: int | None = None,
) -> xr.Dataset:
    """Find and date changes of level in a series, up or down, several per pixel.

    All polarisations are tested together. Each orbit keeps its own levels and variance, and the
    evidence of the orbits is added. Dates may be missing at any pixel.

    Parameters
    ----------
    method
        ``"robust"`` compares a change with the pixel's own variability. ``"omnibus"`` is the
        sequential test of Conradsen, Nielsen and Skriver, which allows only for speckle.
    pfa
        Share of unchanged pixels that are flagged, before ``min_db`` lowers it.
    looks
        Equivalent number of looks, for ``"omnibus"``. Estimated by default.
    min_db
        Smallest change, in the polarisation that changes most. Default 3; 0 for ``"omnibus"``.
    min_duration
        Fewest dates with data that a level must last. Default 3; 1 for ``"omnibus"``.
    max_changes
        Most changes per pixel; the strongest are kept. No limit by default.
    normalize
        Remove each date's gain, so that weather over the whole scene is not a change.
    orbit
        The only orbit to use. By default all.
    var
        The only variable of a Dataset to use. By default all polarisations.
    unit
        ``"intensity"``, ``"amplitude"`` or ``"db"``. By default from the metadata.
    like
        An earlier result whose fitted values and options to reuse. No pixel is read at call time.
    tile, halo
        Side of a tile and of its overlap, in pixels. Neither affects the result.

    Returns
    -------
    xarray.Dataset
        ``change``, ``score``, ``valid``, ``change_time`` and ``change_db`` (first break),
        ``last_change_time``, ``n_changes``, and ``before`` and ``after``, the mean intensity of the
        first and the last segment. Lazy if the input is.

    Examples
    --------
    >>> import sarcd_xr
    >>> stack, truth = sarcd_xr.simulate.scatterer_series(shape=(64, 64), dates=30, looks=4.4)
    >>> result = stack.sarcd.breaks()
    >>> bool((result.change == truth.change).mean() > 0.99)
    True
    """
    options.check_choice("method", method, _DEFAULTS)
    options.check_pfa(pfa)
    options.check_looks(looks)
    options.check_range("min_db", min_db, 0)
    options.check_count("min_duration", min_duration, 1)
    options.check_count("max_changes", max_changes, 1)
    options.check_choice("normalize", normalize, (True, False))
    fitted = base.earlier_fit(like)
    stack = clean_stack(obj, unit=unit, assumed_unit=fitted.get("unit"), var=var)
    stack = select_orbit(stack, orbit, required=False)
    names = sorted(map(str, stack.data_vars), key=lambda name: name not in ("vv", "hh"))
    names = [name for name in names if name not in fitted.get("empty", ())] or names
    fitted |= {"var": names, "unit": stack.attrs["source_unit"]}
    fitted["min_db"] = _DEFAULTS[method][0] if min_db is None else float(min_db)
    fitted["min_duration"] = _DEFAULTS[method][1] if min_duration is None else int(min_duration)
    _require_dates(stack, method, fitted["min_duration"])
    if looks is not None:
        fitted["looks"] = float(looks)
    _fit(stack, normalize, fitted)
    names = fitted["var"]
    # A tile is held once and its copies are small, so it may be larger than in other detectors.
    layers = stack.sizes["time"] * len(names) // 8
    margin = int(isinstance(tile, Integral) and tile % CELL != 0)
    grid = base.tile_grid(stack, tile, halo, layers=layers, largest=256, margin=margin)
    fitted |= {"tile": grid.tile, "halo": grid.halo}
    times = base.time_lookup(stack)
    outputs = {
        **base.OUTPUTS,
        "change_time": Output(times.dtype),
        "last_change_time": Output(times.dtype),
        "n_changes": Output(np.int16),
        "change_db": Output(np.float32),
    }
    settings = _settings(fitted, method, pfa, max_changes)
    task = partial(_breaks_tile, settings, _gains(fitted), _orbit_numbers(stack), times)
    arrays = map_tiles(task, [stack[name].data for name in names], outputs, grid)
    return label_result(arrays, stack, fitted)


def pixel_steps(
    result: xr.Dataset, stack: base.Images, row: int, col: int
) -> tuple[np.ndarray, dict[str, np.ndarray], dict[str, np.ndarray]]:
    """One pixel's dates, and per polarisation its gain-corrected dB and its fitted levels in dB.

    ``stack`` is the input that gave ``result``.
    """
    record = read_record(result, "breaks")
    given, fitted = record["given"], record["fitted"]
    images = clean_stack(stack, unit=given["unit"], assumed_unit=fitted["unit"], var=given["var"])
    images = select_orbit(images, given["orbit"], required=False)
    options.check_count("row", row, 0, images.sizes["y"] - 1)
    options.check_count("col", col, 0, images.sizes["x"] - 1)
    box, names = (slice(row, row + 1), slice(col, col + 1)), fitted["var"]
    dates = len(fitted["gain"][names[0]]["time"]) if fitted["gain"] else images.sizes["time"]
    if not set(names) <= set(images) or dates != images.sizes["time"]:
        raise InputError(
            f"The result came from {dates} dates of {names}, and this stack has "
            f"{images.sizes['time']} of {list(images)}. Give the stack whole, as it was."
        )
    values = _corrected([images[name][:, *box].values for name in names], _gains(fitted), box)
    logs, orbit = np.log(values[..., 0]), _orbit_numbers(images)
    settings = _settings(fitted, given["method"], given["pfa"], given["max_changes"])
    found, pixel = pixel_breaks(values[..., 0], orbit, settings), result.isel(y=row, x=col)
    if len(found) == 1 == pixel["n_changes"]:
        # The neighbours may have settled its date.
        found = np.flatnonzero(images["time"].values == pixel["change_time"].values)
    levels = pixel_levels(logs, orbit, found)
    series, steps = (dict(zip(names, DB_PER_LOG * v, strict=True)) for v in (logs, levels))
    return images["time"].values, series, steps


def _require_dates(stack: xr.Dataset, method: str, min_duration: int) -> None:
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


def _fit(stack: xr.Dataset, normalize: bool, fitted: dict[str, Any]) -> None:
    """Fill in the gains and the looks, reading a sample only for what is missing."""
    groups, earlier = orbit_groups(stack), fitted.get("gain") or {}
    fitted["gain"] = {} if normalize else None
    samples = {name: SeriesSample(stack[name]) for name in fitted["var"]}
    if len(samples) > 1 and ("looks" not in fitted or (normalize and not earlier)):
        fitted["empty"] = empty = [name for name, sample in samples.items() if sample.is_empty]
        if 0 < len(empty) < len(samples):
            message = f"No data was found in {' or '.join(empty)}, which is left out."
            warnings.warn(message, SarcdWarning, stacklevel=4)
            fitted["var"] = [name for name in samples if name not in empty]
    for name in fitted["var"]:
        sample = samples[name]
        if normalize:
            known = base.fit_of(earlier, name, len(fitted["var"]))
            fitted["gain"][name] = fit_gain(sample, groups, known)
        if "looks" not in fitted:
            fitted["looks"] = temporal_looks(sample.pixels[max(groups, key=len)])


def _settings(fitted: dict[str, Any], method: str, pfa: float, most: int | None) -> Settings:
    limits = (float(fitted["min_db"]), fitted["min_duration"], most and int(most))
    return Settings(method, float(pfa), fitted["looks"], *limits)


def _gains(fitted: dict[str, Any]) -> list[Gain]:
    return [Gain(fitted["gain"][name]) for name in fitted["var"]] if fitted["gain"] else []


def _orbit_numbers(stack: xr.Dataset) -> np.ndarray:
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


def _breaks_tile(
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
    return out | {"change_time": times[out["first"]], "last_change_time": times[out["last"]]}
