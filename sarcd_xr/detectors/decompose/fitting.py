"""What ``decompose`` measures on a sample of the scene."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.algorithms.decomposition import penalties
from sarcd_xr.algorithms.series.dispersion import fit_prior
from sarcd_xr.algorithms.speckle.looks import pooled_looks, speckle_correlation, temporal_looks
from sarcd_xr.detectors.common.base import polarisations
from sarcd_xr.detectors.common.fits import GainFit
from sarcd_xr.detectors.common.fitting import Fitting
from sarcd_xr.detectors.common.gain import Gain, placed
from sarcd_xr.detectors.common.sample import Sample
from sarcd_xr.detectors.decompose import DecomposeFit, Polarisation
from sarcd_xr.errors import InputError

_MOST_LEVELS = 2048
#: So many values are enough to measure how much speckle neighbours share.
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
    fitting: Fitting[DecomposeFit], stack: xr.Dataset, sizes: tuple[int, ...]
) -> DecomposeFit:
    """What depends on the pixels. With no ``sizes``, for the paper's model of one polarisation."""
    given, dates, names = fitting.given, stack.sizes["time"], polarisations(stack)
    main, sample = names[0], Sample(stack, names if sizes else names[:1])
    fitting.note(var=main, sizes=sizes, change_penalty=given["change_penalty"])
    if main not in (names := sample.with_data()):
        raise InputError(f"No pixel has data in {main}. Pick another polarisation with var=.")
    looks = fitting.value("looks", lambda: temporal_looks(sample.pixels(main)), given["looks"])
    levels = fitting.value(
        "levels",
        lambda: penalties.lattice(np.nanmean(sample.pixels(main), 0, float), looks, dates).tolist(),
        None if given["levels"] is None else _checked_levels(given["levels"]),
    )
    gain = None
    if given["normalize"]:
        gain = placed(fitting.value("gain", lambda: sample.gain(main)), stack[main])
    fitting.note(gain=gain)

    def measured(name: str) -> Polarisation:
        if name == main:
            return _polarisation(sample, main, gain, looks, sizes)
        own = sample.gain(name) if gain else None
        own_looks = given["looks"] or temporal_looks(sample.pixels(name))
        return replace(_polarisation(sample, name, own, own_looks, sizes), gain=own)

    if sizes:
        found = fitting.each("polarisations", names, measured).items()
        fitting.note(
            polarisations={
                n: replace(p, gain=p.gain and placed(p.gain, stack[n])) for n, p in found
            }
        )
    elif given["change_penalty"] is None:
        is_removed = gain is not None and not Gain(gain).is_unity
        fitting.value("dispersion", lambda: fit_prior(sample.pixels(main, gain), looks, is_removed))
    return fitting.fit(**_weights(given, looks, levels, dates))


def _polarisation(
    sample: Sample, name: str, gain: GainFit | None, looks: float, sizes: tuple[int, ...]
) -> Polarisation:
    # A small image is one window, so strips are drawn.
    windows = [
        w[:, top : top + 64] for w in sample.windows(name) for top in range(0, w.shape[1], 64)
    ]
    few = windows[:: 1 + sum(window.size for window in windows) // _POOLED_VALUES]
    correlation = speckle_correlation(few)
    pooled = (pooled_looks(looks, correlation, size) for size in sizes[1:])
    pixels = sample.pixels(name, gain)
    dates = pixels[:, :: 1 + pixels.shape[1] // 8192]
    typical = max(np.median(date[date > 0]) for date in dates if (date > 0).any())
    return Polarisation((looks, *pooled), float(typical))


def _weights(
    given: Mapping[str, Any], looks: float, levels: Sequence[float], dates: int
) -> dict[str, float]:
    """The smoothness and the target penalty, which follow from ``pfa`` unless they are given."""
    smoothness, target_penalty, pfa = given["smoothness"], given["target_penalty"], given["pfa"]
    if smoothness is None:
        smoothness = penalties.smoothness(pfa, looks, dates)
        if given["variation"] == "amplitude":
            # The same pull as on the log, at the middle level: d(log b) = 2 d(sqrt b) / sqrt b.
            smoothness *= 2 / float(np.sqrt(np.median(levels)))
    if target_penalty is None:
        target_penalty = penalties.target_penalty(pfa, looks, dates)
    return {"smoothness": smoothness, "target_penalty": target_penalty}
