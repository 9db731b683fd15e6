"""``decompose``: a smooth background plus scatterers that appear and disappear."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.algorithms import decomposition
from sarcd_xr.algorithms.decomposition import Model, penalties
from sarcd_xr.algorithms.series.dispersion import fit_prior
from sarcd_xr.algorithms.speckle.looks import temporal_looks
from sarcd_xr.detectors.common import base, options
from sarcd_xr.detectors.common.gain import Gain, SeriesSample, fit_gain
from sarcd_xr.detectors.common.orbits import require_one_orbit
from sarcd_xr.errors import InputError
from sarcd_xr.results.result import label_result, read_record
from sarcd_xr.tiling.engine import Output, map_tiles
from sarcd_xr.tiling.grid import Tile

_MOST_LEVELS = 2048


@base.detector(
    "pfa",
    "max_changes",
    "smoothness",
    "target_penalty",
    "change_penalty",
    "likelihood",
    "variation",
    "normalize",
)
def decompose(
    obj: base.Images,
    *,
    looks: float | None = None,
    pfa: float = 1e-3,
    max_changes: int | None = 1,
    smoothness: float | None = None,
    target_penalty: float | None = None,
    change_penalty: float | None = None,
    levels: Sequence[float] | np.ndarray | None = None,
    likelihood: str = "gamma",
    variation: str = "log",
    solver: str = "numba",
    certify: bool = False,
    normalize: bool = True,
    orbit: str | int | None = None,
    var: str | None = None,
    unit: str | None = None,
    like: xr.Dataset | None = None,
    tile: int | None = None,
    halo: int | None = None,
) -> xr.Dataset:
    """Find and date the bright scatterers that appear or disappear in a series.

    The series is split into one smooth background and sparse scatterers, by the exact minimum of
    the energy of Lobry, Denis and Tupin.

    Parameters
    ----------
    looks
        Equivalent number of looks. Estimated by default.
    pfa
        Upper bound on the share of unchanged pixels that are flagged.
    max_changes
        Most changes per pixel, or None for no limit.
    smoothness, target_penalty, change_penalty
        The paper's mu, lambda and eta. By default they follow from ``pfa``, the looks and the
        length of the series, and the change penalty depends on the date.
    levels
        Increasing intensities that the background may take. By default a lattice in dB.
    likelihood
        ``"gamma"`` (Rayleigh at one look), or ``"rice"`` for steady scatterers (much slower).
    variation
        Total variation of the background's ``"log"``, or of its ``"amplitude"`` as in the paper.
    solver
        ``"numba"``, or ``"pymaxflow"``, the slow reference, which imports GPL code.
    certify
        Add ``certified``: the pixels whose background is proved to be the whole image's optimum.
    normalize
        Remove each date's gain first, such as that of rain. The result is then free of it too.
    orbit
        The orbit to keep if the dates mix several: a label of ``ds.orbit``, a track number, or
        ``"ascending"``.
    var
        The variable of a Dataset. By default the only one, else the co-polarised one.
    unit
        ``"intensity"``, ``"amplitude"`` or ``"db"``. By default from the metadata.
    like
        An earlier result whose fitted values and model to reuse. No pixel is read at call time.
    tile, halo
        Side of a tile and of its overlap, in pixels.

    Returns
    -------
    xarray.Dataset
        ``change``, ``score``, ``valid``, ``background``, ``scatterers``, ``kind``,
        ``change_time``, ``n_changes``, and the denoised first and last date, ``before`` and
        ``after``. Lazy if the input is.

    Examples
    --------
    >>> import sarcd_xr
    >>> stack, truth = sarcd_xr.simulate.scatterer_series(shape=(64, 64))
    >>> result = stack.sarcd.decompose()
    >>> bool((result.change == truth.change).mean() > 0.99)
    True
    """
    options.check_looks(looks)
    options.check_pfa(pfa)
    options.check_count("max_changes", max_changes, 1)
    options.check_range("smoothness", smoothness, 0, 1e12)
    options.check_range("target_penalty", target_penalty, 0, 1e100)
    options.check_range("change_penalty", change_penalty, 0)
    options.check_choice("likelihood", likelihood, ("gamma", "rice"))
    options.check_choice("variation", variation, ("log", "amplitude"))
    options.check_choice("solver", solver, ("numba", "pymaxflow"))
    fitted = base.earlier_fit(like)
    series = base.one_series(obj, var, unit, orbit, fitted)
    require_one_orbit(series)
    base.require_dates(series, "decompose")
    dates = series.sizes["time"]
    grid = base.tile_grid(series, tile, halo, layers=dates, largest=256, margin=8)
    if looks is not None:
        fitted["looks"] = float(looks)
    if levels is not None:
        fitted["levels"] = _checked_levels(levels)
    sample = SeriesSample(series)
    _fit(sample, fitted)
    gain = None
    fitted["gain"] = fitted.get("gain") if normalize else None
    if normalize:
        if like is not None:
            base.require_same(read_record(like), normalize=normalize)
        fitted["gain"] = fit_gain(sample, [np.arange(dates)], fitted.get("gain"))
        gain = Gain(fitted["gain"])
    if change_penalty is None and like is None:
        weather = gain is not None and not gain.is_unity
        fitted["dispersion"] = fit_prior(sample.without(gain), fitted["looks"], weather)
    prior = fitted.get("dispersion")
    if smoothness is None:
        smoothness = penalties.smoothness(pfa, fitted["looks"], dates)
        if variation == "amplitude":
            # The same pull as on the log, at the middle level: d(log b) = 2 d(sqrt b) / sqrt b.
            smoothness *= 2 / float(np.sqrt(np.median(fitted["levels"])))
    if target_penalty is None:
        target_penalty = penalties.target_penalty(pfa, fitted["looks"], dates)
    model = Model(
        fitted["looks"], tuple(fitted["levels"]), smoothness, target_penalty, change_penalty,
        pfa, max_changes, likelihood, variation, prior and tuple(prior),
    )  # fmt: skip
    decomposition.check_model(model)
    fitted |= {"smoothness": smoothness, "target_penalty": target_penalty}
    fitted |= {"change_penalty": change_penalty, "tile": grid.tile, "halo": grid.halo}
    times = base.time_lookup(series)
    outputs = {
        **base.OUTPUTS,
        "background": Output(np.float32),
        "scatterers": Output(np.float32, (dates,)),
        "kind": Output(np.uint8),
        "change_time": Output(times.dtype),
        "n_changes": Output(np.int16),
    } | ({"certified": Output(bool)} if certify else {})
    task = partial(_decompose_tile, model, gain, solver, certify, times)
    return label_result(map_tiles(task, [series.data], outputs, grid), series, fitted)


def _checked_levels(levels: Sequence[float] | np.ndarray) -> list[float]:
    values = np.asarray(levels, float)
    if values.ndim != 1 or not 1 <= values.size <= _MOST_LEVELS:
        got = f"an array of shape {values.shape}" if values.ndim else f"the number {values:g}"
        raise InputError(f"levels must list 1 to {_MOST_LEVELS} intensities; got {got}.")
    if not (np.isfinite(values).all() and values[0] > 0 and (np.diff(values) > 0).all()):
        raise InputError(
            "levels must be positive, increasing intensities. From dB, use 10 ** (db / 10)."
        )
    return list(values.tolist())


def _fit(sample: SeriesSample, fitted: dict[str, Any]) -> None:
    """Fill in the looks and the levels, reading the sample only if one is missing."""
    if "looks" not in fitted:
        fitted["looks"] = temporal_looks(sample.pixels)
    if "levels" not in fitted:
        means = np.nanmean(sample.pixels, axis=0, dtype=float)
        fitted["levels"] = penalties.lattice(means, fitted["looks"], len(sample.pixels)).tolist()


def _decompose_tile(
    model: Model,
    gain: Gain | None,
    solver: str,
    certify: bool,
    times: np.ndarray,
    tile: Tile,
    stack: np.ndarray,
) -> dict[str, np.ndarray]:
    cut_sides = tile.cut_sides if certify else None
    stack = base.intensity(stack)
    stack = stack if gain is None else gain.remove(stack, tile.window)
    out = decomposition.decompose(stack, model, solver=solver, cut_sides=cut_sides)
    before, after = out["background"] + out["scatterers"][[0, -1]]
    return out | {"change_time": times[out["change_index"]], "before": before, "after": after}
