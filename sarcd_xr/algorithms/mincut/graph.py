"""The Ishikawa graph as a padded lattice whose arcs are implicit.

Node ``(k, row, column)`` lies on the source side when the pixel's label is ``k`` or more. It holds
an *excess*, at first the gain of that label over the one below: positive is an arc from the source,
negative an arc to the sink. Neighbours in a plane are joined both ways with capacity
``steps[k - 1]``, and an infinite arc leads down to the plane below. Walls surround the lattice and
replace invalid pixels, so no kernel tests a coordinate.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sarcd_xr._jit import bare_kernel
from sarcd_xr.errors import InputError

# The direction opposite to ``d`` is ``d ^ 1``, and its axis is ``d >> 1``.
EAST, WEST, SOUTH, NORTH, DOWN, UP = range(6)
# What a node may have in place of the direction of its parent.
ROOT, ORPHAN = 6, 7
# The search tree that a node belongs to.
WALL, FREE, SOURCE, SINK = range(4)
INFINITE = 2**31 - 1
#: Planes start at multiples of ``2**BLOCK_BITS`` nodes, so a shift finds a node's capacity.
BLOCK_BITS = 6


class Graph(NamedTuple):
    """A residual graph and its two search trees. Arrays are indexed by node unless noted."""

    excess: NDArray[np.int32]
    #: The net flow that leaves each node to the east and to the south: (2, nodes).
    flow: NDArray[np.int32]
    #: The flow that comes down into each node.
    descent: NDArray[np.int32]
    tree: NDArray[np.uint8]
    parent: NDArray[np.uint8]
    #: The capacity within the plane, for each block of nodes.
    capacity: NDArray[np.int32]
    #: The difference of node numbers in each direction.
    offset: NDArray[np.int64]


def empty_graph(steps: NDArray[np.int32], rows: int, columns: int) -> Graph:
    """Allocate a lattice of walls."""
    levels = steps.size + 1
    # An odd width makes the even and the odd nodes of a plane a chequerboard.
    width = (columns + 1) | 1
    # An odd count of blocks keeps the nodes of one pixel in different cache sets.
    blocks = (((rows + 2) * width >> BLOCK_BITS) + 1) | 1
    plane = blocks << BLOCK_BITS
    size = plane * (levels + 1)
    if size > INFINITE:
        raise InputError(
            f"{rows} x {columns} pixels with {levels} levels are too many for one graph. "
            "Use smaller tiles or fewer levels."
        )
    return Graph(
        excess=np.zeros(size, np.int32),
        flow=np.zeros((2, size), np.int32),
        descent=np.zeros(size, np.int32),
        tree=np.zeros(size, np.uint8),
        parent=np.zeros(size, np.uint8),
        capacity=np.repeat(np.pad(steps, 1), blocks),
        offset=np.array([1, -1, width, -width, -plane, plane], np.int64),
    )


@bare_kernel
def row_start(graph: Graph, level: int, row: int) -> int:
    """The node of the first pixel of a row."""
    return level * graph.offset[UP] + (row + 1) * graph.offset[SOUTH]
