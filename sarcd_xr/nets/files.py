"""Weights on disk. They are safetensors, which hold only numbers and text: nothing is unpickled."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

from sarcd_xr.errors import InputError, ReadError
from sarcd_xr.nets.despeckler import Despeckler
from sarcd_xr.nets.uncertainty import Uncertainty

FORMAT_VERSION = 1
SHIPPED = Path(__file__).parent / "weights"
ARCHITECTURES = {"merlin": Despeckler, "sar2sar": Despeckler, "uncertainty": Uncertainty}
_LARGEST_FILE = 2**27


@dataclass(frozen=True)
class Weights:
    """The content of a file, so that workers need no shared disk."""

    digest: str
    content: bytes = field(repr=False, compare=False)

    @property
    def about(self) -> dict[str, Any]:
        """The ``network``, the ``format_version``, and how it was trained."""
        size = int.from_bytes(self.content[:8], "little")
        return dict(json.loads(json.loads(self.content[8 : 8 + size])["__metadata__"]["sarcd"]))

    def __dask_tokenize__(self) -> str:
        return self.digest

    def tensors(self) -> dict[str, torch.Tensor]:
        return dict(safetensors.torch.load(self.content))

    def build(self) -> Any:
        with torch.random.fork_rng(devices=[]):
            model = ARCHITECTURES[self.about["network"]]()
        model.load_state_dict({k: v for k, v in self.tensors().items() if "/" not in k})
        return model


def read(path: str | os.PathLike[str]) -> Weights:
    path = Path(path).expanduser()
    if not path.is_file() or path.stat().st_size > _LARGEST_FILE:
        raise ReadError(f"{path} is not a file of up to 128 MB. Give one that `sarcd train` wrote.")
    content = path.read_bytes()
    weights = Weights(hashlib.sha256(content).hexdigest()[:16], content)
    try:
        if (version := weights.about["format_version"]) <= FORMAT_VERSION:
            weights.build()
    except (KeyError, ValueError, TypeError, RuntimeError, safetensors.SafetensorError) as error:
        raise InputError(
            f"{path} does not hold sarcd-xr weights. Give a .safetensors file that `sarcd train` "
            "wrote. Pickled files (.pt, .pth) are never loaded."
        ) from error
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}. Upgrade sarcd-xr to load it.")
    return weights


def read_given(given: Any) -> dict[str, Weights]:
    """None, one file or several, by the network that each holds."""
    paths = [] if given is None else given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError(f"weights={given!r} must be a path, or a list of paths.")
    found = {weights.about["network"]: weights for weights in map(read, paths)}
    if len(found) < len(paths):
        raise InputError("weights= holds the same kind of network twice. Give one of each.")
    return found


@cache
def shipped(network: str) -> Weights:
    return read(SHIPPED / f"{network}.safetensors")


def write(path: Path, tensors: Mapping[str, torch.Tensor], about: Mapping[str, Any]) -> None:
    """Replace the file in one step. Names with a slash are a checkpoint's, not the model's."""
    plain = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    text = json.dumps({**about, "format_version": FORMAT_VERSION})
    partial = path.with_name(f"{path.name}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial.write_bytes(safetensors.torch.save(plain, {"sarcd": text}))
    partial.replace(path)
