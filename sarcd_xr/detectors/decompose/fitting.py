"""What ``decompose`` measures on a sample of the scene."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.algorithms.decomposition import penalties
from sarcd_xr.algorithms.decomposition.targets import log_bias
from sarcd_xr.algorithms.series.dispersion import fit_prior
from sarcd_xr.algorithms.speckle.looks import pooled_looks, temporal_looks
from sarcd_xr.detectors.common.base import polarisations
from sarcd_xr.detectors.common.fits import GainFit
from sarcd_xr.detectors.common.gain import Gain, SeriesSample, fit_gain, with_data
from sarcd_xr.detectors.decompose import DecomposeFit, Polarisation
from sarcd_xr.errors import InputError

_MOST_LEVELS = 2048
#: So many values are enough to measure the looks of pooled pixels.
_POOLED_VALUES = 2**18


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
    stack: xr.Dataset,
    earlier: DecomposeFit | None,
    looks: float | None,
    levels: Any,
    normalize: bool,
    dispersed: bool,
    sizes: tuple[int, ...],
) -> DecomposeFit:
    """What depends on the pixels. A sample is read only for what is not given."""
    (main, *names), given = polarisations(stack), looks
    sample, dates = SeriesSample(stack[main]), stack.sizes["time"]
    levels = earlier and earlier.levels if levels is None else _checked_levels(levels)
    looks = looks or (earlier.looks if earlier else temporal_looks(sample.pixels))
    levels = levels or penalties.lattice(np.nanmean(sample.pixels, 0, float), looks, dates)
    if normalize and earlier and not earlier.gain:
        raise InputError(
            "like= was fitted with normalize=False, and does not hold for True. Leave out one of "
            "the two."
        )
    gain = _gain(sample, earlier.gain if earlier else None, normalize)
    prior = earlier.dispersion if earlier else None
    if dispersed and not (earlier and not earlier.sizes):
        removed = Gain(gain) if gain else None
        prior = fit_prior(sample.without(removed), looks, bool(removed and not removed.is_unity))
    fit = DecomposeFit(var=main, looks=looks, levels=levels, gain=gain, dispersion=prior)
    sample.check_registration(read=bool(sizes) and not earlier)
    if not sizes:
        return fit
    others = {name: SeriesSample(stack[name]) for name in names}
    if earlier and earlier.sizes == sizes:
        found = {main: earlier.polarisations[earlier.var]}
        for name, known in list(earlier.polarisations.items())[1:]:
            if name in others:
                found[name] = replace(known, gain=_gain(others[name], known.gain, normalize))
        if given:
            found = {name: replace(p, looks=(given, *p.looks[1:])) for name, p in found.items()}
    else:
        found = {main: _polarisation(sample, gain, looks, sizes)}
        for name, other in list(with_data({main: sample} | others).items())[1:]:
            own, own_looks = _gain(other, None, normalize), given or temporal_looks(other.pixels)
            found[name] = replace(_polarisation(other, own, own_looks, sizes), gain=own)
    return replace(fit, sizes=sizes, polarisations=found)


def _gain(sample: SeriesSample, known: GainFit | None, normalize: bool) -> GainFit | None:
    return fit_gain(sample, [np.arange(len(sample.series))], known) if normalize else None


def _polarisation(
    sample: SeriesSample, gain: GainFit | None, looks: float, sizes: tuple[int, ...]
) -> Polarisation:
    windows = sample.corrected(Gain(gain) if gain else None)
    pixels = np.hstack([window.reshape(len(window), -1) for window in windows])
    pixels = pixels[:, np.isfinite(pixels).any(axis=0)]
    pixels = pixels[:, :: 1 + pixels.shape[1] // 8192]
    middles = [np.median(date[date > 0]) for date in pixels if (date > 0).any()]
    few = windows[:: 1 + sum(window.size for window in windows) // _POOLED_VALUES]
    pooled = [pooled_looks(few, looks, size) for size in sizes[1:]]
    # The median of speckle lies about two thirds as far under its mean as the mean log does.
    return Polarisation((looks, *pooled), max(middles) * np.exp(2 / 3 * log_bias(looks)))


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
