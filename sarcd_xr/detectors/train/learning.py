"""How ``train`` samples the images and starts a network."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.detectors.common import base
from sarcd_xr.detectors.common.despeckling import parts
from sarcd_xr.detectors.common.despeckling.recentring import recentred, require_complex
from sarcd_xr.detectors.common.networks import load_networks
from sarcd_xr.detectors.common.orbits import require_one_orbit
from sarcd_xr.detectors.common.speckle import fit_speckle
from sarcd_xr.errors import InputError
from sarcd_xr.tiling.sample import sample_windows

#: The sample of one variable holds about this many values (128 MB if complex).
_SAMPLE = 2**24
_WINDOW = 128


def trained(
    stack: xr.Dataset,
    path: Path,
    method: str,
    despeckle: parts.Filter,
    steps: int,
    rate: float | None,
    from_scratch: bool,
    weights: Any,
    looks: float | None,
    seed: int,
    device: str,
    progress: bool | None,
) -> Path:
    from sarcd_xr.nets import recipes

    if method == "auto":
        method = "merlin" if all(s.dtype.kind == "c" for s in stack.values()) else "sar2sar"
    under = parts.filter_name(despeckle) if method == "uncertainty" else None
    networks = load_networks([method, under], weights, device)
    samples = [s for series in stack.values() for s in _samples(series, method, looks, seed)]
    usable = [sample for sample in samples if min(sample[0].shape[-2:]) >= recipes.SMALLEST]
    if not usable:
        raise InputError(f"Training needs images of {recipes.SMALLEST} pixels a side or more.")
    content = hashlib.sha256()
    for window, _ in usable:
        content.update(window.tobytes())
    about = {
        "network": method,
        "steps": int(steps),
        "rate": float(rate or (1e-3 if from_scratch or under else 1e-4)),
        "seed": int(seed),
        "start": None if from_scratch else networks[method].weights.digest,
        "data": content.hexdigest()[:16],
        "looks": sorted({number for _, number in usable}),
    }
    estimator = None
    if under is not None:
        about |= {"despeckle": under}
        estimator = parts.part_estimator(despeckle, networks).estimate
    start, device = networks[method]
    path.parent.mkdir(parents=True, exist_ok=True)
    recipes.train(usable, None if from_scratch else start, estimator, path, about, device, progress)
    return path


def _samples(
    series: xr.DataArray, method: str, looks: float | None, seed: int
) -> list[tuple[np.ndarray, float]]:
    """Windows (time, y, x) of one variable, each with its looks."""
    data = series.data
    if method == "sar2sar":
        require_one_orbit(series)
        base.require_dates(series, "Training SAR2SAR")
        looks = looks or fit_speckle(series)["looks"]
    else:
        require_complex(series, f"method={method!r}", "use method='sar2sar'")
        data = recentred(data)
    count = max(4, _SAMPLE // (len(data) * _WINDOW**2))
    windows = [window for (window,) in sample_windows([data], size=_WINDOW, count=count, seed=seed)]
    return [(base.intensity(w) if method == "sar2sar" else w, float(looks or 1)) for w in windows]
