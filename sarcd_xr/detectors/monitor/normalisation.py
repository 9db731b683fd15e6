"""What each date did to the whole scene: its gain, and how much unchanged ground varied.

Both are measured by running the monitor itself on fixed windows, so they are the same whether the
dates come together or one at a time.
"""

from dataclasses import replace
from itertools import product
from typing import Any, cast

import numpy as np
import xarray as xr

from sarcd_xr.algorithms.series import cusum as core
from sarcd_xr.algorithms.series import gain as estimate
from sarcd_xr.algorithms.series import rules
from sarcd_xr.detectors.common import base, screening
from sarcd_xr.detectors.common.fitting import Fitting
from sarcd_xr.detectors.common.gain import Gain, gain_fit, is_uniform, placed, varying_gain
from sarcd_xr.detectors.common.orbits import dates_at, same_passes
from sarcd_xr.detectors.common.registration import check_series
from sarcd_xr.detectors.monitor import MonitorFit
from sarcd_xr.detectors.monitor.alerting import Job, inputs_of
from sarcd_xr.detectors.monitor.dates import moments
from sarcd_xr.errors import InputError, warn
from sarcd_xr.stats import DB_PER_LOG
from sarcd_xr.stats import rules as gain_rules
from sarcd_xr.stats.boxes import block_means
from sarcd_xr.stats.level import FEWEST, unchanged_level
from sarcd_xr.stats.robust import mad_std
from sarcd_xr.stats.shrinkage import moderated_variance
from sarcd_xr.tiling.grid import Box
from sarcd_xr.tiling.sample import read_boxes, sample_boxes

_WEATHER = ("gain", "spread", "boxes", "water")
#: The side and the number of the windows, in a scene with one gain per date and in a wider one.
_SMALL_SCENE, _WIDE_SCENE = (64, 12), (32, 96)
#: The variance of the log of Sentinel-1's speckle, from which the first date starts.
_SPECKLE = 0.25


class BlankDates(Exception):
    """Its argument holds the indices of dates that have no data anywhere."""

    def rest(self, stack: xr.Dataset) -> xr.Dataset:
        kept = np.delete(np.arange(stack.sizes["time"]), self.args[0])
        return cast(xr.Dataset, dates_at(stack, kept) if kept.size else stack.isel(time=kept))


def weathered(fitting: Fitting[MonitorFit], job: Job, stack: xr.Dataset, state: Any) -> Job:
    """The job with the weather of its dates, which ``like=`` may lend to a call with no state."""
    if state is not None:
        return measured(job, stack, state)

    def measure() -> dict[str, Any]:
        fit = measured(job, stack, None).fit
        return {name: getattr(fit, name) for name in _WEATHER}

    fitting.values(_WEATHER, measure)
    found, (height, width) = fitting.fit(), stack[job.present[0]].shape[1:]
    picks = same_passes(job.fit.dates, found.gain[job.present[0]].time)
    fit = replace(
        job.fit,
        gain={name: placed(gain, stack[name]) for name, gain in found.gain.items()},
        spread={name: tuple(own[n] for n in picks) for name, own in found.spread.items()},
        boxes=tuple(box for box in found.boxes if box[1] <= height and box[3] <= width),
        water=found.water,
    )
    return replace(job, fit=fit)


