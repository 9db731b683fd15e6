"""``flood(each=True)``: every date against the dry state of its orbit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sarcd_xr.algorithms.flood import evidence, history
from sarcd_xr.algorithms.flood.history import Levels
from sarcd_xr.detectors.common import base, orbits, screening
from sarcd_xr.detectors.common.fitting import Fitting
from sarcd_xr.detectors.common.periods import date_indices, dates_of
from sarcd_xr.detectors.common.registration import check_series
from sarcd_xr.detectors.flood import VARIABLES, FloodFit, Scene, inundation
from sarcd_xr.errors import InputError, warn
from sarcd_xr.stats import DB_PER_LOG
from sarcd_xr.tiling.grid import Tile
from sarcd_xr.tiling.sample import read_boxes, sample_boxes


class Plan(NamedTuple):
    """For each date that is read."""

    orbit: np.ndarray
    #: Whether it tells the dry state, and whether it is mapped.
    is_history: np.ndarray
    is_mapped: np.ndarray

    def levels(self, intensity: np.ndarray) -> Iterator[Levels]:
        """Those of each mapped date, in order."""
        series = {
            n: history.each_date(intensity, np.flatnonzero(self.orbit == n), self.is_history)
            for n in np.unique(self.orbit)
        }
        return compress((next(series[n]) for n in self.orbit), self.is_mapped)


def _planned(stack: xr.Dataset, series: xr.DataArray, before: Any, after: Any) -> tuple[Any, Plan]:
    """The dates that are needed, and what for."""
    dates, orbit = np.arange(stack.sizes["time"]), orbits.orbit_numbers(stack)
    is_history, is_mapped = (
        np.isin(dates, dates if label is None else date_indices(series, name, label))
        for name, label in (("before", before), ("after", after))
    )
    known = np.bincount(orbit, is_history)[orbit]
    alone = is_mapped & ((known == 0) | (np.bincount(orbit)[orbit] == 1))
    if (alone == is_mapped).all():
        raise InputError(
            "No date has another of its orbit to tell the dry state. Open more images of that "
            "orbit, or widen before=."
        )
    if alone.any():
        warn(
            f"{_listed(stack, alone)} cannot be mapped, for want of another date of the same orbit "
            "to tell the dry state. Open more images of that orbit, or widen before=."
        )
    is_mapped &= ~alone
    read = np.flatnonzero((is_mapped | is_history) & np.isin(orbit, orbit[is_mapped]))
    return orbits.dates_at(stack, read), Plan(orbit[read], is_history[read], is_mapped[read])


def _listed(stack: xr.Dataset, chosen: Any) -> str:
    days = [label[:10] for label in orbits.labels_of(stack["time"].values[chosen])]
    return ", ".join(days[:5]) + f" and {len(days) - 5} more dates" * (len(days) > 5)


def _fit(stack: xr.Dataset, names: list[str], plan: Plan, water_db: Any) -> dict[str, Scene]:
    times, count = stack["time"].values, inundation.sample_count(stack.sizes["time"])
    boxes, main = zip(*sample_boxes([stack[names[0]].data], size=64, count=count), strict=True)
    check_series([base.intensity(window) for (window,) in main], times, plan.orbit)
    others = (read_boxes([stack[name].data], boxes, keep_empty=True) for name in names[1:])
    windows = ([base.intensity(w[0]) for w in own if w] for own in (main, *others))
    images = screening.screened(dict(zip(names, windows, strict=True)), times, plan.orbit)
    # For each polarisation, the levels of each window's dates.
    series = [[plan.levels(window) for window in own] for own in images.values()]
    scenes, doubts = dict[str, Scene](), dict[int, str]()
    for t in np.flatnonzero(plan.is_mapped):
        sample = {
            name: inundation.thinned([next(window) for window in own])
            for name, own in zip(names, series, strict=True)
        }
        sample = {
            name: own for name, own in sample.items() if np.isfinite(own.after + own.before).any()
        }
        land, spread, doubt = inundation.measured(sample) if sample else ({}, 0.0, None)
        scenes[orbits.labels_of(times[[t]])[0]] = Scene(tuple(map(land.get, names)), spread)
        doubts |= {int(t): doubt} if doubt and water_db is None else {}
    if blank := [n for n, scene in enumerate(scenes.values()) if not any(scene.land)]:
        if len(blank) == len(scenes):
            raise InputError("No date has pixels with data and a dry state. Check the dates.")
        days = _listed(stack, np.flatnonzero(plan.is_mapped)[blank])
        warn(f"No data was found on {days}, so nothing is `observed` or `flooded` then.")
    if doubts:
        first = "" if len(doubts) == 1 else "; the first is told"
        warn(f"On {_listed(stack, list(doubts))}{first}: {next(iter(doubts.values()))}")
    return scenes


@dataclass(frozen=True)
class _Job:
    names: Sequence[str]
    plan: Plan
    scenes: Sequence[Scene]
    water_db: float | None
    times: np.ndarray

    def __call__(self, tile: Tile, *windows: np.ndarray) -> dict[str, np.ndarray]:
        series, shape = [base.intensity(window) for window in windows], windows[0].shape[1:]
        flooded, observed = np.zeros((2, len(self.scenes), *shape), bool)
        out = {
            n: np.full(shape, np.nan, np.float32) for n in ("score", "change_db", "before", "after")
        }
        water, ever = np.zeros(shape, np.uint8), np.zeros(shape, bool)
        dates = np.flatnonzero(self.plan.is_mapped), self.scenes, *map(self.plan.levels, series)
        for n, (t, scene, *channels) in enumerate(zip(*dates, strict=True)):
            land = {name: own for name, own in zip(self.names, scene.land, strict=True) if own}
            if not land:
                continue
            channels = [levels for levels, own in zip(channels, scene.land, strict=True) if own]
            found = inundation.decided(land, scene.spread_db, self.water_db, channels)
            flooded[n], observed[n] = found["change"] & found["valid"], found["valid"]
            # The maps without dates show each pixel on the date when it was most surely flooded.
            takes = np.where(flooded[n] == ever, ~(found["score"] <= out["score"]), flooded[n])
            takes &= observed[n]
            dry = np.exp(channels[0].before / np.float32(DB_PER_LOG))
            for name, values in (found | {"before": dry, "after": series[0][t]}).items():
                if name in out or name == "water":
                    np.copyto(out.get(name, water), values, "unsafe", takes)
            ever |= flooded[n]
        first = np.where(ever, flooded.argmax(axis=0), -1)
        seen = np.where(observed[:, ever], np.float32(0), np.float32(np.nan))
        dated = base.dated(self.times, first[ever], seen)
        for name, values in dated.items():
            out[name] = np.full(shape, self.times[-1])
            out[name][ever] = values
        water[ever] = evidence.FLOODED
        extent = {"change": ever, "flooded": flooded, "flooded_dates": flooded.sum(axis=0)}
        return out | extent | {"water": water, "observed": observed, "valid": observed.any(axis=0)}


def flood_each(fitting: Fitting[FloodFit], stack: xr.Dataset, names: list[str]) -> xr.Dataset:
    given, names = fitting.given, [names[0], *sorted(names[1:])]
    stack, plan = _planned(stack, stack[names[0]], given["before"], given["after"])
    scenes = fitting.value("scenes", partial(_fit, stack, names, plan, given["water_db"]))
    fit = fitting.fit(**dates_of(stack, [plan.is_history, plan.is_mapped]))
    images = stack[names[0]].isel(time=plan.is_mapped)
    picks = orbits.same_passes(orbits.labels_of(images["time"].values), list(scenes))
    own = [list(fit.scenes.values())[n] for n in picks]
    job = _Job(names, plan, own, given["water_db"], base.time_lookup(images))
    stack = screening.without_interference(stack)
    inputs = [stack[name].data for name in names]
    grid = inundation.grid_of(stack, inputs, given["tile"], given["halo"])
    return base.mapped(job, inputs, VARIABLES, images, grid, fit)
