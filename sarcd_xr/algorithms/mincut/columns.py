"""Work on each pixel's column of nodes: load its costs, settle its flow, read its label.

Inner loops run along an image row, so that they compile to vector instructions.
"""

import numpy as np
from numpy import int32, uint8
from numpy.typing import NDArray

from sarcd_xr._jit import bare_kernel
from sarcd_xr.algorithms.mincut.graph import (
    BLOCK_BITS,
    DOWN,
    FREE,
    ROOT,
    SINK,
    SOURCE,
    UP,
    WALL,
    Graph,
    row_start,
)


@bare_kernel
def load_costs(graph: Graph, costs: NDArray[np.int32], valid: NDArray[np.bool_]) -> None:
    """Give each node the gain of its label over the one below."""
    rows, columns, levels = costs.shape
    for row in range(rows):
        for level in range(1, levels):
            excess = graph.excess[row_start(graph, level, row) :]
            for i in range(columns):
                excess[i] = (costs[row, i, level - 1] - costs[row, i, level]) * valid[row, i]


def settle(graph: Graph, valid: NDArray[np.bool_], levels: int) -> NDArray[np.bool_]:
    """Let excess fall into the deficits below it, and plant the search trees.

    Summed up a column, the excesses make a cost curve. The falling flow fills the gap between
    that curve and its *hull*, the highest curve under it that first falls and then rises. Nodes
    below the hull's minimum start in the source tree, those above in the sink tree.

    Gives the frontier: the nodes from which their tree can reach a neighbour that it lacks. Within
    a column no arc is open between the trees.
    """
    _settle_rows(graph, valid, *np.zeros((3, levels, valid.shape[1]), int32))
    frontier = np.zeros(graph.tree.size, np.bool_)
    _mark_frontier(graph, frontier)
    return frontier


@bare_kernel
def _mark_frontier(graph: Graph, frontier: NDArray[np.bool_]) -> None:
    plane = graph.offset[UP]
    for start in range(plane, graph.tree.size - plane, plane):
        trees, marks = graph.tree[start:], frontier[start:]
        capacity = graph.capacity[start >> BLOCK_BITS]
        for direction in range(DOWN):
            other = start + graph.offset[direction]
            others, flow = graph.tree[other:], graph.flow[direction >> 1, min(start, other) :]
            # The flow at which the arc into the sink tree is full. The source tree's is opposite.
            full = capacity if direction & 1 else int32(-capacity)
            for i in range(plane):
                is_open = flow[i] != (full if trees[i] == SINK else int32(-full))
                marks[i] |= (others[i] != WALL) & (others[i] < trees[i]) & is_open


@bare_kernel
def _settle_rows(
    graph: Graph,
    valid: NDArray[np.bool_],
    cost: NDArray[np.int32],
    below: NDArray[np.int32],
    above: NDArray[np.int32],
) -> None:
    """`below[k]` and `above[k]` are the least `cost` up to label ``k`` and from it on."""
    (rows, columns), levels = valid.shape, len(cost)
    for row in range(rows):
        for k in range(1, levels):
            start = row_start(graph, k, row)
            excess, fallen = graph.excess[start:], graph.descent[start:]
            passed, lower, own = graph.descent[start - graph.offset[UP] :], cost[k - 1], cost[k]
            for i in range(columns):
                own[i] = lower[i] - excess[i] + fallen[i] - passed[i]
            _minimum(below[k - 1], cost[k], below[k])
        _minimum(cost[-1], cost[-1], above[-1])
        for k in range(levels - 1, 0, -1):
            _minimum(above[k], cost[k - 1], above[k - 1])
            start = row_start(graph, k, row)
            excess, descent = graph.excess[start:], graph.descent[start - graph.offset[UP] :]
            for i in range(columns):
                hull = max(below[k - 1, i], above[k - 1, i])
                excess[i] = hull - max(below[k, i], above[k, i])
                descent[i] = cost[k - 1, i] - hull
            _plant(graph, start, below[k - 1], above[k], valid[row])


@bare_kernel
def _minimum(first: NDArray[np.int32], second: NDArray[np.int32], out: NDArray[np.int32]) -> None:
    for i in range(out.size):
        out[i] = min(first[i], second[i])


@bare_kernel
def _plant(
    graph: Graph,
    start: int,
    below: NDArray[np.int32],
    above: NDArray[np.int32],
    valid: NDArray[np.bool_],
) -> None:
    """Put a row of nodes in the tree of their cheaper side. Invalid pixels stay walls."""
    excess, tree, parent = graph.excess[start:], graph.tree[start:], graph.parent[start:]
    for i in range(valid.size):
        sink, source = below[i] < above[i], below[i] > above[i]
        tree[i] = uint8(SINK if sink else SOURCE if source else FREE) * valid[i]
        parent[i] = ROOT if excess[i] else DOWN if sink else UP


@bare_kernel
def read_labels(graph: Graph, labels: NDArray[np.int32]) -> None:
    """Add to `labels` the count of each pixel's nodes that cannot reach the sink."""
    rows, columns = labels.shape
    for level in range(1, graph.tree.size // graph.offset[UP] - 1):
        for row in range(rows):
            tree = graph.tree[row_start(graph, level, row) :]
            for i in range(columns):
                labels[row, i] += (tree[i] == SOURCE) | (tree[i] == FREE)
