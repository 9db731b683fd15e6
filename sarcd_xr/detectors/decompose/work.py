"""How ``decompose`` fits a scene and works on a tile."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.algorithms import decomposition
from sarcd_xr.algorithms.decomposition import Model, penalties
from sarcd_xr.algorithms.series.dispersion import fit_prior
from sarcd_xr.algorithms.speckle.looks import temporal_looks
from sarcd_xr.detectors.common import base
from sarcd_xr.detectors.common.fits import GainFit
from sarcd_xr.detectors.common.gain import Gain, SeriesSample, fit_gain
from sarcd_xr.detectors.decompose import DecomposeFit
from sarcd_xr.errors import InputError
from sarcd_xr.tiling.grid import Tile

_MOST_LEVELS = 2048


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


def fit_scene(
    series: xr.DataArray,
    earlier: DecomposeFit | None,
    looks: float | None,
    levels: Any,
    normalize: bool,
    dispersed: bool,
) -> DecomposeFit:
    """What depends on the pixels. The sample is read only for what is not given."""
    sample, dates = SeriesSample(series), len(series)
    levels = earlier and earlier.levels if levels is None else _checked_levels(levels)
    looks = looks or (earlier.looks if earlier else temporal_looks(sample.pixels))
    levels = levels or penalties.lattice(np.nanmean(sample.pixels, 0, float), looks, dates)
    if normalize and earlier and not earlier.gain:
        raise InputError(
            "like= was fitted with normalize=False, and does not hold for True. Leave out one of "
            "the two."
        )
    known = earlier.gain if earlier else None
    gain = fit_gain(sample, [np.arange(dates)], known) if normalize else None
    prior = earlier.dispersion if earlier else None
    if dispersed and not earlier:
        removed = Gain(gain) if gain else None
        prior = fit_prior(sample.without(removed), looks, bool(removed and not removed.is_unity))
    return DecomposeFit(
        var=str(series.name), looks=looks, levels=levels, gain=gain, dispersion=prior
    )


def weights(
    fit: DecomposeFit,
    dates: int,
    pfa: float,
    variation: str,
    smoothness: float | None,
    target_penalty: float | None,
) -> dict[str, Any]:
    """The smoothness and the target penalty, which follow from ``pfa`` unless they are given."""
    if smoothness is None:
        smoothness = penalties.smoothness(pfa, fit.looks, dates)
        if variation == "amplitude":
            # The same pull as on the log, at the middle level: d(log b) = 2 d(sqrt b) / sqrt b.
            smoothness *= 2 / float(np.sqrt(np.median(fit.levels)))
    if target_penalty is None:
        target_penalty = penalties.target_penalty(pfa, fit.looks, dates)
    return {"smoothness": smoothness, "target_penalty": target_penalty}


def pixel_steps(result: xr.Dataset, stack: xr.Dataset, row: int, col: int) -> base.Steps:
    fit, box = DecomposeFit.of(result), (slice(row, row + 1), slice(col, col + 1))
    values, pixel = base.intensity(stack[fit.var][:, *box].values), result.isel(y=row, x=col)
    values = Gain(fit.gain).remove(values, box) if fit.gain else values
    levels = (pixel["scatterers"] + pixel["background"]).values
    shown, fitted = ({fit.var: 10 * np.log10(v.ravel())} for v in (values, levels))
    return stack["time"].values, shown, fitted


def decompose_tile(
    model: Model,
    gain: GainFit | None,
    solver: str,
    certify: bool,
    times: np.ndarray,
    tile: Tile,
    stack: np.ndarray,
) -> dict[str, np.ndarray]:
    cut_sides = tile.cut_sides if certify else None
    stack = base.intensity(stack)
    stack = stack if gain is None else Gain(gain).remove(stack, tile.window)
    out = decomposition.decompose(stack, model, solver=solver, cut_sides=cut_sides)
    before, after = out["background"] + out["scatterers"][[0, -1]]
    return out | {"change_time": times[out["change_index"]], "before": before, "after": after}
