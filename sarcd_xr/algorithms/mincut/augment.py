"""Augmenting paths between two search trees (Boykov and Kolmogorov, 2004).

Invariant: flow can pass from a root of the source tree to each of its nodes, and from each node
of the sink tree to a root. A tree node with a residual arc out of its tree is queued. When the
queue is empty the flow is maximal, and the sink tree holds just the nodes that reach the sink.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sarcd_xr.algorithms.jit import kernel
from sarcd_xr.algorithms.mincut.graph import (
    BLOCK_BITS,
    DOWN,
    FREE,
    INFINITE,
    ORPHAN,
    ROOT,
    SINK,
    SOURCE,
    WALL,
    Graph,
)


class _Search(NamedTuple):
    active: NDArray[np.int32]
    orphans: NDArray[np.int32]
    queued: NDArray[np.uint8]
    stamp: NDArray[np.int32]
    depth: NDArray[np.int32]
    ends: NDArray[np.int64]


def maximize_flow(graph: Graph) -> None:
    """Complete a feasible flow whose trees are valid."""
    size = graph.tree.size
    _run(
        graph,
        _Search(
            np.empty(size, np.int32),
            np.empty(size, np.int32),
            np.zeros(size, np.uint8),
            np.zeros(size, np.int32),
            np.zeros(size, np.int32),
            np.zeros(4, np.int64),
        ),
    )


@kernel
def _residual(graph: Graph, node: int, other: int, direction: int) -> int:
    """The room on the arc from `node` to `other`, its neighbour in `direction`."""
    if direction >= DOWN:
        return INFINITE if direction == DOWN else graph.flow[2, other]
    capacity = graph.capacity[node >> BLOCK_BITS]
    if direction & 1:
        return capacity + graph.flow[direction >> 1, other]
    return capacity - graph.flow[direction >> 1, node]


@kernel
def _room(graph: Graph, tree: int, parent: int, child: int, direction: int) -> int:
    """The room on the arc that would hang `child`, which lies in `direction`, on `parent`."""
    if tree == SOURCE:
        return _residual(graph, parent, child, direction)
    return _residual(graph, child, parent, direction ^ 1)


@kernel
def _push(graph: Graph, node: int, other: int, direction: int, amount: int) -> None:
    if direction & 1:
        graph.flow[direction >> 1, other] -= amount
    else:
        graph.flow[direction >> 1, node] += amount


@kernel
def _activate(search: _Search, node: int) -> None:
    if not search.queued[node]:
        search.queued[node] = 1
        tail = search.ends[1]
        search.active[tail] = node
        search.ends[1] = tail + 1 if tail + 1 < search.active.size else 0


@kernel
def _orphan(graph: Graph, search: _Search, node: int) -> None:
    graph.parent[node] = ORPHAN
    search.orphans[search.ends[2]] = node
    search.ends[2] += 1


@kernel
def _bottleneck(graph: Graph, node: int, amount: int) -> int:
    tree = graph.tree[node]
    while graph.parent[node] != ROOT:
        direction = graph.parent[node]
        parent = node + graph.offset[direction]
        amount = min(amount, _room(graph, tree, parent, node, direction ^ 1))
        node = parent
    return min(amount, abs(graph.excess[node]))


@kernel
def _drain(graph: Graph, search: _Search, node: int, amount: int) -> None:
    tree = graph.tree[node]
    towards_root = amount if tree == SINK else -amount
    while graph.parent[node] != ROOT:
        direction = graph.parent[node]
        parent = node + graph.offset[direction]
        if _room(graph, tree, parent, node, direction ^ 1) == amount:
            _orphan(graph, search, node)
        _push(graph, node, parent, direction, towards_root)
        node = parent
    graph.excess[node] += towards_root
    if graph.excess[node] == 0:
        _orphan(graph, search, node)


@kernel
def _depth(graph: Graph, search: _Search, start: int, now: int) -> int:
    node, depth = start, 0
    while search.stamp[node] != now:
        direction = graph.parent[node]
        if direction == ORPHAN:
            return INFINITE
        if direction == ROOT:
            search.stamp[node], search.depth[node] = now, 0
            break
        node += graph.offset[direction]
        depth += 1
    depth += search.depth[node]
    node, left = start, depth
    while search.stamp[node] != now:
        search.stamp[node], search.depth[node] = now, left
        node += graph.offset[graph.parent[node]]
        left -= 1
    return depth


@kernel
def _adopt(graph: Graph, search: _Search, node: int, now: int) -> None:
    tree, least, best = graph.tree[node], INFINITE, ORPHAN
    for direction in range(6):
        other = node + graph.offset[direction]
        if graph.tree[other] == tree and _room(graph, tree, other, node, direction ^ 1) > 0:
            depth = _depth(graph, search, other, now)
            if depth < least:
                least, best = depth, direction
    if best != ORPHAN:
        graph.parent[node] = best
        search.stamp[node], search.depth[node] = now, least + 1
        return
    graph.tree[node] = FREE
    for direction in range(6):
        other = node + graph.offset[direction]
        if graph.tree[other] == tree:
            if _room(graph, tree, other, node, direction ^ 1) > 0:
                _activate(search, other)
            if graph.parent[other] == direction ^ 1:
                _orphan(graph, search, other)


@kernel
def _grow(graph: Graph, search: _Search, node: int) -> int:
    tree = graph.tree[node]
    if tree == FREE:
        return -1
    for direction in range(6):
        other = node + graph.offset[direction]
        found = graph.tree[other]
        if found == WALL or found == tree or _room(graph, tree, node, other, direction) == 0:
            continue
        if found != FREE:
            return direction
        graph.tree[other], graph.parent[other] = tree, direction ^ 1
        _activate(search, other)
    return -1


@kernel
def _run(graph: Graph, search: _Search) -> None:
    for node in range(graph.tree.size):
        tree = graph.tree[node]
        if tree >= SOURCE:
            for direction in range(6):
                found = graph.tree[node + graph.offset[direction]]
                if found != tree and found != WALL:
                    _activate(search, node)
    head, now = 0, 0
    while head != search.ends[1]:
        node = search.active[head]
        direction = _grow(graph, search, node)
        if direction < 0:
            search.queued[node] = 0
            head = head + 1 if head + 1 < search.active.size else 0
            continue
        other = node + graph.offset[direction]
        tree = graph.tree[node]
        amount = _room(graph, tree, node, other, direction)
        amount = _bottleneck(graph, other, _bottleneck(graph, node, amount))
        _push(graph, node, other, direction, amount if tree == SOURCE else -amount)
        _drain(graph, search, node, amount)
        _drain(graph, search, other, amount)
        now += 1
        while search.ends[2]:
            search.ends[2] -= 1
            _adopt(graph, search, search.orphans[search.ends[2]], now)
