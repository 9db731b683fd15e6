"""Our own solver: load the lattice, saturate it, read the cut."""

import numpy as np
from numpy.typing import NDArray

from sarcd_xr.algorithms.jit import kernel
from sarcd_xr.algorithms.mincut.augment import maximize_flow
from sarcd_xr.algorithms.mincut.graph import (
    DOWN,
    FREE,
    ROOT,
    SINK,
    SOURCE,
    UP,
    Graph,
    empty_graph,
    row_start,
)


def solve(
    costs: NDArray[np.int32], steps: NDArray[np.int32], valid: NDArray[np.bool_]
) -> NDArray[np.int32]:
    """Return the highest minimiser of a checked problem with two labels or more."""
    graph = empty_graph(valid.shape[0], valid.shape[1], steps)
    _load(graph, costs, valid)
    maximize_flow(graph)
    sides = graph.tree.reshape(steps.size + 2, -1)
    labels = ((sides == SOURCE) | (sides == FREE)).sum(axis=0, dtype=np.int32)
    width = valid.shape[1] + 1
    return labels[width : width * (valid.shape[0] + 1)].reshape(-1, width)[:, :-1].copy()


@kernel
def _load(graph: Graph, costs: NDArray[np.int32], valid: NDArray[np.bool_]) -> None:
    rows, columns, levels = costs.shape
    hull = np.empty(levels, np.int32)
    for row in range(rows):
        for column in range(columns):
            if not valid[row, column]:
                continue
            least = costs[row, column, 0]
            for k in range(levels):
                least = min(least, costs[row, column, k])
                hull[k] = least
            least = costs[row, column, levels - 1]
            for k in range(levels - 1, -1, -1):
                least = min(least, costs[row, column, k])
                hull[k] = max(hull[k], least)
            for k in range(1, levels):
                node = row_start(graph, k, row) + column
                excess = hull[k - 1] - hull[k]
                graph.excess[node] = excess
                graph.flow[2, node] = costs[row, column, k - 1] - hull[k - 1]
                graph.parent[node] = ROOT
                graph.tree[node] = SOURCE if excess > 0 else SINK if excess < 0 else FREE
            for k in range(2, levels):
                node = row_start(graph, k, row) + column
                if graph.tree[node] == FREE and graph.tree[node + graph.offset[DOWN]] == SINK:
                    graph.tree[node], graph.parent[node] = SINK, DOWN
            for k in range(levels - 2, 0, -1):
                node = row_start(graph, k, row) + column
                if graph.tree[node] == FREE and graph.tree[node + graph.offset[UP]] == SOURCE:
                    graph.tree[node], graph.parent[node] = SOURCE, UP
