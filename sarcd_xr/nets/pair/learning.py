"""Train a network on windows of a pair, and run it on tiles. NumPy in, NumPy out, one thread."""

import base64
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from sarcd_xr.errors import InputError
from sarcd_xr.nets import inference
from sarcd_xr.nets.pair import labels
from sarcd_xr.nets.pair.ffitn import Ffitn
from sarcd_xr.nets.pair.labels import Scaling
from sarcd_xr.nets.pair.safnet import Safnet

_NETWORKS: dict[str, Any] = {"safnet": Safnet, "ffitn": Ffitn}
_RATE = 0.01
#: At least this share of the crops is centred on a changed pixel, however rare those are.
_CHANGED = 0.2


class Trained(NamedTuple):
    name: str
    #: The parameters, as base64 of little-endian float16, so that a fit can hold them.
    weights: str

    def build(self) -> Any:
        with torch.random.fork_rng(devices=[]):
            model = _NETWORKS[self.name]()
        try:
            values = np.frombuffer(base64.b64decode(self.weights), "<f2").astype(np.float32)
        except ValueError:
            values = np.zeros(0, np.float32)
        if values.size != sum(parameter.numel() for parameter in model.parameters()):
            raise InputError(f"like= holds no whole {self.name} network. Leave it out.")
        vector_to_parameters(torch.from_numpy(values), model.parameters())
        return model


def _stored(name: str, values: np.ndarray) -> Trained:
    return Trained(name, base64.b64encode(values.astype("<f2").tobytes()).decode())


def _untrained(name: str, rng: np.random.Generator) -> Trained:
    with torch.random.fork_rng(devices=[]):
        parameters = list(_NETWORKS[name]().parameters())
    draws = [rng.normal(0, (p.ndim > 1) * p[0].numel() ** -0.5, p.numel()) for p in parameters]
    return _stored(name, np.concatenate(draws))


def _running(network: Any) -> Any:
    return inference._running(network, "cpu")


def _score(model: Any, channels: np.ndarray) -> np.ndarray:
    padded = np.pad(np.nan_to_num(channels), [(0, 0), *[(model.border, model.border)] * 2])
    with torch.no_grad():
        values = model(torch.from_numpy(padded)[None])[0].numpy()
    return np.where(np.isfinite(channels[0]), values, np.float32(np.nan))


class _Crops:
    """Random crops of the windows, each around a pixel that has a label."""

    def __init__(self, inputs: Sequence[np.ndarray], guide: Sequence[np.ndarray], side: int):
        self.side = side
        padding = [(0, 0), *[(side // 2, side // 2)] * 2]
        marks = labels.pseudo_labels(guide)
        self.windows = [
            np.pad(np.concatenate([window, mark[None]]), padding, constant_values=np.nan)
            for window, mark in zip(inputs, marks, strict=True)
        ]
        self.unchanged, self.changed = (
            np.concatenate(
                [np.insert(np.argwhere(mark == label), 0, n, 1) for n, mark in enumerate(marks)]
            )
            for label in (0, 1)
        )

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Crops (count, 4, y, x) of the channels and the labels, turned and mirrored at random."""
        share = len(self.changed) / (len(self.changed) + len(self.unchanged))
        changed = rng.binomial(count, max(share, _CHANGED)) if share else 0
        places = [*rng.choice(self.changed, changed), *rng.choice(self.unchanged, count - changed)]
        crops = np.stack(
            [self.windows[n][:, y : y + self.side, x : x + self.side] for n, y, x in places]
        )
        mirrored = crops[..., :: rng.choice([-1, 1])]
        return np.asarray(np.rot90(mirrored, int(rng.integers(4)), (2, 3)).copy())


def _descend(model: Any, inputs: Sequence[np.ndarray], rng: np.random.Generator) -> None:
    crops = _Crops(inputs, [window[2] for window in inputs], model.crop)
    optimizer = torch.optim.Adam(model.parameters(), betas=(0.9, 0.99), fused=True)
    inner = slice(model.border, model.crop - model.border)
    for step in range(model.steps):
        if model.relabels and step == model.steps // 2 and len(crops.changed):
            crops = _Crops(inputs, [_score(model, x) for x in inputs], model.crop)
        rate = min(1, (step + 1) / 10) * math.cos(math.pi / 2 * step / model.steps) ** 2
        optimizer.param_groups[0]["lr"] = _RATE * rate
        batch = torch.from_numpy(crops.draw(model.batch, rng))
        marks = batch[:, 3, inner, inner]
        optimizer.zero_grad()
        losses = model.loss(batch[:, :3].nan_to_num(), marks.nan_to_num())
        losses[marks.isfinite()].mean().backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()


def fit(name: str, pairs: Sequence[np.ndarray], window: int, seed: int) -> dict[str, Any]:
    """Learn from windows (2, y, x) of intensity. Torch's own random state is left as it was."""
    rng = np.random.default_rng(seed)
    scaling = labels.fit_scaling(pairs, window)
    inputs = [labels.channels(pair, scaling) for pair in pairs]
    network = _untrained(name, rng)
    with _running(network), torch.inference_mode(False), torch.enable_grad():
        model = network.build()
        if any(np.isfinite(x).any() for x in inputs):
            _descend(model, inputs, rng)
    network = _stored(name, parameters_to_vector(model.parameters()).detach().numpy())
    return {"weights": network.weights, **scaling._asdict()}


def apply(name: str, fitted: Mapping[str, Any], pair: np.ndarray) -> np.ndarray:
    """For intensities (2, y, x), a score that is positive for change."""
    scaling = Scaling(*(fitted[field] for field in Scaling._fields))
    with _running(Trained(name, fitted["weights"])) as model:
        return _score(model, labels.channels(pair, scaling))
