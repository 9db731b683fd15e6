"""``train``: fit a network on the user's own images."""

import os
from typing import TYPE_CHECKING, Annotated, Any, Literal

from sarcd_xr.detectors.common import options
from sarcd_xr.detectors.common.declaration import checked
from sarcd_xr.detectors.common.options import Option

if TYPE_CHECKING:
    from pathlib import Path

    import xarray as xr


@checked
def train(
    obj: "xr.Dataset | xr.DataArray",
    output: str | os.PathLike[str],
    *,
    method: Annotated[
        Literal["auto", "merlin", "sar2sar", "uncertainty"], Option("Network to train.")
    ] = "auto",
    despeckle: Annotated[
        Literal["merlin", "sar2sar", "nonlocal", "boxcar"] | Any,
        Option("Filter under an uncertainty network."),
    ] = "merlin",
    steps: Annotated[int, Option("Batches to learn from.", 1)] = 2000,
    rate: Annotated[float | None, Option("Peak learning rate.", 1e-9, 1)] = None,
    from_scratch: Annotated[bool, Option("Start from random weights.")] = False,
    weights: options.Weights = None,
    looks: options.Looks = None,
    seed: options.Seed = 0,
    device: options.Device = "cpu",
    orbit: options.Orbit = None,
    var: options.Var = None,
    unit: options.Unit = None,
    overwrite: Annotated[bool, Option("Replace FILE if it exists.")] = False,
    progress: bool | None = None,
) -> "Path":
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

    References
    ----------
    - Dalsasso et al. (2022). As if by magic: self-supervised training of deep despeckling networks
      with MERLIN. IEEE TGRS.
    - Dalsasso, Denis and Tupin (2020). SAR2SAR: a self-supervised despeckling algorithm for SAR
      images. arXiv:2006.15037.
    - Bultingaire, Kervazo, Denis and Tupin. Détection non supervisée de changements radiométriques
      en imagerie radar à synthèse d'ouverture.

    Examples
    --------
    >>> import sarcd_xr
    >>> pair, truth = sarcd_xr.simulate.complex_pair()
    >>> weights = pair.sarcd.train("mine.safetensors", steps=2)
    >>> smooth = pair.sarcd.despeckle(method="merlin", weights=weights)
    """
    from pathlib import Path

    from sarcd_xr.detectors.common.base import clean_stack
    from sarcd_xr.detectors.train.learning import trained
    from sarcd_xr.io.store import guard
    from sarcd_xr.io.store.layout import Store

    path = Path(output).expanduser()
    guard.require_suffix(Store(path), "Weights are a safetensors file", ".safetensors")
    with guard.held_file(Store(path), overwrite, obj, weights):
        return trained(
            clean_stack(obj, var, unit, orbit), path, method, despeckle, steps, rate, from_scratch,
            weights, looks, seed, device, progress,
        )  # fmt: skip
