"""The training loop, with checkpoints. Steps are seeded, so a resumed run ends the same."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sarcd_xr._progress import progress_bar
from sarcd_xr.errors import InputError
from sarcd_xr.nets import files

CHECKPOINT_EVERY = 100


def _restore(path: Path, about: Mapping[str, Any], model: Any, optimizer: Any) -> int:
    """Load the checkpoint if it is this run's, and return the steps that it has done."""
    if not path.exists() or (saved := files.read(path)).about.get("run") != about:
        return 0
    model.load_state_dict(saved.build().state_dict())
    state: dict[int, dict[str, torch.Tensor]] = {}
    parameters = list(model.parameters())
    for name, tensor in saved.tensors().items():
        if "/" in name:
            index, key = name.split("/")
            # The fused optimizer takes a moment to be laid out in memory as its parameter is.
            layout = parameters[int(index)] if tensor.ndim else tensor
            state.setdefault(int(index), {})[key] = torch.empty_like(layout).copy_(tensor)
    optimizer.load_state_dict(optimizer.state_dict() | {"state": state})
    return int(saved.about["done"])


def fit(
    model: torch.nn.Module,
    loss: Callable[[np.random.Generator], torch.Tensor],
    output: Path,
    about: Mapping[str, Any],
    *,
    progress: bool | None = None,
) -> None:
    """Minimise ``loss`` of random batches, and write the weights to ``output``.

    ``about`` holds the ``network``, ``steps``, ``rate`` and ``seed``, and whatever else tells this
    run from another. The rate warms up, then falls to zero.
    """
    steps, checkpoint = about["steps"], output.with_name(f"{output.name}.checkpoint")
    optimizer = torch.optim.Adam(model.parameters(), betas=(0.9, 0.99), fused=True)
    done = _restore(checkpoint, about, model, optimizer)
    bar = progress_bar(
        range(done, steps),
        step=f"Training {about['network']}",
        total=steps,
        initial=done,
        shown=progress,
    )
    recent = []
    for step in bar:
        rng = np.random.default_rng([about["seed"], step])
        torch.manual_seed(int(rng.integers(2**62)))
        warmth = min(1, (step + 1) / min(100, steps / 5 + 1))
        optimizer.param_groups[0]["lr"] = (
            about["rate"] * warmth * math.cos(math.pi / 2 * step / steps) ** 2
        )
        optimizer.zero_grad()
        value = loss(rng)
        value.backward()
        if not torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0).isfinite():
            raise InputError(f"Training diverged at step {step}. Lower rate=, and check the data.")
        optimizer.step()
        recent.append(value.item())
        if (step + 1) % CHECKPOINT_EVERY == 0:
            bar.set_postfix(loss=f"{np.mean(recent[-CHECKPOINT_EVERY:]):.4f}", refresh=False)
            state = optimizer.state_dict()["state"]
            moments = {f"{i}/{key}": t for i, part in state.items() for key, t in part.items()}
            note = {"network": about["network"], "run": about, "done": step + 1}
            files.write(checkpoint, model.state_dict() | moments, note)
    files.write(output, model.state_dict(), about)
    checkpoint.unlink(missing_ok=True)
