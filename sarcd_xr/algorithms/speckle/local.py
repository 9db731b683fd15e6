"""Means over a small window. They skip NaN, and the outside of the image counts as NaN."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from scipy import ndimage


def window_sum(values: np.ndarray, taps: Sequence[float]) -> np.ndarray:
    """The sum under a separable window.

    A running sum would carry the rounding error of a bright pixel along its row.
    """
    for axis in (-1, -2):
        values = ndimage.correlate1d(values, taps, axis, mode="constant")
    return values


def window_mean(intensity: np.ndarray, taps: Sequence[float]) -> np.ndarray:
    """The weighted mean around each pixel that has data."""
    valid = np.isfinite(intensity)
    shares = list(np.divide(taps, sum(taps)))
    total = window_sum(np.where(valid, intensity, np.float32(0)), shares)
    weight = window_sum(valid.astype(np.float32), shares)
    return cast(np.ndarray, total / np.where(valid, weight, np.float32(np.nan)))


def boxcar(intensity: np.ndarray, size: int) -> np.ndarray:
    """The mean over a square of odd ``size``, on the last two axes."""
    return window_mean(intensity, [1.0] * size)
