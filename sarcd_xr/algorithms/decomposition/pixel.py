"""Per-pixel bookkeeping that both likelihoods share."""

import numpy as np

from sarcd_xr._jit import inline_kernel, kernel
from sarcd_xr.algorithms.decomposition.model import (
    APPEARS,
    CONSTANT,
    DISAPPEARS,
    SEVERAL,
    Explanation,
    Quantizer,
)


@inline_kernel
def gather(stack: np.ndarray, i: int, j: int, values: np.ndarray) -> int:
    """Copy the dates that pixel (i, j) has into ``values``, and count them."""
    n = 0
    for t in range(stack.shape[0]):
        value = stack[t, i, j]
        if not np.isnan(value):
            values[n] = value
            n += 1
    return n


@inline_kernel
def quantize(cost: np.ndarray, best: float, quantizer: Quantizer, out: np.ndarray) -> None:
    """Write one pixel's costs as integers. ``best`` is the least of them."""
    for k in range(cost.size):
        out[k] = np.int32(min(cost[k] - best, quantizer.cap) * quantizer.scale + 0.5)


@kernel
def record(
    stack: np.ndarray, i: int, j: int, on: np.ndarray, power: float, out: Explanation
) -> None:
    """Store a scatterer that is ``on`` at those of its dates. A gap keeps the last state."""
    state, seen, changes = on[0], 0, 0
    for t in range(stack.shape[0]):
        if not np.isnan(stack[t, i, j]):
            if on[seen] != state:
                state = on[seen]
                changes += 1
                if changes == 1:
                    out.change_index[i, j] = t
            seen += 1
        out.scatterers[t, i, j] = power if state else 0.0
    out.n_changes[i, j] = changes
    if changes == 1:
        out.kind[i, j] = APPEARS if state else DISAPPEARS
    else:
        out.kind[i, j] = SEVERAL if changes else CONSTANT
