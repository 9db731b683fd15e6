"""How ``threshold`` fits a scene and works on a tile."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sarcd_xr.algorithms.mincut.potts import potts_cut
from sarcd_xr.algorithms.speckle.looks import speckle_correlation, temporal_looks
from sarcd_xr.algorithms.thresholds import classes as class_models
from sarcd_xr.algorithms.thresholds import ratio, rules
from sarcd_xr.detectors.common import base
from sarcd_xr.detectors.common.despeckling import despecklers
from sarcd_xr.detectors.common.networks import Network
from sarcd_xr.detectors.common.periods import period_mean
from sarcd_xr.detectors.common.registration import check_periods
from sarcd_xr.detectors.common.screening import screened_periods
from sarcd_xr.detectors.threshold import Histogram, ThresholdFit
from sarcd_xr.errors import warn
from sarcd_xr.stats import rules as gain_rules
from sarcd_xr.tiling.grid import Tile
from sarcd_xr.tiling.sources import Array

MEASURED = ("ratio", "looks", "correlation", "centre_db", "histogram")


@dataclass(frozen=True)
class _Pipeline:
    """From the two periods to their ratio."""

    statistics: ratio.Statistics
    has_floor: bool
    #: Whether the ratio itself is denoised.
    variation: bool
    despeckler: despecklers.Despeckler | None

    def amplitudes(
        self, before: np.ndarray, after: np.ndarray, origin: tuple[int, int] = (0, 0)
    ) -> ratio.Pair:
        if self.despeckler is not None:
            before, after = (self.despeckler.apply(_looked(p), origin) for p in (before, after))
        return _amplitude(before), _amplitude(after)

    def evidence(self, pair: ratio.Pair) -> np.ndarray:
        if not self.has_floor:
            bias = np.float32(self.variation * self.statistics.bias_db)
            return np.asarray(self.change_db(pair) + bias)
        return (ratio.denoised if self.variation else ratio.floored)(*pair, self.statistics)

    def change_db(self, pair: ratio.Pair) -> np.ndarray:
        if self.variation:
            return ratio.change_db(*pair, self.statistics)
        return ratio.decibels(*pair)


def _looked(period: np.ndarray) -> np.ndarray:
    """Intensities are averaged before they are despeckled; complex dates only after."""
    return period if period.dtype.kind == "c" else period_mean(period)[None]


def _amplitude(period: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(period_mean(base.intensity(period))))


def pipeline_of(
    fit: ThresholdFit, despeckle: Any, network: Network | None, classes: str
) -> _Pipeline:
    variation, filter_ = despeckle in ("auto", True), None
    if despeckle and not variation:
        filter_ = despecklers.despeckler(
            despeckle, dates=1, network=network, looks=fit.looks or 1, correlation=fit.correlation
        )
    return _Pipeline(ratio.Statistics(**fit.ratio), classes == "robust", variation, filter_)


def fit_scene(
    name: str,
    periods: list[Array],
    dates: dict[str, Any],
    despeckle: Any,
    network: Network | None,
    classes: str,
    looks: float | None,
) -> dict[str, Any]:
    """The fields that are `MEASURED`, from a sample."""
    windows = screened_periods(name, periods, dates, 96, 112)
    check_periods(windows, dates)
    pairs = [(_amplitude(before), _amplitude(after)) for before, after in windows]
    fit = ThresholdFit(var="", ratio=ratio.fit_statistics(pairs)._asdict())
    if despeckle and despeckle not in ("auto", True):
        looks = looks or temporal_looks(np.hstack([np.reshape(p, (2, -1)) for p in pairs]) ** 2)
        correlation = speckle_correlation([np.square(pair) for pair in pairs])
        fit = replace(fit, looks=looks, correlation=correlation)
    pipeline = pipeline_of(fit, despeckle, network, classes)
    parts = [pipeline.evidence(pipeline.amplitudes(b, a)) for b, a in windows]
    if classes == "plain":
        # The paper's criterion would make a class of the spike of saturated pixels.
        parts = [part[~ratio.saturated(*pair)] for part, pair in zip(parts, pairs, strict=True)]
    values = ratio.finite(parts)
    centre = pipeline.statistics.gain_db if classes == "robust" else 0.0
    counts, _, reach = class_models.histogram(values, centre)
    fit = replace(fit, centre_db=centre, histogram=Histogram(tuple(counts), reach))
    return {name: getattr(fit, name) for name in MEASURED}


def histogram_of(fit: ThresholdFit) -> class_models.Histogram:
    stored = fit.histogram
    return class_models.Histogram(np.asarray(stored.counts), fit.centre_db, stored.reach_db)


def thresholds_of(
    fit: ThresholdFit, model: str, classes: str, direction: str, by_hand: float | None
) -> dict[str, float]:
    """The ratio in dB past which each wanted side is flagged."""
    sides = {side: sign for side, sign in class_models.SIDES.items() if direction in ("both", side)}
    if by_hand is not None:
        return {side: sign * abs(by_hand) for side, sign in sides.items()}
    hist = histogram_of(fit)
    if classes == "robust":
        cut = class_models.otsu_cut(hist, fit.ratio["noise_db"], direction)
        if doubt := _doubt(hist, cut, sides):
            warn(f"{doubt} To set the cut by hand, pass threshold_db= (--threshold-db).")
    else:
        cut = class_models.minimum_error_cut(hist, model, direction)
    return {side: hist.centre + sign * cut for side, sign in sides.items()}


def _doubt(hist: class_models.Histogram, cut: float, sides: dict[str, int]) -> str | None:
    """What was seen and done, if it is not plain which ground is the unchanged one."""
    if hist.counts[abs(hist.offsets) < cut].sum() < hist.counts.sum() / gain_rules.RULES.rarest:
        return (
            f"Most of the scene has changed, if ground at {hist.centre:+.1f} dB has not. If "
            "instead the two images differ in calibration, scale one to match the other."
        )
    if max(sign * hist.centre for sign in sides.values()) > rules.RULES.suspect_db:
        return (
            f"The whole scene shifted by {hist.centre:+.1f} dB. That was taken for calibration or "
            "weather, and only what shifted further is flagged."
        )
    return None


def threshold_tile(
    pipeline: _Pipeline,
    thresholds: dict[str, float],
    centre: float | None,
    regularize: bool,
    tile: Tile,
    before: np.ndarray,
    after: np.ndarray,
) -> dict[str, np.ndarray]:
    """With no ``centre``, the thresholds were set by hand and apply to the plain ratio."""
    pair = pipeline.amplitudes(before, after, tile.origin)
    change_db = pipeline.change_db(pair)
    evidence = change_db if centre is None else pipeline.evidence(pair)
    valid = np.isfinite(evidence)
    past = {side: class_models.SIDES[side] * (evidence - cut) for side, cut in thresholds.items()}
    score = np.maximum.reduce(list(past.values()))
    change = score > 0
    if regularize:
        relative = dict.fromkeys(class_models.SIDES, np.where(valid, -1.0, np.nan))
        relative |= {
            s: past[s] / max(abs(cut - (centre or 0)), 1.0) for s, cut in thresholds.items()
        }
        change = potts_cut([relative["decrease"], relative["increase"]], rules.RULES.potts)
    if len(thresholds) == 1:
        # Whatever the rest of the scene did, ground that went the other way is not of this side.
        towards = class_models.SIDES[next(iter(thresholds))] * change_db
        change, score = (
            change & (towards > 0),
            np.where(towards > 0, score, np.fmin(score, towards)),
        )
    images = {"before": pair[0] ** 2, "after": pair[1] ** 2, "change_db": change_db}
    return {"change": change, "score": score, "valid": valid, **images}
