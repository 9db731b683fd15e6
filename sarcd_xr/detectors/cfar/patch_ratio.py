"""How ``cfar`` fits a scene and works on a tile."""

from typing import Any

import numpy as np
from scipy import ndimage, stats

from sarcd_xr.algorithms.speckle import calibration
from sarcd_xr.detectors.common.despeckling import parts
from sarcd_xr.detectors.common.fitting import Fitting
from sarcd_xr.detectors.common.networks import digests, load_networks
from sarcd_xr.detectors.common.periods import period_mean
from sarcd_xr.detectors.common.registration import check_periods
from sarcd_xr.detectors.common.screening import screened_periods
from sarcd_xr.errors import InputError
from sarcd_xr.stats.half_height import above_half_height
from sarcd_xr.tiling.grid import Tile
from sarcd_xr.tiling.sources import Array

#: The width, in pixels, over which a despeckler spreads an edge.
_BLUR = 7
SIEVE_REACH = 2
#: The flagged pixels that the corner of a region has within that reach, itself included.
_CORNER = (SIEVE_REACH + 1) ** 2
#: A change of this many dB needs no neighbours, so that small targets and thin lines stay.
_STRONG_DB = 8


def fit_null(model: Any, periods: list[Array], dates: dict[str, Any]) -> Any:
    """The tail of the scene's own errors, or None for a model that is not calibrated."""
    windows = screened_periods(Fitting.current().data["variables"][0], periods, dates, 160, 12)
    check_periods(windows, dates)
    if not model.calibrated:
        return None
    null = [model.null(*window) for window in windows]
    return calibration.describe_tail(np.concatenate(null), model.freedom)


def tau_of(model: Any, null: Any, pfa: float) -> float:
    if null is None:
        return float(stats.chi2.isf(pfa, model.freedom) / 2)
    return calibration.level_at(null, pfa * model.safety)


def model_of(
    uncertainty: str,
    calibrate: bool,
    despeckle: Any,
    weights: Any,
    device: str,
) -> tuple[Any, dict[str, str]]:
    """The model of the errors, and the digests of its networks."""
    from sarcd_xr.detectors.cfar.model import PatchModel, PixelModel
    from sarcd_xr.nets import files

    network = files.read_given(weights).get("uncertainty") or files.shipped("uncertainty")
    trained_on = network.about["despeckle"]
    if despeckle is None and trained_on == "function":
        raise InputError("These weights were trained on your own filter. Pass it as despeckle=.")
    despeckle = trained_on if despeckle is None else despeckle
    if parts.filter_name(despeckle) != trained_on:
        raise InputError(
            f"The uncertainty network was trained on despeckle={trained_on!r}. Train one for this "
            "filter with train(..., method='uncertainty', despeckle=...), and pass it as weights=."
        )
    networks = load_networks([despeckle, "uncertainty"], weights, device)
    kind = PatchModel if uncertainty == "patch" else PixelModel
    estimator = parts.part_estimator(despeckle, networks)
    return kind(estimator, networks["uncertainty"], calibrate), digests(networks)


def _on_skirt(change_db: np.ndarray) -> np.ndarray:
    """Whether a pixel has under half the height of a step nearby: a blurred step's true edge."""
    db = np.nan_to_num(change_db)
    return np.asarray(~(above_half_height(db, db, _BLUR) | above_half_height(-db, -db, _BLUR)))


def _specks(flagged: np.ndarray, change_db: np.ndarray) -> np.ndarray:
    """The flagged pixels that are faint and have few flagged neighbours.

    A patch that is barely outside its ellipsoid leaves its excess on a few pixels, changed or not.
    """
    box = np.ones((2 * SIEVE_REACH + 1,) * 2, np.uint8)
    support = ndimage.correlate(flagged.astype(np.uint8), box, mode="reflect")
    return np.asarray(flagged & (support < _CORNER) & (np.abs(change_db) < _STRONG_DB))


def cfar_tile(
    model: Any,
    tau: float,
    solver: str,
    trim: bool,
    sieve: bool,
    tile: Tile,
    before: np.ndarray,
    after: np.ndarray,
) -> dict[str, np.ndarray]:
    errors = model.errors(before, after, tile.origin)
    rows, cols = (
        slice(span.start - start, span.stop - start)
        for span, start in zip(tile.narrowed(SIEVE_REACH * sieve).window, tile.origin, strict=True)
    )
    score = model.score(errors, tau, solver, (rows, cols))
    images = [period_mean(np.exp(logs.mean(axis=1))) for logs in errors.periods()]
    change_db = 10 * np.log10(images[1] / images[0])
    if trim:
        score = np.where((score > 0) & _on_skirt(change_db), 0, score)
    if sieve:
        score = np.where(_specks(score > 0, change_db), 0, score)
    return {
        "change": score > 0,
        "score": score,
        "valid": np.isfinite(score),
        "change_db": change_db,
        "before": images[0],
        "after": images[1],
    }
