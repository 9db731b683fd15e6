"""Smooth a map of changes by a graph cut."""

from collections.abc import Sequence

import numpy as np

from sarcd_xr.algorithms.mincut.labels import minimize_labels

_UNIT = 1000


def potts_cut(sides: Sequence[np.ndarray], weight: float, cap: float = 1.0) -> np.ndarray:
    """The changed pixels of the exact best map, from the evidence for one side of change or two.

    A pixel that takes a side gains its evidence, clipped at ``cap``. Neighbours pay the Potts
    ``weight`` if one has changed, and twice that if they took opposite sides. A pixel that is NaN
    in the last side takes no part.
    """
    valid, unchanged = ~np.isnan(sides[-1]), len(sides) - 1
    if not any((side > 0).any() for side in sides):
        return np.zeros(valid.shape, bool)
    costs = np.full((*valid.shape, len(sides) + 1), round(_UNIT * cap), np.int32)
    for label, side in zip((-1, 0), sides[::-1], strict=False):
        costs[..., label] = _UNIT * (cap - np.fmin(np.fmax(side, -cap), cap))
    steps = np.full(len(sides), round(_UNIT * weight), np.int32)
    return np.asarray(valid & (minimize_labels(costs, steps, valid) != unchanged))
