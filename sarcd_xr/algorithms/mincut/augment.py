"""Augmenting paths between two search trees (Boykov and Kolmogorov, 2004).

Invariant: flow can pass from a root of the source tree to each of its nodes, and from each node
of the sink tree to a root. Every node where a residual arc enters the sink tree is queued. So when
the queue is empty the flow is maximal, and the sink tree holds just the nodes that can reach the
sink. The source tree only shortens the search.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sarcd_xr._jit import bare_kernel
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
from sarcd_xr.algorithms.mincut.relabel import finish_flow

_HEAD, _TAIL, _ORPHANS, _STEPS = range(4)
#: Steps along paths and adoptions after which pushing is likely to be quicker.
_STEPS_PER_NODE, _LEAST_STEPS = 2.0, 10**6
_NO_BRIDGE = -1
#: Depths only guide the choice of a parent, so they may saturate.
_MAX_DEPTH = 255


class _Search(NamedTuple):
    #: A ring of the nodes whose neighbours are still to be examined.
    queue: NDArray[np.int32]
    queued: NDArray[np.bool_]
    #: A stack of the nodes cut off from their roots.
    orphans: NDArray[np.int32]
    #: The head and tail of `queue`, the height of `orphans`, and the steps so far.
    cursor: NDArray[np.int64]
    #: The augmentation after which a node last proved to have a root, `depth` arcs away. Only
    #: roots have an excess and only other nodes need a stamp, so the two share one array.
    stamp: NDArray[np.int32]
    depth: NDArray[np.uint8]


def maximize_flow(graph: Graph, frontier: NDArray[np.bool_]) -> None:
    """Complete a feasible flow, given valid trees whose roots are the nodes with an excess."""
    size = graph.tree.size
    search = _Search(
        queue=np.empty(size, np.int32),
        queued=frontier,
        orphans=np.empty(size, np.int32),
        cursor=np.zeros(4, np.int64),
        stamp=graph.excess,
        depth=np.zeros(size, np.uint8),
    )
    first = np.flatnonzero(frontier)
    search.queue[: first.size], search.cursor[_TAIL] = first, first.size
    if not _exhaust_queue(graph, search, int(_STEPS_PER_NODE * size) + _LEAST_STEPS):
        finish_flow(graph, search.queue, search.orphans)


@bare_kernel
def _exhaust_queue(graph: Graph, search: _Search, steps: int) -> bool:
    """Whether the flow became maximal within so many steps."""
    cursor, now = search.cursor, 0
    while cursor[_HEAD] != cursor[_TAIL]:
        if cursor[_STEPS] > steps:
            return False
        node = np.int64(search.queue[cursor[_HEAD]])
        direction = _grow(graph, search, node)
        if direction == _NO_BRIDGE:
            search.queued[node] = False
            _advance(search, _HEAD)
            continue
        _augment(graph, search, node, direction)
        now += 1
        while cursor[_ORPHANS]:
            cursor[_ORPHANS] -= 1
            orphan = np.int64(search.orphans[cursor[_ORPHANS]])
            if not _adopt(graph, search, orphan, now):
                _release(graph, search, orphan)
            cursor[_STEPS] += 4
    return True


@bare_kernel
def _grow(graph: Graph, search: _Search, node: int) -> int:
    """Claim a node's free neighbours, until an arc to the other tree turns up."""
    tree = graph.tree[node]
    if tree == FREE:
        return _NO_BRIDGE
    for direction in range(6):
        other = node + graph.offset[direction]
        found = graph.tree[other]
        if found not in (WALL, np.int64(tree)) and _room(graph, tree, node, direction) > 0:
            if found != FREE:
                return direction
            graph.tree[other], graph.parent[other] = tree, direction ^ 1
            _enqueue(search, other)
    return _NO_BRIDGE


@bare_kernel
def _augment(graph: Graph, search: _Search, node: int, direction: int) -> None:
    """Saturate the path from root to root through the arc that joins the trees."""
    other, tree = node + graph.offset[direction], graph.tree[node]
    amount = min(
        _room(graph, tree, node, direction), _bottleneck(graph, node), _bottleneck(graph, other)
    )
    _push(graph, node, direction, amount if tree == SOURCE else -amount)
    _push_branch(graph, search, node, amount)
    _push_branch(graph, search, other, amount)


