"""Push and relabel (Goldberg and Tarjan, 1988), for graphs on which augmenting paths grow long.

On rough ground, many small excesses must cross the image. A path carries one at a time, where
pushing lets them merge on the way. Excess moves down a distance to the nearest deficit, which a
breadth-first search renews from time to time. When no excess can reach a deficit, the nodes that
can are the sink's side of the cut.
"""

import numpy as np
from numpy import int32, uint64
from numpy.typing import NDArray

from sarcd_xr._jit import bare_kernel
from sarcd_xr.algorithms.mincut.graph import (
    BLOCK_BITS,
    ROOT,
    SINK,
    SOURCE,
    SOUTH,
    UP,
    WALL,
    Graph,
    empty_graph,
)

#: The distance of a node that reaches no deficit. A wall's is one more.
_NEVER = 2**30
#: Distances are renewed after this many steps for each node, or for each one that has an excess.
_STEPS_PER_NODE, _STEPS_PER_EXCESS = 0.4, 150


def rehearse() -> None:
    """Compile this, which only hard tiles need."""
    graph = empty_graph(np.ones(1, int32), 1, 1)
    finish_flow(graph, *np.empty((2, graph.excess.size), int32))


def finish_flow(graph: Graph, queue: NDArray[np.int32], distance: NDArray[np.int32]) -> None:
    """Complete the flow that augmenting paths left, and mark the sink's side in ``graph.tree``.

    The other two arrays are scratch, with a place for each node.
    """
    np.multiply(graph.excess, graph.parent == ROOT, out=graph.excess)
    distance.fill(_NEVER + 1)
    _push_all(graph, graph.descent, queue, distance, _STEPS_PER_NODE)


@bare_kernel
def _push_all(
    graph: Graph,
    descent: NDArray[np.int32],
    queue: NDArray[np.int32],
    distance: NDArray[np.int32],
    steps: float,
) -> None:
    plane = graph.offset[UP]
    everything = low, high = plane, distance.size - plane
    while True:
        count, is_whole = (
            _measure(graph, descent, queue, distance, low, high),
            (low, high) == everything,
        )
        # From far to near, so that excesses merge on their way.
        top = 0
        for n in range(count - 1, -1, -1):
            node = np.int64(queue[n])
            if graph.excess[node] > 0:
                top = max(top, node)
                _discharge(graph, descent, queue, distance, node, -1)
        if top == 0 and is_whole:
            break
        head = tail = 0
        for node in range(low, high):
            if (graph.excess[uint64(node)] > 0) & (distance[uint64(node)] < _NEVER):
                queue[tail], tail = node, tail + 1
        left = min(int(steps * (high - low)), _STEPS_PER_EXCESS * tail)
        while head != tail and left > 0:
            tail, taken = _discharge(graph, descent, queue, distance, np.int64(queue[head]), tail)
            head, left = head + 1 if head + 1 < queue.size else 0, left - taken
        # Only the planes in which excess still moves are searched, until none does.
        while low < top and distance[low] >= _NEVER:
            low += 1
        low, high = low - low % plane, min(high, top - top % plane + 2 * plane)
        for node in range(high, high + plane):
            distance[node] = _NEVER + 1
        low, high = (low, high) if top else everything
    for node in range(distance.size):
        if graph.tree[node] != WALL:
            graph.tree[node] = SINK if distance[node] < _NEVER else SOURCE


@bare_kernel
def _list_frontier(
    graph: Graph,
    descent: NDArray[np.int32],
    order: NDArray[np.int32],
    distance: NDArray[np.int32],
    start: int,
    count: int,
) -> int:
    """Add the nodes of a plane that have an open arc to a deficit. ``parent`` is scratch by now."""
    plane, width, room = graph.offset[UP], graph.offset[SOUTH], graph.capacity[start >> BLOCK_BITS]
    hit, below, above = graph.parent[start:], distance[start - plane :], distance[start + plane :]
    own, down = distance[start:], descent[start:]
    for i in range(plane):
        hit[i] = (below[i] == 0) | ((above[i] == 0) & (down[i] > 0))
    for axis in range(2):
        step = width if axis else 1
        ahead, behind = distance[start + step :], distance[start - step :]
        out, back = graph.flow[axis, start:], graph.flow[axis, start - step :]
        for i in range(plane):
            hit[i] |= ((ahead[i] == 0) & (out[i] < room)) | ((behind[i] == 0) & (back[i] > -room))
    for i in range(plane):
        if hit[i] & (own[i] == _NEVER):
            own[i], order[count], count = 1, start + i, count + 1
    return count


