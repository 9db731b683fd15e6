"""Our own solver: a quick, nearly maximal flow, which augmenting paths or pushing make exact."""

import numpy as np
from numpy.typing import NDArray

from sarcd_xr.algorithms.mincut.augment import maximize_flow
from sarcd_xr.algorithms.mincut.columns import load_costs, read_labels, settle
from sarcd_xr.algorithms.mincut.diffuse import diffuse
from sarcd_xr.algorithms.mincut.graph import empty_graph


def solve(
    costs: NDArray[np.int32], steps: NDArray[np.int32], valid: NDArray[np.bool_], overwrite: bool
) -> NDArray[np.int32]:
    """Return the highest minimiser of a checked problem with two labels or more."""
    spare = costs if overwrite and costs.flags.writeable else np.empty_like(costs)
    graph = empty_graph(steps, descent=spare.reshape(-1, *valid.shape))
    load_costs(graph, costs, valid)
    diffuse(graph, valid)
    settle(graph, valid)
    maximize_flow(graph)
    labels = np.zeros(valid.shape, np.int32)
    read_labels(graph, labels)
    return labels
