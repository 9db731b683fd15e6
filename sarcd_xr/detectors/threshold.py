"""``threshold``: an automatic change map from two dates or periods."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.algorithms.speckle.looks import speckle_correlation, temporal_looks
from sarcd_xr.algorithms.thresholds import MODELS, ratio
from sarcd_xr.algorithms.thresholds import classes as class_models
from sarcd_xr.algorithms.thresholds.regularize import regularize as graph_cut
from sarcd_xr.detectors.common import base, despecklers, options
from sarcd_xr.detectors.common.networks import Network, load_networks
from sarcd_xr.detectors.common.periods import period_mean, select_periods
from sarcd_xr.detectors.common.recentring import recentred, require_complex
from sarcd_xr.errors import SarcdWarning
from sarcd_xr.results.result import label_result, read_record
from sarcd_xr.tiling.engine import Output, map_tiles
from sarcd_xr.tiling.grid import Tile
from sarcd_xr.tiling.sample import sample_windows

_TUNING = ratio.Tuning()
#: No threshold lies nearer to the centre than the sensor's stability, nor this share of the noise.
_LEAST_DB, _LEAST_NOISE = 1.0, 0.3
_POTTS_WEIGHT = 0.1
_OUTPUTS = base.OUTPUTS | {"change_db": Output(np.float32)}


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


@base.detector("model", "direction", "despeckle", "classes", "regularize")
def threshold(
    obj: base.Images,
    *,
    before: Any = None,
    after: Any = None,
    model: str = "lognormal",
    direction: str = "both",
    despeckle: str | bool | None = "auto",
    classes: str = "robust",
    regularize: bool = True,
    looks: float | None = None,
    weights: Any = None,
    device: str = "cpu",
    orbit: str | int | None = None,
    var: str | None = None,
    unit: str | None = None,
    like: xr.Dataset | None = None,
    tile: int | None = None,
    halo: int | None = None,
) -> xr.Dataset:
    """Map what became brighter or darker between two dates, with automatic thresholds.

    Parameters
    ----------
    before, after
        A time label, or a slice whose dates are averaged. By default the first and the last date.
    model
        The law of a class in the minimum-error criterion: ``"lognormal"``, ``"gaussian"``,
        ``"nakagami"`` or ``"weibull"``.
    direction
        ``"both"``, ``"increase"`` or ``"decrease"``. Open water is a decrease.
    despeckle
        ``"auto"`` denoises the ratio itself, which maps best. A method of `despeckle` filters each
        image. ``False`` does neither.
    classes
        ``"robust"`` allows for heavy tails and for no change at all. ``"plain"`` is the paper's
        single threshold, which always splits the histogram.
    regularize
        Smooth the map with a graph cut.
    looks
        Equivalent number of looks, for a method of `despeckle`. Estimated by default.
    weights, device
        As for `despeckle`.
    orbit, var, unit, like, tile, halo
        As for `decompose`.

    Returns
    -------
    xarray.Dataset
        ``change``, ``valid``, ``score`` (dB past the threshold), ``change_db``, and the mean
        intensities ``before`` and ``after``. Lazy if the input is.

    Examples
    --------
    >>> import sarcd_xr
    >>> pair, truth = sarcd_xr.simulate.flood_pair()
    >>> sarcd_xr.evaluate(pair.sarcd.threshold(direction="decrease"), truth)["kappa"] > 0.9
    True
    """
    options.check_choice("model", model, MODELS)
    options.check_choice("direction", direction, ("both", *class_models.SIDES))
    options.check_choice("despeckle", despeckle, (*despecklers.METHODS, True, False, None))
    options.check_choice("classes", classes, ("robust", "plain"))
    options.check_looks(looks)
    fitted = base.earlier_fit(like)
    series = base.one_series(obj, var, unit, orbit, fitted)
    base.require_dates(series, "threshold")
    periods = select_periods(series, before, after, fitted)
    if like is not None:
        base.require_same(read_record(like), despeckle=despeckle, classes=classes)
    network = load_networks([despeckle], weights, device, fitted).get(str(despeckle))
    if despeckle == "merlin":
        require_complex(series, "despeckle='merlin'", "use despeckle='sar2sar'")
        periods = [recentred(period, defer=like is not None) for period in periods]
    windows = [] if like is not None else sample_windows(periods, size=96, count=112)
    if looks is not None:
        fitted["looks"] = float(looks)
    pipeline = _pipeline(windows, despeckle, network, classes, fitted)
    if like is None:
        _fit_histogram(windows, pipeline, classes, fitted)
    fitted["thresholds_db"] = _thresholds(fitted, model, classes, direction)
    margin = 16 + (0 if pipeline.despeckler is None else pipeline.despeckler.halo)
    layers = sum(len(period) for period in periods)
    grid = base.tile_grid(series, tile, halo, layers=layers, largest=512, margin=margin)
    fitted |= {"tile": grid.tile, "halo": grid.halo}
    task = partial(
        _threshold_tile, pipeline, fitted["thresholds_db"], fitted["centre_db"], regularize
    )
    return label_result(map_tiles(task, periods, _OUTPUTS, grid), series, fitted)


def _pipeline(
    windows: list[list[np.ndarray]],
    despeckle: Any,
    network: Network | None,
    classes: str,
    fitted: dict[str, Any],
) -> _Pipeline:
    tuning = _TUNING if classes == "robust" else _TUNING._replace(floor=0.0)
    pairs = [(_amplitude(before), _amplitude(after)) for before, after in windows]
    if pairs:
        fitted["ratio"] = ratio.fit_statistics(pairs, tuning)._asdict()
    variation = despeckle in ("auto", True)
    pipeline = _Pipeline(ratio.Statistics(**fitted["ratio"]), tuning, variation, None)
    if variation or not despeckle:
        return pipeline
    if "looks" not in fitted:
        fitted["looks"] = temporal_looks(np.hstack([np.reshape(p, (2, -1)) for p in pairs]) ** 2)
    if pairs:
        fitted["correlation"] = speckle_correlation([np.square(pair) for pair in pairs])
    speckle = {name: fitted[name] for name in ("looks", "correlation")}
    return replace(
        pipeline, despeckler=despecklers.despeckler(despeckle, dates=1, network=network, **speckle)
    )


def _fit_histogram(
    windows: list[list[np.ndarray]], pipeline: _Pipeline, classes: str, fitted: dict[str, Any]
) -> None:
    parts, floor = [], pipeline.tuning.floor * pipeline.statistics.mean_amplitude / 2
    for window in windows:
        pair = pipeline.amplitudes(window[0], window[1])
        # Saturated pixels, and those under the floor, would make unchanged ground look too steady.
        telling = (pair[0] != pair[1]) & (np.maximum(*pair) > floor)
        parts.append(pipeline.evidence(pair)[telling])
    values = ratio.informative(parts)
    centre = class_models.main_mode(values) if classes == "robust" else 0.0
    counts, _, reach = class_models.histogram(values, centre)
    fitted |= {"centre_db": centre, "histogram": {"counts": counts, "reach_db": reach}}


def _thresholds(
    fitted: dict[str, Any], model: str, classes: str, direction: str
) -> dict[str, float]:
    """The ratio in dB past which each wanted side is flagged."""
    stored, centre = fitted["histogram"], fitted["centre_db"]
    hist = class_models.Histogram(np.asarray(stored["counts"]), centre, stored["reach_db"])
    if classes == "robust":
        least = max(_LEAST_DB, _LEAST_NOISE * fitted["ratio"]["noise_db"])
        cuts = class_models.robust_thresholds(hist, model, least)
        inside = (hist.offsets < cuts["increase"]) & (hist.offsets > -cuts["decrease"])
        if hist.counts[inside].sum() < 0.3 * hist.counts.sum():
            warnings.warn(
                f"Most of the scene has changed, if ground at {centre:+.1f} dB has not. If instead "
                "the two images differ in calibration, scale one to match the other.",
                SarcdWarning,
                stacklevel=4,
            )
    else:
        cuts = class_models.plain_thresholds(hist, model, direction)
    return {
        side: centre + sign * cuts[side]
        for side, sign in class_models.SIDES.items()
        if direction in ("both", side)
    }


def _threshold_tile(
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
