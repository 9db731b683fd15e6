"""Sums and means in a sliding window, over the pixels that have data.

The window of pixel i starts at ``i - size // 2`` and is clipped to the image.
"""

import numpy as np
from scipy import ndimage


def window_sum(values: np.ndarray, size: int) -> np.ndarray:
    """The sum over the last two axes, in float64."""
    # Not a running sum, which would carry a bright pixel's rounding error along its row.
    values = np.asarray(values, float)
    for axis in (-2, -1):
        values = ndimage.correlate1d(values, np.ones(size), axis, mode="constant")
    return values


def window_mean(values: np.ndarray, size: int) -> np.ndarray:
    """The mean of the finite values, or NaN where there is none."""
    seen = np.isfinite(values)
    count = window_sum(seen, size)
    return np.asarray(window_sum(np.where(seen, values, 0), size) / np.where(count, count, np.nan))


def filled(image: np.ndarray, size: int) -> np.ndarray:
    """The image with each gap set to the mean around it, or else to 0."""
    if (seen := np.isfinite(image)).all():
        return image
    return np.where(seen, image, np.nan_to_num(window_mean(image, size)))