def _surveyed(job: Job, stack: xr.Dataset, scene: xr.DataArray) -> MonitorFit:
    """The fit with the windows and the level of water, from the first dates that there are."""
    history = np.flatnonzero(job.times[job.numbers] < moments([job.fit.start]))
    dates = history if history.size else np.arange(len(job.numbers))
    size, count = _SMALL_SCENE if is_uniform(scene) else _WIDE_SCENE
    for name in job.present:
        try:
            found = sample_boxes([dates_at(stack[name], dates).data], size=size, count=count)
            break
        except InputError:
            if name == job.present[-1]:
                raise
    orbit = np.array(job.fit.orbit_of)[job.numbers][dates]
    groups = [np.flatnonzero(orbit == number) for number in np.unique(orbit)]
    blocks = [estimate.block_residuals(base.intensity(w), groups) for _, (w,) in found]
    water = estimate.water_level(*map(np.hstack, zip(*blocks, strict=True)))
    boxes = [(rows.start, rows.stop, columns.start, columns.stop) for (rows, columns), _ in found]
    if len(boxes) == 1 and not is_uniform(scene):
        (height, width), side = scene.shape[1:], max(16, max(scene.shape[1:]) // 12)
        corners = product(range(0, height, side), range(0, width, side))
        boxes = [(i, min(i + side, height), j, min(j + side, width)) for i, j in corners]
    return replace(job.fit, boxes=tuple(boxes), water=round(float(water), 4))


class _Sample:
    """The windows with their overlap, one below the other in one image, and the state of that."""

    def __init__(self, job: Job, stack: xr.Dataset, inputs: list[Any]) -> None:
        reach, (height, width) = job.model.reach, inputs[0].shape[1:]
        self.boxes: list[Box] = [
            (slice(max(top - reach, 0), min(bottom + reach, height)),
             slice(max(left - reach, 0), min(right + reach, width)))
            for top, bottom, left, right in job.fit.boxes
        ]  # fmt: skip
        self.windows = [w or [] for w in read_boxes(inputs, self.boxes, keep_empty=True)]
        images = [image for own in self.windows for image in own[: len(job.present)]]
        unseen = np.flatnonzero(
            np.all([np.isnan(w[:, ::2, ::2]).all(axis=(1, 2)) for w in images], 0)
        )
        if empty := [
            t for t in unseen if not any(screening.has_data(stack[n], [t]) for n in job.present)
        ]:
            raise BlankDates(empty)
        self.states = [job.opened(windows) for windows in self.windows]
        self._screen(job)
        sides = np.array([[span.stop - span.start for span in box] for box in self.boxes])
        tops = np.cumsum([0, *sides[:, 0] + reach])
        self._shape = int(tops[-1]), int(sides[:, 1].max())
        self.places = [np.s_[top : top + h, :w] for top, (h, w) in zip(tops, sides, strict=False)]
        self.images = [
            self._joined([base.intensity(own[n]) for own in self.windows], np.nan)
            for n in range(len(job.present))
        ]
        blank = core.blank((1, 1), 1, job.model) | {"drift": np.full(1, np.nan)}
        self.state = {
            name: self._joined([own[name] for own in self.states], fill.flat[0])
            for name, fill in blank.items()
        }
        # (window, y, x): the flat index of each pixel of the cores, or -1 past a smaller one.
        ends = np.reshape(job.fit.boxes, (-1, 2, 2))
        self._cores = np.full((len(ends), *np.diff(ends)[..., 0].max(axis=0)), -1)
        flat = np.arange(np.prod(self._shape)).reshape(self._shape)
        for own, end, box, place in zip(self._cores, ends, self.boxes, self.places, strict=True):
            rows, columns = (slice(*(at - span.start)) for at, span in zip(end, box, strict=True))
            found = flat[place][rows, columns]
            own[: len(found), : found.shape[1]] = found

    def _screen(self, job: Job) -> None:
        """Screen the new images, beside the levels that the state has learnt of their orbits."""
        orbits, times = [job.fit.orbit_of[n] for n in job.numbers], list(job.times[job.numbers])
        known = sorted(set(orbits) & set(job.fit.orbit_of[: job.numbers.start]))
        states, images = self.states if known else [], {}
        for n, name in enumerate(job.present):
            images[name], rows = (
                [base.intensity(own[n]) for own in self.windows],
                job.rows(known, [name]),
            )
            for k, state in enumerate(states):
                level = np.where(state["level_dates"][rows], np.exp(state["level"][rows]), np.nan)
                images[name][k] = np.concatenate([level, images[name][k]])
        labels = ["the earlier dates"] * len(known) + times
        # A date is judged by those after it too, so an update could not leave the same ones out.
        images = screening.screened(images, labels, known + orbits, blanks=False)
        check_series(images[job.present[0]], labels, known + orbits)
        for k, own in enumerate(self.windows):
            own[: len(images)] = [windows[k][len(known) :] for windows in images.values()]

    def _joined(self, parts: list[np.ndarray], fill: Any) -> np.ndarray:
        out = np.full((*parts[0].shape[:-2], *self._shape), fill, parts[0].dtype)
        for part, place in zip(parts, self.places, strict=True):
            out[..., *place] = part
        return out

    def land(self, job: Job, date: core.Date) -> np.ndarray:
        """The indices of the cores, with -1 also for ground that is under an alert or water."""
        state, row = self.state, date.series[0]
        water = (state["level_dates"][row] > 0) & (state["level"][row] < job.fit.water)
        return np.where(((state["status"] != core.NONE) | water).take(self._cores), -1, self._cores)


def _gain(job: Job, scene: xr.DataArray, blocks: list[np.ndarray]) -> tuple[Any, np.ndarray]:
    """The nodes and the gain (row, column) in dB of one polarisation, from each window's blocks."""
    known = np.concatenate(blocks)
    known, uniform = known[np.isfinite(known)], 0.0
    if job.normalize and len(known) >= FEWEST:
        uniform = unchanged_level(known)
    if is_uniform(scene) or len(blocks) < 8 or not job.normalize:
        return [[0.0], [0.0]], np.round([[uniform * DB_PER_LOG]], 2)
    centres = np.reshape(job.fit.boxes, (-1, 2, 2)).mean(axis=2)
    nodes, varying = varying_gain(scene, centres, [b[None] for b in blocks], np.array([uniform]))
    return nodes, np.round((varying + uniform).reshape(*map(len, nodes)) * DB_PER_LOG, 2)


def _spread(values: np.ndarray, size: int, earlier: list[float]) -> float:
    """The variance of unchanged ground, drawn towards the usual one if the pixels are few."""
    values, numbers = values[np.isfinite(values)], rules.MONITOR
    if not values.size and not earlier:
        return 0.0
    usual = float(np.median(earlier[-numbers.memory :])) if earlier else _SPECKLE / size
    own = float(mad_std(values)) ** 2
    own, count = (
        min(own, numbers.most_spread * usual) if len(earlier) > 2 else own,
        values.size / size**2,
    )
    blended = moderated_variance(count * own, count, usual, numbers.prior_pixels)
    return float(f"{max(blended, 1e-5):.4g}")


def measured(job: Job, stack: xr.Dataset, state: xr.Dataset | None) -> Job:
    """The job with the weather of its dates."""
    scene = stack[job.present[0]]
    job = job if job.fit.boxes else replace(job, fit=_surveyed(job, stack, scene))
    fit, sizes, done = job.fit, job.model.sizes, job.numbers.start
    sample, nodes = _Sample(job, stack, inputs_of(job, stack, state)), None
    db: dict[str, list[Any]] = {n: list(fit.gain[n].db) if n in fit.gain else [] for n in fit.var}
    spread: dict[str, list[Any]] = {
        name: list(fit.spread.get(name, [[0.0] * len(sizes)] * done)) for name in job.channels
    }
    for number in job.numbers:
        date = job.date(number, np.zeros(()))
        logs, land = job.logs(sample.images, number), sample.land(job, date)
        left = core.residuals(sample.state, logs, date.series)
        for name, image, residuals in zip(fit.var, logs, left, strict=True):
            cores = np.where(land >= 0, residuals.take(land), np.float32(np.nan))
            blocks = block_means(cores, (0, 0), gain_rules.RULES.block)
            nodes, found = _gain(job, scene, list(blocks.reshape(len(blocks), -1)))
            db[name] += [0 * found] * (number - len(db[name])) + [found]
            gain = Gain(gain_fit(scene, (), nodes, found[None]))
            for place, box in zip(sample.places, sample.boxes, strict=True):
                image[place] -= gain.log(box)[0]
        means = core.evidence(sample.state, logs, date.series, job.model)
        quiet = means.reshape(*means.shape[:2], -1).take(land[land >= 0], axis=2)
        for c, name in enumerate(job.channels):
            values = quiet[:, c]
            earlier = [[v[k] for v in spread[name] if v[k]] for k in range(len(sizes))]
            spread[name].append(list(map(_spread, values, sizes, earlier)))
        date = date._replace(spread=np.transpose([spread[name][-1] for name in job.channels]))
        core.advance(sample.state, logs, date, job.model)
    gain_fits = {n: gain_fit(scene, fit.dates, nodes, np.array(v)) for n, v in db.items()}
    job = replace(job, fit=replace(fit, gain=gain_fits, spread=spread))  # type: ignore[arg-type]
    _check_gain(job, np.array(db[job.present[0]]).mean(axis=(1, 2)))
    return job


def _check_gain(job: Job, db: np.ndarray) -> None:
    """A change of the whole scene cannot be told from weather."""
    history = job.times < moments([job.fit.start])
    for sign in job.model.signs:
        odd = sign * db > (sign * db[history]).max() + gain_rules.RULES.lasting_db
        if (dates := np.flatnonzero(odd[job.numbers.start :]) + job.numbers.start).size:
            warn(
                f"On {job.fit.dates[dates[0]]} most of the scene moved by {db[dates[0]]:+.1f} dB, "
                "far more than ever in its history. That was taken for weather. If it may be "
                "real, begin a state on a wider area and give yours as mask=, or with "
                "normalize=False."
            )
