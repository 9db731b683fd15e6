"""The per-date gain that ``breaks`` and ``decompose`` remove: fitted once, applied to each tile."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import xarray as xr

from sarcd_xr.algorithms.series import gain as estimate
from sarcd_xr.detectors.common.fits import GainFit
from sarcd_xr.detectors.common.orbits import labels_of, same_passes
from sarcd_xr.errors import warn
from sarcd_xr.geo.georef import pixel_metres
from sarcd_xr.stats import DB_PER_LOG, rules
from sarcd_xr.stats.level import FEWEST, shorth
from sarcd_xr.tiling.grid import Box

_MOST_NODES = 16
ONE_NODE = [[0.0], [0.0]]


def _extent(series: xr.DataArray) -> np.ndarray:
    return np.asarray(np.multiply(series.shape[1:], pixel_metres(series)))


def is_uniform(series: xr.DataArray) -> bool:
    """Whether the scene has one gain per date, being under 2.5 smoothing lengths long."""
    return bool(_extent(series).max() < 2500 * rules.RULES.smoothing_km)


def fit_gain(
    series: xr.DataArray, windows: Sequence[tuple[Box, np.ndarray]], groups: Sequence[np.ndarray]
) -> GainFit:
    """From windows of intensity (time, y, x). ``groups`` are the dates of each orbit."""
    if series[0].size < FEWEST * rules.RULES.block**2:
        return uniform_fit(series, np.zeros(len(series)))
    blocks, levels = zip(*(estimate.block_residuals(w, groups) for _, w in windows), strict=True)
    water = estimate.water_level(np.hstack(blocks), np.hstack(levels))
    for residuals, level in zip(blocks, levels, strict=True):
        residuals[:, level < water] = np.nan
    joined = np.hstack(blocks)
    if is_uniform(series) or len(blocks) < 8:
        gain = estimate.uniform_gain(estimate.steady_blocks(joined), groups)
        warn_of_a_step(series, gain)
        return uniform_fit(series, gain)
    uniform = estimate.uniform_gain(joined, groups)
    warn_of_a_step(series, uniform)
    centres = [[(span.start + span.stop) / 2 for span in box] for box, _ in windows]
    nodes, varying = varying_gain(series, centres, blocks, uniform)
    for dates in groups:
        varying[:, dates] -= np.median((varying + uniform)[:, dates], axis=1, keepdims=True)
    db = np.round((varying + uniform).T.reshape(-1, *map(len, nodes)) * DB_PER_LOG, 2)
    return gain_fit(series, labels_of(series["time"].values), nodes, db)


def warn_of_a_step(series: xr.DataArray, gain: np.ndarray) -> None:
    if found := estimate.lasting_step(gain):
        warn(
            f"Most of the scene moved by {found[1] * DB_PER_LOG:+.1f} dB in {series.name} around "
            f"{labels_of(series['time'].values)[found[0]]}, and stayed there. That was taken for "
            "weather or season, and is not mapped. If it may be real, open a wider area and give "
            "yours as mask=, or pass normalize=False."
        )


def uniform_fit(series: xr.DataArray, logs: np.ndarray) -> GainFit:
    """One gain for each date, from its natural log."""
    db = np.round(logs[:, None, None] * DB_PER_LOG, 2)
    return gain_fit(series, labels_of(series["time"].values), ONE_NODE, db)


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


def varying_gain(
    series: xr.DataArray, centres: Any, blocks: Sequence[np.ndarray], uniform: np.ndarray
) -> tuple[list[Any], np.ndarray]:
    """The rows and columns of some nodes, and how far (node, time) each lies from the scene."""
    places = np.multiply(centres, pixel_metres(series))
    distances = np.sort(np.linalg.norm(places[:, None] - places[None], axis=2), axis=1)
    length = max(1000 * rules.RULES.smoothing_km, 0.55 * float(np.median(distances[:, 3])))
    counts = np.minimum(np.ceil(_extent(series) / length).astype(int) + 1, _MOST_NODES)
    axes = [np.linspace(0, n - 1, k) for n, k in zip(series.shape[1:], counts, strict=True)]
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    local = np.array([[shorth(date)[0] for date in window] for window in blocks])
    # What varies is smoothed; where there is no data, the scene's gain is left.
    varying = estimate.smooth_gain(
        nodes * pixel_metres(series) / length, places / length, local - uniform
    )
    return [axis.tolist() for axis in axes], varying


def _axis(series: xr.DataArray, dim: str) -> tuple[float, float] | None:
    """The first coordinate and the step."""
    if dim not in series.coords or series.sizes[dim] < 2 or series[dim].dtype.kind not in "iuf":
        return None
    first, last = (float(value) for value in series[dim].values[[0, -1]])
    return (first, (last - first) / (series.sizes[dim] - 1)) if first != last else None


def placed(gain: GainFit, series: xr.DataArray) -> GainFit:
    """A gain, which may be lent by ``like=``, on the dates and the grid of this series."""
    labels = labels_of(series["time"].values)
    db, nodes = np.array(gain.db, float)[same_passes(labels, gain.time)], []
    for n, dim, pixels, mapped in (
        (1, "y", gain.rows, gain.y),
        (2, "x", gain.columns, gain.x),
    ):
        axis, places = _axis(series, dim), np.array(pixels)
        if axis is not None and mapped is not None:
            places = np.round((np.array(mapped) - axis[0]) / axis[1], 6) + 0.0
        db = db.take(np.argsort(places), axis=n)
        nodes.append(np.sort(places).tolist())
    return gain_fit(series, labels, nodes, db)


class Gain:
    """A fitted gain, interpolated between its rows and columns."""

    def __init__(self, fit: GainFit) -> None:
        self._nodes = [np.round(places, 6) for places in (fit.rows, fit.columns)]
        self._logs = (np.array(fit.db) / DB_PER_LOG).astype(np.float32)

    @property
    def is_unity(self) -> bool:
        return not self._logs.any()

    def _along(self, logs: np.ndarray, axis: int, pixels: np.ndarray) -> np.ndarray:
        if len(nodes := self._nodes[axis - 1]) == 1:
            return logs
        at = np.interp(pixels, nodes, np.arange(len(nodes)))
        low = np.minimum(at.astype(int), len(nodes) - 2)
        share = (at - low).astype(np.float32).reshape((-1, 1) if axis == 1 else -1)
        found = np.diff(logs, axis=axis).take(low, axis)
        found *= share
        found += logs.take(low, axis)
        return cast(np.ndarray, found)

    def log(self, window: Box) -> np.ndarray:
        """The natural log of the gain, broadcastable to (time, y, x) over the window."""
        if self._logs.shape[1:] == (1, 1):
            return np.asarray(self._logs)
        rows, columns = (np.arange(span.start, span.stop) for span in window)
        return self._along(self._along(self._logs, 1, rows), 2, columns)

    def log_at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The same, broadcastable to (time, pixel) for these pixels."""
        logs, nodes = self._along(self._logs, 1, rows), self._nodes[1]
        if len(nodes) == 1:
            return logs[..., 0]
        at = np.interp(columns, nodes, np.arange(len(nodes)))
        low, own = np.minimum(at.astype(int), len(nodes) - 2), np.arange(logs.shape[1])
        left, right = logs[:, own, low], logs[:, own, low + 1]
        return cast(np.ndarray, (right - left) * (at - low).astype(np.float32) + left)

    def remove(self, intensity: np.ndarray, window: Box) -> np.ndarray:
        return intensity if self.is_unity else intensity * np.exp(-self.log(window))