@bare_kernel
def _measure(
    graph: Graph,
    descent: NDArray[np.int32],
    order: NDArray[np.int32],
    distance: NDArray[np.int32],
    low: int,
    high: int,
) -> int:
    """The distances within some planes. Lists the nodes that have one, from near to far.

    Most deficits lie among others, so the search starts beside them.
    """
    plane, width, east, south = graph.offset[UP], graph.offset[SOUTH], graph.flow[0], graph.flow[1]
    own, excess, tree = (
        distance[low - plane : high],
        graph.excess[low - plane :],
        graph.tree[low - plane :],
    )
    for i in range(own.size):
        near = int32(0) if excess[i] < 0 else int32(_NEVER)
        own[i] = int32(_NEVER + 1) if (tree[i] == WALL) | (i < plane) else near
    count = 0
    for start in range(low, high, plane):
        count = _list_frontier(graph, descent, order, distance, start, count)
    head = 0
    while head < count:
        node, head = np.int64(order[head]), head + 1
        room, further = graph.capacity[node >> BLOCK_BITS], distance[uint64(node)] + 1
        for other, is_open in (
            (node + plane, True),
            (node - plane, descent[uint64(node - plane)] > 0),
            (node - 1, east[uint64(node - 1)] < room),
            (node + 1, east[uint64(node)] > -room),
            (node - width, south[uint64(node - width)] < room),
            (node + width, south[uint64(node)] > -room),
        ):
            # Without a branch, which would be mispredicted half of the time.
            found = distance[uint64(other)]
            is_new = (found == _NEVER) & is_open
            distance[uint64(other)], order[uint64(count)] = further if is_new else found, other
            count += is_new
    return count


@bare_kernel
def _discharge(
    graph: Graph,
    descent: NDArray[np.int32],
    queue: NDArray[np.int32],
    distance: NDArray[np.int32],
    node: int,
    tail: int,
) -> tuple[int, int]:
    """Pass on all of a node's excess. Gives the queue's new tail, and the steps that it took.

    With a ``tail`` of -1 nothing is queued.
    """
    plane, width, east, south = graph.offset[UP], graph.offset[SOUTH], graph.flow[0], graph.flow[1]
    excess, capacity = (
        np.int64(graph.excess[uint64(node)]),
        np.int64(graph.capacity[node >> BLOCK_BITS]),
    )
    own, taken = np.int64(distance[uint64(node)]), 0
    while excess > 0 and own < _NEVER:
        nearest, taken = _NEVER, taken + 1
        for arc in range(6):
            if arc == 0:
                other, room = node + plane, np.int64(descent[uint64(node)])
            elif arc == 1:
                other, room = node + 1, capacity - east[uint64(node)]
            elif arc == 2:
                other, room = node - 1, capacity + east[uint64(node - 1)]
            elif arc == 3:
                other, room = node + width, capacity - south[uint64(node)]
            elif arc == 4:
                other, room = node - width, capacity + south[uint64(node - width)]
            else:
                other, room = node - plane, excess
            if room <= 0 or distance[uint64(other)] >= own:
                nearest = min(nearest, distance[uint64(other)]) if room > 0 else nearest
                continue
            amount = min(room, excess)
            if arc == 0:
                descent[uint64(node)] -= amount
            elif arc == 1:
                east[uint64(node)] += amount
            elif arc == 2:
                east[uint64(other)] -= amount
            elif arc == 3:
                south[uint64(node)] += amount
            elif arc == 4:
                south[uint64(other)] -= amount
            else:
                descent[uint64(other)] += amount
            if tail >= 0 and -amount < graph.excess[uint64(other)] <= 0:
                queue[tail], tail = other, tail + 1 if tail + 1 < queue.size else 0
            graph.excess[uint64(other)] += amount
            excess -= amount
            if excess == 0:
                break
        own = min(nearest + 1, _NEVER) if excess else own
    graph.excess[uint64(node)], distance[uint64(node)] = excess, own
    return tail, taken
