"""The reference solver: PyMaxflow on the full graph of Ishikawa (2003).

Each pixel is a chain from source to sink whose arcs carry its costs in order. Infinite reverse
arcs let a cut cross the chain only once, at the pixel's label.
"""

import numpy as np
import psutil
from numpy.typing import NDArray

from sarcd_xr.errors import InputError, MissingExtraError

#: A node and its six arcs in PyMaxflow, and our temporary arrays.
_BYTES_PER_NODE = 48 + 6 * 32 + 40
#: PyMaxflow counts arcs in a C int.
_MAX_NODES = (2**31 - 1) // 6
#: Far dearer than any cut, and exact in a double.
_INFINITE = 2.0**40


def solve(
    costs: NDArray[np.int32], steps: NDArray[np.int32], valid: NDArray[np.bool_]
) -> NDArray[np.int32]:
    """Return the highest minimiser of a checked problem with two labels or more."""
    shape = (*valid.shape, steps.size)
    count = valid.size * steps.size
    _check_fits(count, costs.shape)
    try:
        import maxflow
    except ImportError as error:
        raise MissingExtraError(
            'solver="pymaxflow" needs PyMaxflow. Run `pip install PyMaxflow`.'
        ) from error

    # Doubles hold these integers exactly, and a C long has only 32 bits on Windows.
    graph = maxflow.Graph[float](count, 3 * count)
    nodes = graph.add_grid_nodes(shape)
    graph.add_grid_tedges(nodes[..., 0], costs[..., 0] * valid, 0)
    graph.add_grid_tedges(nodes[..., -1], 0, costs[..., -1] * valid)
    for row, row_costs, row_valid in zip(nodes, costs, valid, strict=True):
        chain = row_costs[row_valid, 1:-1].ravel().astype(np.float64)
        lower, upper = row[row_valid, :-1].ravel(), row[row_valid, 1:].ravel()
        if chain.size:
            graph.add_edges(lower, upper, chain, np.full(chain.size, _INFINITE))
    for axis, linked in enumerate([valid[:-1] & valid[1:], valid[:, :-1] & valid[:, 1:]]):
        weights = np.zeros(shape)
        weights[: linked.shape[0], : linked.shape[1]] = linked[..., None] * steps
        structure = np.zeros((3, 3, 3))
        structure[(2, 1, 1) if axis == 0 else (1, 2, 1)] = 1
        graph.add_grid_edges(nodes, weights=weights, structure=structure, symmetric=True)
    graph.maxflow()
    # PyMaxflow leaves undecided nodes with the source, which is the highest minimiser.
    labels = np.count_nonzero(~graph.get_grid_segments(nodes), axis=2)
    return np.where(valid, labels, 0).astype(np.int32)


def _check_fits(count: int, shape: tuple[int, ...]) -> None:
    """Refuse in time, because PyMaxflow ends the process when an allocation fails."""
    needed, available = count * _BYTES_PER_NODE, psutil.virtual_memory().available
    if needed > available or count > _MAX_NODES:
        raise InputError(
            f"The PyMaxflow graph of {shape[0]} x {shape[1]} pixels and {shape[2]} levels is too "
            f"large: it needs {needed / 1e9:.1f} GB, and {available / 1e9:.1f} GB are free. "
            'Use smaller tiles, fewer levels or solver="numba".'
        )
