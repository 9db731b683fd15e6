"""What the methods of ``baseline`` share: their input, their sample and their tiles."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sarcd_xr.detectors.baseline import BaselineFit
from sarcd_xr.detectors.baseline.table import METHODS, Fitted, Method, Settings
from sarcd_xr.detectors.common import base, periods, screening
from sarcd_xr.detectors.common.fitting import Fitting
from sarcd_xr.detectors.common.orbits import require_one_orbit
from sarcd_xr.detectors.common.registration import check_images, check_series
from sarcd_xr.errors import InputError, warn
from sarcd_xr.io.read.sensors import gather
from sarcd_xr.io.read.training import training_mask, training_windows
from sarcd_xr.stats.robust import wild_limits
from sarcd_xr.tiling.grid import Tile
from sarcd_xr.tiling.sample import sample_windows
from sarcd_xr.tiling.sources import Array

#: A method holds about so many working copies of its input, which the tile's size allows for.
COPIES = 4


class Given(NamedTuple):
    #: A whole series, or the dates or bands of each of two images.
    arrays: Sequence[Array]
    template: xr.DataArray
    #: What the fit records of them.
    fields: dict[str, Any]


def gathered(fitting: Fitting[BaselineFit], obj: base.Images, others: tuple[Any, ...]) -> Given:
    names = ("method", "sensors", "before", "after", "orbit", "var", "unit")
    method, sensors, before, after, orbit, var, unit = (fitting.given[name] for name in names)
    row = METHODS[method]
    kinds = np.ravel("sar" if sensors is None else sensors)
    separate = bool(others) or any(str(kind).lower() != "sar" for kind in kinds)
    if row.takes == "series" and (separate or before is not None or after is not None):
        raise InputError(
            f"{method} tests every date of one radar series. Give it a stack or a folder, with no "
            "second image, sensors=, before= or after=."
        )
    if not separate:
        series = base.one_series(obj, var, unit, orbit)
        base.require_dates(series, method, row.dates)
        if row.takes == "series":
            require_one_orbit(series)
            return Given([series.data], series, {"sensors": ("sar",)})
        pair, dates = periods.select_periods(series, before, after)
        return Given(pair, series, {"sensors": ("sar", "sar"), **dates})
    if any(option is not None for option in (before, after, orbit)):
        raise InputError(
            "before=, after= and orbit= pick the dates of a radar series. With other images, "
            "select the dates first and leave these out."
        )
    images = gather(
        obj, others, sensors="sar" if sensors is None and row.takes == "pair" else sensors,
        var=var, unit=unit, assumed_bands=fitting.assumed("stored_bands") or None,
        assumed_units=fitting.assumed("units") or (fitting.assumed("unit"),) * 2,
    )  # fmt: skip
    if len(images.arrays) != 2:
        raise InputError(f"{method} compares two images and got {len(images.arrays)}. Pass two.")
    if row.takes == "pair" and len(set(images.sensors)) > 1:
        raise InputError(
            f"{method} compares two images of one sensor. For optical against radar, use "
            "method='copula', 'correlation' or 'mutual-information'."
        )
    fields = {"sensors": images.sensors, "units": images.units, "stored_bands": images.bands}
    return Given(images.arrays, images.template, {**fields, "unit": images.units[0]})


def _layers(windows: Sequence[np.ndarray]) -> np.ndarray:
    """A series as intensity, or a pair's two mean images with the gaps of both."""
    if len(windows) == 1:
        return base.intensity(windows[0])
    pair = np.stack([periods.period_mean(base.intensity(window)) for window in windows])
    return np.where(np.isfinite(pair).all(axis=0), pair, np.float32("nan"))


def _tamed(sample: list[np.ndarray], sensors: Sequence[str]) -> list[np.ndarray]:
    """The windows of a pair less any wild values, of which one would rule a method's clusters."""
    for n, sensor in enumerate(sensors):
        values = np.concatenate([w[n][np.isfinite(w[n])] for w in sample]).astype(float)
        low, high = wild_limits(values, is_intensity=sensor == "sar")
        if (wild := values[(values < low) | (values > high)]).size:
            warn(
                f"Image {n + 1} has values far from all others, such as {wild[0]:g}, which may be "
                "mapped as change. If they mean no data, set them to NaN with .where()."
            )
            for k, window in enumerate(sample):
                sample[k] = window.copy()
                sample[k][:2, (window[n] < low) | (window[n] > high)] = np.nan
    return sample


def fit_scene(row: Method, settings: Settings, given: Given, unchanged: Any) -> Fitted:
    count = int(np.clip(128 // len(given.arrays[0]), 4, 64)) if row.takes == "series" else 64
    size = {"size": max(96, 2 * settings.window), "count": count, "seed": settings.seed}
    sample = [_layers(windows) for windows in sample_windows(given.arrays, **size)]
    if row.takes == "series":
        name, times = str(given.template.name), given.template["time"].values
        sample = screening.screened({name: sample}, times)[name]
        check_series(sample, times)
    else:
        pairs = [np.split(pair, 2) for pair in sample]
        check_images(pairs, settings.sensors, given.fields)
        sample = [*map(_layers, screening.screened_images(pairs, settings.sensors, given.fields))]
    if unchanged is not None:
        mask = training_mask(unchanged, given.template)
        marked = training_windows(given.arrays, mask, **size)
        is_whole = sample[0].shape[1:] == mask.shape
        sample = [] if is_whole else [np.concatenate([w, np.zeros_like(w[:1])]) for w in sample]
        sample += [np.concatenate([_layers(w[:-1]), w[-1][None]]) for w in marked]
    if row.takes != "series":
        sample = _tamed(sample, settings.sensors)
    return row.load().fit(sample, settings)


def baseline_tile(
    row: Method,
    fitted: Fitted,
    settings: Settings,
    times: np.ndarray | None,
    tile: Tile,
    *windows: np.ndarray,
) -> dict[str, np.ndarray]:
    """``times`` is the `time_lookup` of a series that is tested whole."""
    images = _layers(windows)
    seen = np.isfinite(images)
    found = row.load().apply(fitted, settings, images)
    valid = (seen.sum(axis=0) >= row.dates) & np.isfinite(found.score)
    score = np.where(valid, found.score, np.nan).astype(np.float32)
    result = {"change": score > 0, "score": score, "valid": valid}
    if times is None or found.date is None:
        return result | {"before": images[0], "after": images[1]}
    # An unchanged pixel shows its mean over all dates on both sides.
    index = np.where(score > 0, found.date, -1)
    late = np.arange(len(images))[:, None, None] >= index
    sides = {"before": ~late | (index < 0), "after": late}
    means = {name: periods.period_mean(np.where(at, images, np.nan)) for name, at in sides.items()}
    return result | means | base.dated(times, index, images)
