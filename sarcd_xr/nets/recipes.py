"""How each network learns from a sample of the user's images."""

import copy
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sarcd_xr.nets import files, losses
from sarcd_xr.nets.despeckler import ALIGNMENT
from sarcd_xr.nets.fitting import fit
from sarcd_xr.nets.inference import to_device

SMALLEST = 16
_SIDE, _BATCH = 64, 8
#: Crops are drawn again this often in search of data.
_TRIES = 50

Samples = Sequence[tuple[np.ndarray, float]]
Loss = Callable[[np.random.Generator], torch.Tensor]
Estimator = Callable[[np.ndarray, tuple[int, int]], np.ndarray]


class _Crops:
    """Random square crops from windows (time, y, x)."""

    def __init__(self, samples: Samples, device: str) -> None:
        self._side = min(_SIDE, max(min(w.shape[-2:]) for w, _ in samples) // ALIGNMENT * ALIGNMENT)
        self._samples = [sample for sample in samples if min(sample[0].shape[-2:]) >= self._side]
        self._device = device

    def one(self, rng: np.random.Generator, dates: int) -> tuple[np.ndarray, float]:
        """Successive dates in random order, and their looks."""
        for _ in range(_TRIES):
            window, looks = self._samples[rng.integers(len(self._samples))]
            sizes = (dates, self._side, self._side)
            starts = rng.integers(np.subtract(window.shape, sizes) + 1)
            crop = window[tuple(slice(a, a + n) for a, n in zip(starts, sizes, strict=True))]
            if np.isfinite(crop).all(axis=0).mean() > 0.25:
                break
        return rng.permutation(crop)[:, :: rng.choice([-1, 1]), :: rng.choice([-1, 1])], looks

    def batch(self, rng: np.random.Generator, dates: int) -> tuple[torch.Tensor, torch.Tensor]:
        crops, looks = zip(*(self.one(rng, dates) for _ in range(_BATCH)), strict=True)
        return self.tensor(crops), self.tensor(np.array(looks, np.float32)[:, None, None, None])

    def tensor(self, values: Any) -> torch.Tensor:
        return torch.from_numpy(np.array(values)).to(self._device)


def _sar2sar(model: Any, start: files.Weights | None, crops: _Crops) -> Loss:
    # Random weights cannot tell what changed, so the shipped network does.
    teacher = copy.deepcopy(model)
    teacher.load_state_dict((start or files.shipped("sar2sar")).build().state_dict())

    def loss(rng: np.random.Generator) -> torch.Tensor:
        pairs, looks = crops.batch(rng, 2)
        return losses.sar2sar(model, teacher, pairs[:, :1], pairs[:, 1:], looks)

    return loss


def _uncertainty(model: Any, estimator: Estimator, crops: _Crops, restart: bool) -> Loss:
    def estimates(rng: np.random.Generator, count: int) -> tuple[torch.Tensor, ...]:
        turns = np.exp(2j * np.pi * rng.random(count)).astype(np.complex64)
        pairs = [estimator(crops.one(rng, 1)[0][0] * turn, (0, 0)) for turn in turns]
        return crops.tensor(pairs).chunk(2, dim=1)

    if restart:
        losses.start_uncertainty(model, *estimates(np.random.default_rng(0), 8 * _BATCH))
    return lambda rng: losses.uncertainty(model, *estimates(rng, _BATCH))


def train(
    samples: Samples,
    start: files.Weights | None,
    estimator: Estimator | None,
    output: Path,
    about: Mapping[str, Any],
    device: str,
    progress: bool | None,
) -> None:
    """Train the network that ``about`` names. An uncertainty network needs the ``estimator``."""
    crops = _Crops(samples, device)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(about["seed"])
        model = files.ARCHITECTURES[about["network"]]() if start is None else start.build()
        model = to_device(model, device)
        if estimator is not None:
            restart = start is None or start.about["despeckle"] != about["despeckle"]
            loss = _uncertainty(model, estimator, crops, restart)
        elif about["network"] == "sar2sar":
            loss = _sar2sar(model, start, crops)
        else:

            def loss(rng: np.random.Generator) -> torch.Tensor:
                return losses.merlin(model, crops.batch(rng, 1)[0])

        fit(model, loss, output, about, progress=progress)