@bare_kernel
def _bottleneck(graph: Graph, node: int) -> int:
    """The most flow that can pass between a node and its terminal."""
    tree, amount = graph.tree[node], INFINITE
    while graph.parent[node] != ROOT:
        direction = np.int64(graph.parent[node])
        node += graph.offset[direction]
        amount = min(amount, _room(graph, tree, node, direction ^ 1))
    return min(amount, abs(graph.excess[node]))


@bare_kernel
def _push_branch(graph: Graph, search: _Search, node: int, amount: int) -> None:
    """Pass flow between a node and its terminal, and orphan the nodes whose arcs fill up."""
    tree = graph.tree[node]
    towards_root = amount if tree == SINK else -amount
    while graph.parent[node] != ROOT:
        direction = np.int64(graph.parent[node])
        parent = node + graph.offset[direction]
        if _room(graph, tree, parent, direction ^ 1) == amount:
            _orphan(graph, search, node)
        _push(graph, node, direction, towards_root)
        search.cursor[_STEPS] += 1
        node = parent
    graph.excess[node] += towards_root
    if graph.excess[node] == 0:
        _orphan(graph, search, node)


@bare_kernel
def _adopt(graph: Graph, search: _Search, node: int, now: int) -> bool:
    """Hang an orphan on the neighbour nearest to a root, if any has one."""
    tree, least, best = graph.tree[node], INFINITE, ORPHAN
    for direction in range(6):
        other = node + graph.offset[direction]
        if graph.tree[other] == tree and _room(graph, tree, other, direction ^ 1) > 0:
            depth = _depth(graph, search, other, now)
            if depth < least:
                least, best = depth, direction
    graph.parent[node] = best
    return best != ORPHAN


@bare_kernel
def _depth(graph: Graph, search: _Search, start: int, now: int) -> int:
    """A node's distance from its root, or infinity below an orphan. Remembers the path."""
    node, length = start, 0
    while graph.parent[node] < ROOT and search.stamp[node] != now:
        node += graph.offset[graph.parent[node]]
        length += 1
    search.cursor[_STEPS] += length
    if graph.parent[node] == ORPHAN:
        return INFINITE
    depth, node = length + search.depth[node], start
    for walked in range(length):
        search.stamp[node], search.depth[node] = now, min(depth - walked, _MAX_DEPTH)
        node += graph.offset[graph.parent[node]]
    return depth


@bare_kernel
def _release(graph: Graph, search: _Search, node: int) -> None:
    """Free an orphan, orphan its children and queue whoever could claim it again."""
    tree = graph.tree[node]
    graph.tree[node] = FREE
    for direction in range(6):
        other = node + graph.offset[direction]
        if graph.tree[other] == tree:
            if _room(graph, tree, other, direction ^ 1) > 0:
                _enqueue(search, other)
            if graph.parent[other] == direction ^ 1:
                _orphan(graph, search, other)


@bare_kernel
def _room(graph: Graph, tree: int, node: int, direction: int) -> int:
    """The residual capacity that lets `tree` reach from a node to its neighbour."""
    if tree == SINK:
        node, direction = node + graph.offset[direction], direction ^ 1
    if direction >= DOWN:
        return INFINITE if direction == DOWN else graph.descent[node]
    capacity = graph.capacity[node >> BLOCK_BITS]
    if direction & 1:
        return capacity + graph.flow[direction >> 1, node + graph.offset[direction]]
    return capacity - graph.flow[direction >> 1, node]


@bare_kernel
def _push(graph: Graph, node: int, direction: int, amount: int) -> None:
    """Send flow from a node to its neighbour."""
    other = node + graph.offset[direction]
    if direction & 1:
        node, other, amount = other, node, -amount
    if direction >= DOWN:
        graph.descent[other] += amount
    else:
        graph.flow[direction >> 1, node] += amount


@bare_kernel
def _enqueue(search: _Search, node: int) -> None:
    if not search.queued[node]:
        search.queued[node] = True
        search.queue[search.cursor[_TAIL]] = node
        _advance(search, _TAIL)


@bare_kernel
def _advance(search: _Search, end: int) -> None:
    following = search.cursor[end] + 1
    search.cursor[end] = following if following < search.queue.size else 0


@bare_kernel
def _orphan(graph: Graph, search: _Search, node: int) -> None:
    graph.parent[node] = ORPHAN
    search.orphans[search.cursor[_ORPHANS]] = node
    search.cursor[_ORPHANS] += 1
