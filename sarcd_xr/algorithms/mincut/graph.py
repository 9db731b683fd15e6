"""The Ishikawa graph as a padded lattice whose arcs are implicit.

Node ``(k, row, column)`` lies on the source side when the pixel's label is ``k`` or more. It holds
an *excess*, the gain of that label over the one below: positive is an arc from the source,
negative an arc to the sink. Neighbours in a plane are joined both ways with capacity
``steps[k - 1]``, and an infinite arc leads down to the plane below. Walls surround the lattice and
replace invalid pixels, so no kernel tests a coordinate.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sarcd_xr.algorithms.jit import inline_kernel

# The direction opposite to ``d`` is ``d ^ 1``, and its axis is ``d >> 1``.
EAST, WEST, SOUTH, NORTH, DOWN, UP = range(6)
# What a node may have in place of the direction of its parent.
ROOT, ORPHAN = 6, 7
# The search tree that a node belongs to. The other tree of ``t`` is ``t ^ 1``.
WALL, FREE, SOURCE, SINK = range(4)
INFINITE = 2**31 - 1
#: Planes start at multiples of ``2**BLOCK_BITS`` nodes, so a shift finds a node's capacity.
BLOCK_BITS = 6


class Graph(NamedTuple):
    """A residual graph and its two search trees. Arrays are indexed by node."""

    excess: NDArray[np.int32]
    #: The net flow that leaves each node to the east, to the south and downwards: (3, nodes).
    flow: NDArray[np.int32]
    tree: NDArray[np.uint8]
    parent: NDArray[np.uint8]
    #: The capacity within the plane, for each block of nodes.
    capacity: NDArray[np.int32]
    #: The difference of node numbers in each direction.
    offset: NDArray[np.int64]


def empty_graph(rows: int, columns: int, steps: NDArray[np.int32]) -> Graph:
    """Allocate a lattice of walls."""
    width = columns + 1
    # An odd count of blocks keeps the nodes of one pixel in different cache sets.
    blocks = (((rows + 2) * width >> BLOCK_BITS) + 1) | 1
    plane = blocks << BLOCK_BITS
    size = plane * (steps.size + 2)
    return Graph(
        excess=np.zeros(size, np.int32),
        flow=np.zeros((3, size), np.int32),
        tree=np.zeros(size, np.uint8),
        parent=np.zeros(size, np.uint8),
        capacity=np.repeat(np.pad(steps, 1), blocks),
        offset=np.array([1, -1, width, -width, -plane, plane], np.int64),
    )


@inline_kernel
def row_start(graph: Graph, level: int, row: int) -> int:
    """The node of the first pixel of a row."""
    return level * graph.offset[UP] + (row + 1) * graph.offset[SOUTH]
