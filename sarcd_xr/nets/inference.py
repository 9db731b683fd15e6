"""Run the networks on tiles: NumPy in, NumPy out, one thread, one model per process."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from sarcd_xr.errors import InputError
from sarcd_xr.nets.despeckler import ALIGNMENT, part_estimates
from sarcd_xr.nets.files import Weights
from sarcd_xr.nets.uncertainty import NUGGET

_lock = threading.Lock()
#: Metal's command buffers cannot be shared between threads, so networks take turns there.
_mps = threading.RLock()
#: The user's thread count, once for each task that is running.
_displaced: list[int] = []


def check_device(device: Any) -> str:
    """The device's name. Whether it exists is only known where the tiles run."""
    try:
        return str(torch.device("cpu" if device is None else device))
    except (RuntimeError, TypeError) as error:
        raise InputError(f"device={device!r} is unknown. Use 'cpu', 'cuda' or 'mps'.") from error


def to_device(model: torch.nn.Module, device: str) -> Any:
    try:
        return model.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"torch cannot use device={device!r}: {error}. Use 'cpu'.") from error


@lru_cache(maxsize=8)
def _load(weights: Weights, device: str) -> Any:
    return to_device(weights.build().eval().requires_grad_(False), device)


@contextmanager
def _running(weights: Weights, device: str) -> Iterator[Any]:
    """The model, with torch held to the calling thread: Dask already uses every core."""
    turn = _mps if device.startswith("mps") else nullcontext()
    with turn, _lock:
        model = _load(weights, device)
        current = torch.get_num_threads()
        _displaced.append(_displaced[0] if _displaced else current)
        torch.set_num_threads(1)
    try:
        with turn, torch.inference_mode():
            yield model
    finally:
        with _lock:
            torch.set_num_threads(_displaced.pop())


def aligned(image: np.ndarray, origin: tuple[int, int]) -> tuple[np.ndarray, tuple[slice, ...]]:
    """Images (..., y, x) padded with no-data to the scene's lattice, and where they lie in it."""
    spans = [
        (start % ALIGNMENT, size) for start, size in zip(origin, image.shape[-2:], strict=True)
    ]
    padding = [(0, 0)] * (image.ndim - 2) + [
        (lead, -(lead + size) % ALIGNMENT) for lead, size in spans
    ]
    fill: Any = complex(np.nan, np.nan) if image.dtype.kind == "c" else np.nan
    inside = tuple(slice(lead, lead + size) for lead, size in spans)
    return np.pad(image, padding, constant_values=fill), inside


def _tensor(image: np.ndarray, device: str) -> torch.Tensor:
    return torch.from_numpy(image)[None, None].to(device)


def merlin_parts(
    weights: Weights, device: str, image: np.ndarray, origin: tuple[int, int]
) -> np.ndarray:
    """The log-reflectivities (2, y, x) from both parts of a recentred complex image."""
    padded, inside = aligned(image, origin)
    with _running(weights, device) as model:
        parts = torch.cat(part_estimates(model, _tensor(padded, device)))[:, 0].cpu().numpy()
    return np.where(np.isfinite(image), parts[:, inside[0], inside[1]], np.nan)


def sar2sar(
    weights: Weights, device: str, looks: float, intensity: np.ndarray, origin: tuple[int, int]
) -> np.ndarray:
    """The despeckled intensity (y, x)."""
    padded, inside = aligned(np.sqrt(intensity), origin)
    with _running(weights, device) as model:
        estimate = model(_tensor(padded, device), looks)[0, 0].cpu().numpy()
    return np.where(np.isfinite(intensity), np.exp(estimate[inside]), np.nan)


def pixel_variance(weights: Weights, device: str, estimate: np.ndarray) -> np.ndarray:
    """For one part's aligned estimate (y, x), the variance of its difference to the other's."""
    with _running(weights, device) as model:
        deviation = model.pixel_deviation(model(_tensor(estimate, device)))
        # Training added the nugget. Left in, it would blunt the test in smooth areas.
        return np.asarray((deviation[0, 0].square() - NUGGET**2).clamp_min(NUGGET**2).cpu())


def patch_covariance(
    weights: Weights, device: str, estimate: np.ndarray, patches: tuple[slice, slice]
) -> np.ndarray:
    """Likewise the covariances (rows, columns, pixel, pixel) of the wanted ``patches``."""
    with _running(weights, device) as model:
        summary, deviation = model.patch_summary(model(_tensor(estimate, device)))
        rows = []
        for row in zip(summary[0][patches], deviation[0][patches], strict=True):
            factor = model.patch_factor(*row)
            eye = torch.eye(factor.shape[-1], device=device)
            root = torch.linalg.solve_triangular(factor, eye, upper=False)
            rows.append((root @ root.mT).cpu().numpy())
    return np.stack(rows)
