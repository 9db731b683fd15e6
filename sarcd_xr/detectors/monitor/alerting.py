"""How ``monitor`` works on a tile, and how its state is kept in a result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.algorithms.series import cusum as core
from sarcd_xr.algorithms.series import rules
from sarcd_xr.algorithms.series.recovery import RECOVERED
from sarcd_xr.detectors.common import base
from sarcd_xr.detectors.common.gain import Gain
from sarcd_xr.detectors.monitor import MASKED, STATE, VARIABLES, MonitorFit, watching
from sarcd_xr.detectors.monitor.dates import moments
from sarcd_xr.errors import InputError
from sarcd_xr.results.labels import with_missing
from sarcd_xr.results.record import read_record
from sarcd_xr.results.released import with_recovery
from sarcd_xr.tiling.grid import Box, Grid, Tile
from sarcd_xr.tiling.region import blanked
from sarcd_xr.tiling.sources import Array

#: The variables that hold dates, which the algorithm counts.
_DATED = {"change_time": "first", "last_unchanged": "last", "confirm_time": "confirmed"}
STORED = (*STATE, "status", "before", "change_db", "score", *_DATED)
#: What is stored but not part of `STATE`, under the algorithm's names.
_ALERTS = tuple(_DATED.get(name, name) for name in STORED if name not in STATE)


@dataclass(frozen=True)
class Job:
    """The dates of ``fit`` that are not in ``past``, on any window."""

    model: core.Model
    fit: MonitorFit
    past: MonitorFit | None
    normalize: bool
    #: The polarisations that the new images have.
    present: tuple[str, ...]

    @property
    def numbers(self) -> range:
        return range(len(self.past.dates) if self.past else 0, len(self.fit.dates))

    @property
    def channels(self) -> tuple[str, ...]:
        return (*self.fit.var, "mean")

    @cached_property
    def times(self) -> np.ndarray:
        return moments(self.fit.dates)

    def rows(self, orbits: Sequence[int], names: Sequence[str]) -> list[int]:
        return [o * len(self.fit.var) + self.fit.var.index(n) for o, n in product(orbits, names)]

    def date(self, number: int, spread: Any = None) -> core.Date:
        fit = self.fit
        orbit = fit.orbit_of[number]
        last = next((n for n in range(number)[::-1] if fit.orbit_of[n] == orbit), number)
        gap = self.times[number] - self.times[last]
        numbers = rules.MONITOR
        is_long = gap.dtype.kind == "m" and gap > np.timedelta64(numbers.long_gap, "D")
        if spread is None:
            spread = np.transpose([fit.spread[name][number] for name in self.channels])
        return core.Date(
            number,
            tuple(self.rows([orbit], fit.var)),
            spread,
            bool(self.times[number] < moments([fit.start])[0]),
            numbers.prior_dates if is_long else numbers.memory,
        )

    def opened(self, windows: Sequence[np.ndarray]) -> core.State:
        """The state in the windows of the inputs, which are the images, `STORED` and `MASKED`."""
        series = len(self.fit.orbits) * len(self.fit.var)
        if self.past is None:
            return core.blank(windows[0].shape[1:], series, self.model)
        state = dict(zip((*STORED, *MASKED), windows[len(self.present) :], strict=False))
        watched, beyond = (state.pop(name, None) for name in MASKED)
        if (state["seen"] >= self.numbers.start).any():
            raise InputError(
                "The stored state was updated after this result was made from it. Open the new "
                "one with sarcd_xr.open_result."
            )
        for name, counted in _DATED.items():
            times = state.pop(name)
            state[counted], known = np.full(times.shape, -1, "i2"), times == times
            state[counted][known] = np.searchsorted(
                self.times, times[known].astype(self.times.dtype)
            )
        rows = self.rows(range(len(self.past.orbits)), self.past.var)
        state = core.with_series(state, rows, series)
        if watched is None or beyond is None:
            return state
        blank = core.blank(watched.shape, series, self.model)
        return watching.restored(state, blank, watched, dict(zip(_ALERTS, beyond, strict=True)))

    def logs(self, windows: Sequence[np.ndarray], number: int) -> np.ndarray:
        out = np.empty((len(self.fit.var), *windows[0].shape[1:]), np.float32)
        for name, window in zip(self.present, windows, strict=False):
            image = base.intensity(window[number - self.numbers.start])
            np.log(image, out=out[self.fit.var.index(name)])
        for name in set(self.fit.var) - set(self.present):
            out[self.fit.var.index(name)] = np.nan
        return out

    def gain(self, number: int, box: Box) -> list[np.ndarray]:
        fits = (self.fit.gain[name] for name in self.fit.var)
        return [Gain(replace(fit, db=fit.db[number : number + 1])).log(box)[0] for fit in fits]

    def __call__(self, tile: Tile, *windows: np.ndarray) -> dict[str, np.ndarray]:
        state = self.opened(windows)
        for number in self.numbers:
            logs = self.logs(windows, number)
            for image, gain in zip(logs, self.gain(number, tile.window), strict=True):
                image -= gain
            core.advance(state, logs, self.date(number), self.model)
        times = with_missing(self.times)
        return (
            state
            | {name: times[state[counted]] for name, counted in _DATED.items()}
            | {
                "change": state["status"] == core.CONFIRMED,
                "recovered_time": times[
                    np.where(state["rebound"] >= RECOVERED, state["returned"], -1)
                ],
                "valid": state["score"] == state["score"],
                "after": state["before"] * 10 ** (state["change_db"] / 10),
            }
        )


def _masked_tile(job: Job, tile: Tile, mask: np.ndarray, *windows: np.ndarray) -> core.State:
    watched, count = mask.reshape(mask.shape[-2:]), len(job.present)
    # Ground without a state shows no images either, so one run and many updates are alike there.
    kept = watching.kept(job.fit.boxes, job.model.reach, tile, watched)
    found = job(tile, *(blanked(images, kept) for images in windows[:count]), *windows[count:])
    beyond = blanked(np.array([found[name] for name in _ALERTS], "f4"), ~watched)
    shown = {n: blanked(values, watched) for n, values in found.items() if n not in STATE}
    return found | shown | {"watched": watched, "beyond": beyond}


def _stored(state: xr.Dataset) -> tuple[str, ...]:
    is_masked = "watched" in state or read_record(state)["given"].get("mask")
    return (*STORED, *(MASKED if is_masked else ()))


def checked_state(state: xr.Dataset, fit: MonitorFit) -> xr.Dataset:
    """The state as today's, if it is whole."""
    state = with_recovery(state, fit)
    for name in _stored(state):
        kind = VARIABLES[name].dtype
        if name not in state or kind not in ("time", state[name].dtype):
            raise InputError(
                f"The state has lost its variable {name!r}, or its type. Pass the whole result, as "
                "monitor returned it or as it was stored in Zarr."
            )
    if any(box[1] > state.sizes["y"] or box[3] > state.sizes["x"] for box in fit.boxes):
        raise InputError("The state was cropped. Pass it whole, or begin a new state on that area.")
    watching.check_mask(state)
    return state


