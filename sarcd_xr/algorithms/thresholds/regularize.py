"""Smooth a change map by a graph cut."""

import numpy as np

from sarcd_xr.algorithms.mincut import minimize_labels

_UNIT = 1000


def regularize(decrease: np.ndarray, increase: np.ndarray, smoothness: float) -> np.ndarray:
    """The changed pixels of the best labelling into decrease, none and increase.

    A pixel gains its evidence for a side, clipped to [-1, 1], by taking that side. Two neighbours
    pay ``smoothness`` for each label between them. NaN pixels take no part.
    """
    valid = ~np.isnan(increase)
    if not ((decrease > 0) | (increase > 0)).any():
        return np.zeros(valid.shape, bool)
    costs = np.full((*valid.shape, 3), _UNIT, np.int32)
    for label, evidence in ((0, decrease), (2, increase)):
        costs[..., label] = _UNIT * (1 - np.fmin(np.fmax(evidence, -1), 1))
    steps = np.full(2, round(_UNIT * smoothness), np.int32)
    return np.asarray(valid & (minimize_labels(costs, steps, valid, overwrite=True) != 1))
