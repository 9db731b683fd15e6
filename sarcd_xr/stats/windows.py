"""Sums and means in a sliding window over the last two axes.

A window is the side of a square, or the taps of a separable kernel. That of pixel i starts at
``i - side // 2`` and is clipped to the image. Float32 stays float32, and all else becomes float64.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

Window = int | Sequence[float] | np.ndarray


def _taps(window: Window) -> np.ndarray:
    return np.ones(window) if isinstance(window, int | np.integer) else np.asarray(window, float)


def gaussian(sigma: float, radius: int | None = None) -> np.ndarray:
    """The taps of a Gaussian window, by default out to four standard deviations."""
    radius = int(4 * sigma + 0.5) if radius is None else radius
    return np.asarray(np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2))


def window_sum(values: np.ndarray, window: Window) -> np.ndarray:
    # Not a running sum, which would carry a bright pixel's rounding error along its row.
    values = values if values.dtype == np.float32 else np.asarray(values, float)
    for axis in (-2, -1):
        values = ndimage.correlate1d(values, _taps(window), axis, mode="constant")
    return values


def window_mean(values: np.ndarray, window: Window, fill: bool = False) -> np.ndarray:
    """The mean of the finite values. A gap stays NaN, or with ``fill`` takes the mean around it."""
    seen, shares = np.isfinite(values), _taps(window) / _taps(window).sum()
    if seen.all():
        total = window_sum(values, shares)
        return np.asarray(total / window_sum(np.ones(values.shape[-2:], total.dtype), shares))
    total = window_sum(np.where(seen, values, 0), shares)
    weight = window_sum(seen.astype(total.dtype), shares)
    return np.asarray(total / np.where(weight > 0 if fill else seen, weight, np.nan))
