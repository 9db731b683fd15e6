"""A starting flow within each plane, found by letting excess diffuse.

Each arc in turn evens out the excess of its two ends, as far as its capacity allows. That is
over-relaxed descent on the dual of total-variation denoising, whose signs converge to the plane's
own minimum cut. A few sweeps leave little for augmenting paths to do. Any flow within the
capacities leads to the same final cut, so nothing here bears on exactness.

A plane is split into the two colours of a chequerboard. Its arcs then fall into four matchings
(two colours by two axes), each a plain loop that compiles to vector instructions.
"""

import numpy as np
from numpy import int32
from numpy.typing import NDArray

from sarcd_xr._jit import bare_kernel
from sarcd_xr.algorithms.mincut.graph import BLOCK_BITS, SOUTH, UP, Graph

_MAX_SWEEPS = 12
#: A sweep costs about as much as resolving one conflict by paths for each so many nodes.
_NODES_PER_CONFLICT = 128


def diffuse(graph: Graph, valid: NDArray[np.bool_]) -> None:
    """Improve the flow within every plane, and move the excess with it."""
    plane, width = graph.offset[UP], graph.offset[SOUTH]
    inside = np.zeros(plane + width, np.bool_)
    rows, columns = valid.shape
    inside[width : (rows + 1) * width].reshape(rows, width)[:, :columns] = valid
    linked = np.stack([inside[:plane] & inside[step : plane + step] for step in (1, width)])
    linked = linked.reshape(2, -1, 2).transpose(0, 2, 1).copy()
    excess, flow = np.empty((2, plane // 2), int32), np.empty(linked.shape, int32)
    _diffuse_planes(graph, linked, excess, flow, _MAX_SWEEPS, plane // _NODES_PER_CONFLICT)


@bare_kernel
def _diffuse_planes(
    graph: Graph,
    linked: NDArray[np.bool_],
    excess: NDArray[np.int32],
    flow: NDArray[np.int32],
    sweeps: int,
    tolerated: int,
) -> None:
    """`linked` and the scratch `flow` are (axis, colour, node); `excess` is (colour, node)."""
    plane = graph.offset[UP]
    for start in range(plane, graph.excess.size - plane, plane):
        capacity = graph.capacity[start >> BLOCK_BITS]
        _split(graph.excess[start:], excess)
        for axis in range(2):
            _split(graph.flow[axis, start:], flow[axis])
        for _ in range(sweeps):
            if _sweep(excess, flow, linked, capacity, graph.offset[SOUTH]) <= tolerated:
                break
        _merge(excess, graph.excess[start:])
        for axis in range(2):
            _merge(flow[axis], graph.flow[axis, start:])


@bare_kernel
def _sweep(
    excess: NDArray[np.int32],
    flow: NDArray[np.int32],
    linked: NDArray[np.bool_],
    capacity: int,
    width: int,
) -> int:
    """Relax every arc once, and count the conflicts met."""
    conflicts = 0
    for axis in range(2):
        for colour in range(2):
            shift = (colour + (width if axis else 1)) // 2
            here, there = excess[colour], excess[1 - colour, shift:]
            conflicts += _relax(here, there, flow[axis, colour], linked[axis, colour], capacity)
    return conflicts


@bare_kernel
def _relax(
    here: NDArray[np.int32],
    there: NDArray[np.int32],
    flow: NDArray[np.int32],
    linked: NDArray[np.bool_],
    capacity: int,
) -> int:
    """Relax one matching. A conflict is an arc with room between excesses of opposite sign."""
    # The casts undo Numba's promotion to 64 bits, which would halve the vector width.
    conflicts = int32(0)
    for i in range(there.size):
        near, far, old = here[i], there[i], flow[i]
        limit = int32(capacity * linked[i])
        gap = int32(near - far)
        # Half the gap would level the two ends. Overshooting spreads the excess faster.
        new = min(max(int32(old + gap - (gap >> 2)), int32(-limit)), limit)
        flow[i], here[i], there[i] = new, near - (new - old), far + (new - old)
        opposed = (min(near, far) < 0) & (max(near, far) > 0)
        conflicts = int32(conflicts + (opposed & (new != old)))
    return conflicts


@bare_kernel
def _split(nodes: NDArray[np.int32], colours: NDArray[np.int32]) -> None:
    for i in range(colours.shape[1]):
        colours[0, i], colours[1, i] = nodes[2 * i], nodes[2 * i + 1]


@bare_kernel
def _merge(colours: NDArray[np.int32], nodes: NDArray[np.int32]) -> None:
    for i in range(colours.shape[1]):
        nodes[2 * i], nodes[2 * i + 1] = colours[0, i], colours[1, i]
