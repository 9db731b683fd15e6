"""How ``threshold`` fits a scene and works on a tile."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sarcd_xr.algorithms.speckle.looks import speckle_correlation, temporal_looks
from sarcd_xr.algorithms.thresholds import classes as class_models
from sarcd_xr.algorithms.thresholds import ratio
from sarcd_xr.algorithms.thresholds.regularize import regularize as graph_cut
from sarcd_xr.detectors.common import base, despecklers
from sarcd_xr.detectors.common.networks import Network
from sarcd_xr.detectors.common.periods import period_mean
from sarcd_xr.detectors.threshold import Histogram, ThresholdFit
from sarcd_xr.errors import SarcdWarning
from sarcd_xr.tiling.grid import Tile
from sarcd_xr.tiling.sample import sample_windows
from sarcd_xr.tiling.sources import Array

_TUNING = ratio.Tuning()
#: No threshold lies nearer to the centre than the sensor's stability, nor this share of the noise.
_LEAST_DB, _LEAST_NOISE = 1.0, 0.3
_POTTS_WEIGHT = 0.1


@dataclass(frozen=True)
class _Pipeline:
    """From the two periods to their ratio."""

    statistics: ratio.Statistics
    tuning: ratio.Tuning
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
        if self.variation:
            return ratio.denoised(*pair, self.statistics, self.tuning)
        if self.tuning.floor == 0:
            return ratio.decibels(*pair)
        return ratio.floored(*pair, self.statistics, self.tuning)

    def change_db(self, pair: ratio.Pair) -> np.ndarray:
        if self.variation:
            return ratio.change_db(*pair, self.statistics, self.tuning)
        return ratio.decibels(*pair)


def _looked(period: np.ndarray) -> np.ndarray:
    """Intensities are averaged before they are despeckled; complex dates only after."""
    return period if period.dtype.kind == "c" else period_mean(period)[None]


def _amplitude(period: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(period_mean(base.intensity(period))))


def _tuning(classes: str) -> ratio.Tuning:
    return _TUNING if classes == "robust" else _TUNING._replace(floor=0.0)


def pipeline_of(
    fit: ThresholdFit, despeckle: Any, network: Network | None, classes: str
) -> _Pipeline:
    variation, filter_ = despeckle in ("auto", True), None
    if despeckle and not variation:
        filter_ = despecklers.despeckler(
            despeckle, dates=1, network=network, looks=fit.looks or 1, correlation=fit.correlation
        )
    return _Pipeline(ratio.Statistics(**fit.ratio), _tuning(classes), variation, filter_)


def fit_scene(
    periods: list[Array], despeckle: Any, network: Network | None, classes: str, looks: float | None
) -> ThresholdFit:
    """The ratio's statistics and its histogram, from a sample."""
    windows = sample_windows(periods, size=96, count=112)
    pairs = [(_amplitude(before), _amplitude(after)) for before, after in windows]
    fit = ThresholdFit(var="", ratio=ratio.fit_statistics(pairs, _tuning(classes))._asdict())
    if despeckle and despeckle not in ("auto", True):
        looks = looks or temporal_looks(np.hstack([np.reshape(p, (2, -1)) for p in pairs]) ** 2)
        correlation = speckle_correlation([np.square(pair) for pair in pairs])
        fit = replace(fit, looks=looks, correlation=correlation)
    pipeline = pipeline_of(fit, despeckle, network, classes)
    parts, floor = [], pipeline.tuning.floor * pipeline.statistics.mean_amplitude / 2
    for window in windows:
        pair = pipeline.amplitudes(window[0], window[1])
        # Saturated pixels, and those under the floor, would make unchanged ground look too steady.
        telling = (pair[0] != pair[1]) & (np.maximum(*pair) > floor)
        parts.append(pipeline.evidence(pair)[telling])
    values = ratio.informative(parts)
    centre = class_models.main_mode(values) if classes == "robust" else 0.0
    counts, _, reach = class_models.histogram(values, centre)
    return replace(fit, centre_db=centre, histogram=Histogram(tuple(counts), reach))


def histogram_of(fit: ThresholdFit) -> class_models.Histogram:
    stored = fit.histogram
    return class_models.Histogram(np.asarray(stored.counts), fit.centre_db, stored.reach_db)


def thresholds_of(fit: ThresholdFit, model: str, classes: str, direction: str) -> dict[str, float]:
    """The ratio in dB past which each wanted side is flagged."""
    hist, centre = histogram_of(fit), fit.centre_db
    if classes == "robust":
        least = max(_LEAST_DB, _LEAST_NOISE * fit.ratio["noise_db"])
        cuts = class_models.robust_thresholds(hist, model, least)
        inside = (hist.offsets < cuts["increase"]) & (hist.offsets > -cuts["decrease"])
        if hist.counts[inside].sum() < 0.3 * hist.counts.sum():
            warnings.warn(
                f"Most of the scene has changed, if ground at {centre:+.1f} dB has not. If instead "
                "the two images differ in calibration, scale one to match the other.",
                SarcdWarning,
                stacklevel=5,
            )
    else:
        cuts = class_models.plain_thresholds(hist, model, direction)
    return {
        side: centre + sign * cuts[side]
        for side, sign in class_models.SIDES.items()
        if direction in ("both", side)
    }


def threshold_tile(
    pipeline: _Pipeline,
    thresholds: dict[str, float],
    centre: float,
    regularize: bool,
    tile: Tile,
    before: np.ndarray,
    after: np.ndarray,
) -> dict[str, np.ndarray]:
    pair = pipeline.amplitudes(before, after, tile.origin)
    evidence = pipeline.evidence(pair)
    valid = np.isfinite(evidence)
    past = {side: class_models.SIDES[side] * (evidence - cut) for side, cut in thresholds.items()}
    score = np.maximum.reduce(list(past.values()))
    change = score > 0
    if regularize:
        relative = dict.fromkeys(class_models.SIDES, np.where(valid, -1.0, np.nan))
        relative |= {s: past[s] / max(abs(cut - centre), 1.0) for s, cut in thresholds.items()}
        change = graph_cut(relative["decrease"], relative["increase"], _POTTS_WEIGHT)
    images = {"before": pair[0] ** 2, "after": pair[1] ** 2, "change_db": pipeline.change_db(pair)}
    return {"change": change, "score": score, "valid": valid, **images}
