"""``cfar``: change between two complex dates, at a constant false-alarm rate."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage, stats

from sarcd_xr.algorithms.speckle import calibration
from sarcd_xr.detectors.common import base, options, parts
from sarcd_xr.detectors.common.networks import load_networks
from sarcd_xr.detectors.common.periods import period_mean, select_periods
from sarcd_xr.detectors.common.recentring import recentred, require_complex
from sarcd_xr.errors import InputError
from sarcd_xr.results.result import label_result, read_record
from sarcd_xr.tiling.engine import Output, map_tiles
from sarcd_xr.tiling.grid import Tile
from sarcd_xr.tiling.sample import sample_windows

#: The width, in pixels, over which a despeckler spreads an edge.
_BLUR = 7
_OUTPUTS = base.OUTPUTS | {"change_db": Output(np.float32)}


@base.detector("pfa", "uncertainty", "calibrate", "trim")
def cfar(
    obj: base.Images,
    *,
    before: Any = None,
    after: Any = None,
    pfa: float = 0.01,
    uncertainty: str = "patch",
    calibrate: bool = True,
    trim: bool = True,
    solver: str = "numba",
    despeckle: parts.Filter | None = None,
    weights: Any = None,
    device: str = "cpu",
    orbit: str | int | None = None,
    var: str | None = None,
    unit: str | None = None,
    like: xr.Dataset | None = None,
    tile: int | None = None,
    halo: int | None = None,
) -> xr.Dataset:
    """Map changes that the despeckler's own errors cannot explain. Needs the ``deep`` extra.

    Parameters
    ----------
    before, after
        A time label, or a slice whose dates are averaged. By default the first and the last date.
    pfa
        Bounds the share of unchanged 8 x 8 patches in which any pixel is flagged, and so the
        share of unchanged pixels. With ``uncertainty="pixel"``, only the latter.
    uncertainty
        ``"patch"`` models how the errors of neighbours go together; ``"pixel"`` does not.
    calibrate
        Set the threshold (tau) on this scene's own errors. ``False`` trusts the Gaussian model.
    trim
        Drop the skirt that the despeckler's blur adds around a strong change.
    solver
        ``"numba"``, an exact lasso path, or ``"irls"``, the paper's far slower algorithm.
    despeckle
        The filter that the uncertainty network was trained on. Needed only for your own function.
    weights
        A file that `train` wrote, or a list of them, in place of the shipped networks.
    device
        Where torch runs the networks, such as ``"cuda"``.
    orbit, var, unit, like, tile, halo
        As for `decompose`.

    Returns
    -------
    xarray.Dataset
        ``change``, ``valid``, ``score`` (positive where changed), ``change_db``, and the
        despeckled intensities ``before`` and ``after``. Lazy if the input is.

    Examples
    --------
    >>> import sarcd_xr
    >>> pair, truth = sarcd_xr.simulate.complex_pair()
    >>> sarcd_xr.evaluate(pair.sarcd.cfar(), truth)["recall"] > 0.7
    True
    """
    options.check_pfa(pfa)
    options.check_choice("uncertainty", uncertainty, ("patch", "pixel"))
    options.check_choice("solver", solver, ("numba", "irls"))
    fitted = base.earlier_fit(like)
    series = base.one_series(obj, var, unit, orbit, fitted)
    require_complex(series, "cfar", "use threshold, which takes intensity")
    base.require_dates(series, "cfar")
    if like is not None:
        base.require_same(read_record(like), uncertainty=uncertainty, calibrate=calibrate)
    model = _model(uncertainty, calibrate, despeckle, weights, device, fitted)
    periods = select_periods(series, before, after, fitted)
    periods = [recentred(period, defer=like is not None) for period in periods]
    if calibrate and like is None:
        null = [model.null(*window) for window in sample_windows(periods, size=160, count=12)]
        fitted["null"] = calibration.describe_tail(np.concatenate(null), model.freedom)
    if calibrate:
        fitted["tau"] = calibration.level_at(fitted["null"], pfa * model.safety)
    else:
        fitted["tau"] = float(stats.chi2.isf(pfa, model.freedom) / 2)
    layers = 4 * sum(len(period) for period in periods)
    grid = base.tile_grid(series, tile, halo, layers=layers, largest=512, margin=model.halo)
    fitted |= {"tile": grid.tile, "halo": grid.halo}
    task = partial(_cfar_tile, model, fitted["tau"], solver, trim)
    return label_result(map_tiles(task, periods, _OUTPUTS, grid), series, fitted)


def _model(
    uncertainty: str,
    calibrate: bool,
    despeckle: Any,
    weights: Any,
    device: str,
    fitted: dict[str, Any],
) -> Any:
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
    networks = load_networks([despeckle, "uncertainty"], weights, device, fitted)
    kind = PatchModel if uncertainty == "patch" else PixelModel
    return kind(parts.part_estimator(despeckle, networks), networks["uncertainty"], calibrate)


def _on_skirt(change_db: np.ndarray) -> np.ndarray:
    """Whether a pixel has under half the height of a step nearby: a blurred step's true edge."""
    db = np.nan_to_num(change_db)
    peak = np.where(db > 0, ndimage.maximum_filter(db, _BLUR), ndimage.minimum_filter(db, _BLUR))
    return np.asarray(np.abs(db) < np.abs(peak) / 2)


def _cfar_tile(
    model: Any,
    tau: float,
    solver: str,
    trim: bool,
    tile: Tile,
    before: np.ndarray,
    after: np.ndarray,
) -> dict[str, np.ndarray]:
    errors = model.errors(before, after, tile.origin)
    score = model.score(errors, tau, solver, tile.inner)
    images = [period_mean(np.exp(logs.mean(axis=1))) for logs in errors.periods()]
    change_db = 10 * np.log10(images[1] / images[0])
    if trim:
        score = np.where((score > 0) & _on_skirt(change_db), 0, score)
    return {
        "change": score > 0,
        "score": score,
        "valid": np.isfinite(score),
        "change_db": change_db,
        "before": images[0],
        "after": images[1],
    }