def inputs_of(job: Job, stack: xr.Dataset, state: xr.Dataset | None) -> list[Array]:
    stored = [] if state is None else [state[name].data for name in _stored(state)]
    return [*(stack[name].data for name in job.present), *stored]


def alerts(job: Job, stack: xr.Dataset, state: xr.Dataset | None, grid: Grid) -> xr.Dataset:
    sizes = {
        "series": len(job.fit.orbits) * len(job.fit.var),
        "size": len(job.model.sizes),
        "test": len(job.model.sizes) * len(job.model.signs),
        "alert": len(_ALERTS),
    }
    # The result has no dates of its own, and spans all that it has seen.
    span = job.times[[0, -1]].astype("datetime64[ns]" if job.times.dtype.kind == "M" else float)
    frame = stack.drop_dims("time").assign_coords(time=span)
    if not {"y", "x"} <= set(frame.dims):
        frame = frame.assign(shape=(("y", "x"), np.broadcast_to(np.False_, grid.shape)))
    inputs = inputs_of(job, stack, state)
    if (region := watching.region_of(frame, inputs, state, job.fit, job.model.reach)) is None:
        variables = {name: v for name, v in VARIABLES.items() if name not in MASKED}
        count = len(job.present)
        return base.mapped(
            replace(job), inputs, variables, frame, grid, job.fit, sizes, None, count
        )
    task, grid = partial(_masked_tile, replace(job)), replace(grid, halo=grid.halo + region.reach)
    inputs, count = [region.mask, *inputs], 1 + len(job.present)
    return base.mapped(task, inputs, VARIABLES, frame, grid, job.fit, sizes, region, count)
