"""The outline of a change, which lies where its blurred edge has half of its height."""

import numpy as np
from scipy import ndimage

from sarcd_xr._jit import formula


def above_half_height(
    values: np.ndarray, heights: np.ndarray, side: int, half: float = 0.5
) -> np.ndarray:
    """Whether each value exceeds ``half`` of the largest of the ``heights`` in a square around it.

    The largest of noisy heights overstates the true one, so ``half`` may be somewhat less.
    """
    return np.asarray(values > half * ndimage.maximum_filter(heights, side, mode="nearest"))


@formula
def half_height_log_odds(value: float, half: float, variance: float) -> float:
    """The log-odds that a normal value has a mean of twice ``half``, against one of 0."""
    return 2 * half * (value - half) / variance
