"""Our own solver: a quick, nearly maximal flow, which augmenting paths or pushing make exact."""

import numpy as np
from numpy.typing import NDArray

from sarcd_xr.algorithms.mincut.augment import maximize_flow
from sarcd_xr.algorithms.mincut.columns import load_costs, read_labels, settle
from sarcd_xr.algorithms.mincut.diffuse import diffuse
from sarcd_xr.algorithms.mincut.graph import empty_graph

#: Another round of diffusion pays while more than this share of the nodes is on the frontier.
_FRONTIER, _MOST_ROUNDS = 0.005, 2


def solve(
    costs: NDArray[np.int32], steps: NDArray[np.int32], valid: NDArray[np.bool_]
) -> NDArray[np.int32]:
    """Return the highest minimiser of a checked problem with two labels or more."""
    graph = empty_graph(steps, *valid.shape)
    load_costs(graph, costs, valid)
    for _ in range(_MOST_ROUNDS):
        diffuse(graph, valid)
        frontier = settle(graph, valid, steps.size + 1)
        if np.count_nonzero(frontier) <= _FRONTIER * frontier.size:
            break
    maximize_flow(graph, frontier)
    labels = np.zeros(valid.shape, np.int32)
    read_labels(graph, labels)
    return labels
