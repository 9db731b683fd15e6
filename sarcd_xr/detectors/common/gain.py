"""The per-date gain that ``breaks`` and ``decompose`` remove: fitted once, applied to each tile."""

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import Any, cast

import numpy as np
import xarray as xr

from sarcd_xr.algorithms.series import gain as estimate
from sarcd_xr.detectors.common import base
from sarcd_xr.detectors.common.fits import GainFit
from sarcd_xr.detectors.common.orbits import orbit_numbers
from sarcd_xr.detectors.common.registration import check_series
from sarcd_xr.errors import InputError, warn
from sarcd_xr.geo.georef import pixel_metres
from sarcd_xr.tiling.grid import Box
from sarcd_xr.tiling.sample import sample_boxes

_WINDOW = 32
#: The gain is smoothed over at least this length, so that a flood is a minority wherever it lies.
_SMOOTHING_METRES = 10_000
#: A scene that is shorter than this has one gain per date.
_UNIFORM_METRES = 25_000
_MOST_NODES = 16
#: So many pixels tell how unchanged ground varies.
_NULL_PIXELS = 16_000
_SAME_PASS = np.timedelta64(10, "m")
_DB = 10 / np.log(10)


class SeriesSample:
    """Windows spread over one (time, y, x) series. They are read on first use."""

    def __init__(self, series: xr.DataArray) -> None:
        self.series = series
        self.pixel_metres = pixel_metres(series)
        self.extent = np.multiply(series.shape[1:], self.pixel_metres)

    @property
    def is_uniform(self) -> bool:
        """Whether the scene is small enough to have one gain per date."""
        return bool(self.extent.max() < _UNIFORM_METRES)

    @cached_property
    def _found(self) -> list[tuple[Box, np.ndarray]]:
        dates = self.series.sizes["time"]
        # Each window costs a whole chunk of every date, so they are as few as will do.
        if self.is_uniform:
            size, count = 2 * _WINDOW, int(np.clip(512 // dates, 12, 32))
        else:
            size, count = _WINDOW, 256 if self.series.size <= 2**29 and dates <= 256 else 64
        found = sample_boxes([self.series.data], size=size, count=count)
        return [(box, base.intensity(window)) for box, (window,) in found]

    def check_registration(self, read: bool) -> None:
        """Warn of dates that lie off the others, if the sample has been or is to be ``read``."""
        if "_found" in vars(self) or (read and not self.is_empty):
            times, orbits = self.series["time"].values, orbit_numbers(self.series)
            check_series(self.corrected(None), times, orbits)

    @property
    def is_empty(self) -> bool:
        try:
            return not self._found
        except InputError:
            return True

    @cached_property
    def pixels(self) -> np.ndarray:
        """(time, n) intensities of the pixels that have any data."""
        return self.without(None)

    @property
    def boxes(self) -> list[Box]:
        return [box for box, _ in self._found]

    def corrected(self, gain: "Gain | None") -> list[np.ndarray]:
        """The windows (time, y, x), with the gain removed."""
        return [w if gain is None else gain.remove(w, box) for box, w in self._found]

    def without(self, gain: "Gain | None") -> np.ndarray:
        """`pixels`, with the gain removed."""
        pixels = np.hstack([part.reshape(len(part), -1) for part in self.corrected(gain)])
        return np.asarray(pixels[:, np.isfinite(pixels).any(axis=0)])

    def windows(self) -> list[tuple[tuple[float, float], np.ndarray]]:
        """The centre and the intensities of each window. A small image is cut into windows."""
        cut = len(self._found) == 1 and not self.is_uniform
        out = []
        for (rows, cols), values in self._found:
            height, width = (max(16, size // 16) if cut else size for size in values.shape[1:])
            for i, j in product(
                range(0, values.shape[1], height), range(0, values.shape[2], width)
            ):
                part = values[:, i : i + height, j : j + width]
                middle = rows.start + i + part.shape[1] / 2, cols.start + j + part.shape[2] / 2
                out.append((middle, part))
        return out


def logs_of(samples: Sequence[SeriesSample], gains: Sequence["Gain | None"]) -> list[np.ndarray]:
    """A few windows (polarisation, time, y, x) of logs, free of the gain, where all have data."""
    each = [
        dict(zip(map(str, s.boxes), s.corrected(g), strict=True))
        for s, g in zip(samples, gains, strict=True)
    ]
    windows = [[found.get(box, first * np.nan) for found in each] for box, first in each[0].items()]
    if len(windows) == 1:
        _, height, width = windows[0][0].shape
        corners = product(range(0, height, 2 * _WINDOW), range(0, width, 2 * _WINDOW))
        windows = [
            [w[:, i : i + 2 * _WINDOW, j : j + 2 * _WINDOW] for w in windows[0]] for i, j in corners
        ]
        windows = [windows[n] for n in np.random.default_rng(0).permutation(len(windows))]
    known = np.cumsum([np.isfinite(window[0]).any(axis=0).sum() for window in windows])
    return [np.log(window) for window in windows[: 1 + np.searchsorted(known, _NULL_PIXELS)]]


def with_data(samples: dict[str, SeriesSample]) -> dict[str, SeriesSample]:
    """Without the polarisations that hold no data, unless none holds any."""
    empty = [name for name, sample in samples.items() if len(samples) > 1 and sample.is_empty]
    if len(empty) in (0, len(samples)):
        return samples
    message = f"No data was found in {' or '.join(empty)}, which is left out."
    warn(message)
    return {name: sample for name, sample in samples.items() if name not in empty}


def fit_gain(
    sample: SeriesSample, groups: Sequence[np.ndarray], earlier: GainFit | None = None
) -> GainFit:
    """``groups`` are the dates of each orbit. An ``earlier`` fit is reused, and reads no pixel."""
    series = sample.series
    if earlier is not None:
        return gain_fit(series, labels_of(series["time"].values), *_carried_over(series, earlier))
    nodes, logs = _fit(sample, groups)
    return gain_fit(series, labels_of(series["time"].values), nodes, np.round(logs * _DB, 2))


def gain_fit(series: xr.DataArray, labels: Sequence[str], nodes: Any, db: np.ndarray) -> GainFit:
    record: dict[str, Any] = {
        "time": labels,
        "rows": nodes[0],
        "columns": nodes[1],
        "db": db.tolist(),
    }
    for dim, places in zip(("y", "x"), nodes, strict=True):
        if (axis := _axis(series, dim)) is not None:
            record[dim] = [axis[0] + axis[1] * place for place in places]
    return GainFit(**record)


def _fit(sample: SeriesSample, groups: Sequence[np.ndarray]) -> tuple[list[Any], np.ndarray]:
    if sample.series[0].size < estimate.FEWEST_PIXELS:
        return [[0.0], [0.0]], np.zeros((len(sample.series), 1, 1))
    centres, windows = zip(*sample.windows(), strict=True)
    blocks, levels = zip(*(estimate.block_residuals(w, groups) for w in windows), strict=True)
    water = estimate.water_level(np.hstack(blocks), np.hstack(levels))
    for residuals, level in zip(blocks, levels, strict=True):
        residuals[:, level < water] = np.nan
    joined = np.hstack(blocks)
    if sample.is_uniform or len(blocks) < 8:
        steady = joined[:, ~estimate.changed_blocks(joined)]
        return [[0.0], [0.0]], estimate.uniform_gain(steady, groups)[:, None, None]
    uniform = estimate.uniform_gain(joined, groups)
    axes, varying = varying_gain(sample, centres, blocks, uniform)
    for dates in groups:
        varying[:, dates] -= np.median((varying + uniform)[:, dates], axis=1, keepdims=True)
    return axes, (varying + uniform).T.reshape(-1, *map(len, axes))


def varying_gain(
    sample: SeriesSample, centres: Any, blocks: Sequence[np.ndarray], uniform: np.ndarray
) -> tuple[list[Any], np.ndarray]:
    """The rows and columns of some nodes, and how far (node, time) each lies from the scene."""
    places = np.multiply(centres, sample.pixel_metres)
    distances = np.sort(np.linalg.norm(places[:, None] - places[None], axis=2), axis=1)
    length = max(_SMOOTHING_METRES, 0.55 * float(np.median(distances[:, 3])))
    counts = np.minimum(np.ceil(sample.extent / length).astype(int) + 1, _MOST_NODES)
    axes = [np.linspace(0, n - 1, k) for n, k in zip(sample.series.shape[1:], counts, strict=True)]
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    local = np.array([[estimate.majority(date)[0] for date in window] for window in blocks])
    # What varies is smoothed; where there is no data, the scene's gain is left.
    varying = estimate.smooth_gain(
        nodes * sample.pixel_metres / length, places / length, local - uniform
    )
    return [axis.tolist() for axis in axes], varying


def labels_of(times: np.ndarray) -> list[str]:
    return [str(t) for t in (times.astype("datetime64[s]") if times.dtype.kind == "M" else times)]


def _axis(series: xr.DataArray, dim: str) -> tuple[float, float] | None:
    """The first coordinate and the step."""
    if dim not in series.coords or series.sizes[dim] < 2 or series[dim].dtype.kind not in "iuf":
        return None
    first, last = (float(value) for value in series[dim].values[[0, -1]])
    return (first, (last - first) / (series.sizes[dim] - 1)) if first != last else None


def same_passes(times: np.ndarray, labels: list[str], earlier: Sequence[str]) -> list[int]:
    """Each date's index among the earlier ones, or -1. The next burst comes seconds later."""
    if times.dtype.kind == "M" and "T" in earlier[0]:
        apart = np.abs(times[:, None] - np.array(earlier, "datetime64[s]"))
        return list(np.where(apart.min(axis=1) < _SAME_PASS, apart.argmin(axis=1), -1))
    return [earlier.index(label) if label in earlier else -1 for label in labels]


def _carried_over(series: xr.DataArray, earlier: GainFit) -> tuple[list[Any], np.ndarray]:
    """An earlier gain on the dates and the grid of this series."""
    old, labels = np.array(earlier.db, float), labels_of(series["time"].values)
    picks = same_passes(series["time"].values, labels, earlier.time)
    if -1 in picks and old.any():
        warn(
            f"like= holds no gain for {labels[picks.index(-1)]}, so {picks.count(-1)} date(s) stay "
            "uncorrected. Leave out like= to fit them, or pass normalize=False."
        )
    db, nodes = np.concatenate([old, np.zeros_like(old[:1])])[picks], []
    for n, dim, pixels, mapped in (
        (1, "y", earlier.rows, earlier.y),
        (2, "x", earlier.columns, earlier.x),
    ):
        axis, places = _axis(series, dim), np.array(pixels)
        if axis is not None and mapped is not None:
            places = np.round((np.array(mapped) - axis[0]) / axis[1], 6) + 0.0
        db = db.take(np.argsort(places), axis=n)
        nodes.append(np.sort(places).tolist())
    return nodes, db


class Gain:
    """A fitted gain, interpolated between its rows and columns."""

    def __init__(self, fit: GainFit) -> None:
        self._nodes = [np.round(places, 6) for places in (fit.rows, fit.columns)]
        self._logs = (np.array(fit.db) / _DB).astype(np.float32)

    @property
    def is_unity(self) -> bool:
        return not self._logs.any()

    def log(self, window: Box) -> np.ndarray:
        """The natural log of the gain, broadcastable to (time, y, x) over the window."""
        logs = self._logs
        for axis, nodes, span in zip((1, 2), self._nodes, window, strict=True):
            if len(nodes) > 1:
                at = np.interp(np.arange(span.start, span.stop), nodes, np.arange(len(nodes)))
                low = np.minimum(at.astype(int), len(nodes) - 2)
                share = (at - low).astype(np.float32).reshape((-1, 1) if axis == 1 else -1)
                logs = logs.take(low, axis) + np.diff(logs, axis=axis).take(low, axis) * share
        return cast(np.ndarray, logs)

    def remove(self, intensity: np.ndarray, window: Box) -> np.ndarray:
        return intensity if self.is_unity else intensity * np.exp(-self.log(window))
