"""``train``: fit a network on the user's own images."""

import hashlib
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.detectors.common import base, options, parts
from sarcd_xr.detectors.common.networks import NAMES, load_networks
from sarcd_xr.detectors.common.orbits import require_one_orbit, select_orbit
from sarcd_xr.detectors.common.recentring import recentred, require_complex
from sarcd_xr.detectors.common.speckle import fit_speckle
from sarcd_xr.errors import InputError, StoreError
from sarcd_xr.io.clean.normalize import normalize
from sarcd_xr.tiling.sample import sample_windows

#: The sample of one variable holds about this many values (128 MB if complex).
_SAMPLE = 2**24
_WINDOW = 128


def train(
    obj: base.Images,
    output: str | os.PathLike[str],
    *,
    method: str = "auto",
    despeckle: parts.Filter = "merlin",
    steps: int = 2000,
    rate: float | None = None,
    from_scratch: bool = False,
    weights: Any = None,
    looks: float | None = None,
    seed: int = 0,
    device: str = "cpu",
    orbit: str | int | None = None,
    var: str | None = None,
    unit: str | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> Path:
    """Fit or fine-tune a network without labels, and write it to ``output`` for ``weights=``.

    After an interruption, the same call goes on from the checkpoint beside ``output``.

    Parameters
    ----------
    method
        ``"merlin"`` or ``"uncertainty"`` for complex data, ``"sar2sar"`` for a series of
        intensities. ``"auto"`` is the despeckler that fits the data.
    despeckle
        The filter whose errors an uncertainty network learns: ``"merlin"``, ``"sar2sar"``,
        ``"nonlocal"``, ``"boxcar"``, or a function from one intensity image to its filtered one.
    steps, rate
        The number of batches, and the peak learning rate.
    from_scratch
        Start from random weights. This takes about ten times the steps.
    weights
        Files to start from, and to despeckle with, in place of the shipped networks.
    looks
        Equivalent number of looks, for SAR2SAR. Estimated by default.
    orbit, var, unit, device
        As for `despeckle`.

    Examples
    --------
    >>> import sarcd_xr
    >>> pair, truth = sarcd_xr.simulate.complex_pair()
    >>> weights = pair.sarcd.train("mine.safetensors", steps=2)
    >>> smooth = pair.sarcd.despeckle(method="merlin", weights=weights)
    """
    from sarcd_xr.nets import recipes

    options.check_choice("method", method, ("auto", *NAMES))
    options.check_count("steps", steps, 1)
    options.check_count("seed", seed, 0, required=True)
    options.check_range("rate", rate, 1e-9, 1)
    options.check_looks(looks)
    path = Path(output).expanduser()
    if path.is_dir() or (path.exists() and not overwrite):
        raise StoreError(f"{path} exists. Choose another name, or pass overwrite=True for a file.")
    stack = select_orbit(normalize(obj, unit=unit, var=var), orbit, required=False)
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
        looks = looks or fit_speckle(series, {})["looks"]
    else:
        require_complex(series, f"method={method!r}", "use method='sar2sar'")
        data = recentred(data)
    count = max(4, _SAMPLE // (len(data) * _WINDOW**2))
    windows = [window for (window,) in sample_windows([data], size=_WINDOW, count=count, seed=seed)]
    return [(base.intensity(w) if method == "sar2sar" else w, float(looks or 1)) for w in windows]
