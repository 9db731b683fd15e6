"""The labelling problem: its energy, its limits and the choice of solver."""

import numpy as np
from numpy.typing import NDArray

from sarcd_xr.errors import InputError

SOLVERS = ("numba", "pymaxflow")
#: The bound on costs and on four times the sum of the steps that keeps every flow in 32 bits.
_LIMIT = 2**27


def minimize_labels(
    costs: NDArray[np.int32],
    steps: NDArray[np.int32],
    valid: NDArray[np.bool_],
    *,
    solver: str = "numba",
) -> NDArray[np.int32]:
    """Find the labels of least `label_energy`, exactly.

    Parameters
    ----------
    costs : int32 array (rows, columns, levels)
        The cost of each label at each pixel, from 0 to ``2**27``. Any shape of curve will do.
    steps : int32 array (levels - 1,)
        ``steps[k]`` is paid by two neighbours that lie on either side of the gap between labels
        ``k`` and ``k + 1``. None is negative, and their sum is at most ``2**25``.
    valid : bool array (rows, columns)
        The pixels that take part. The others get label 0.
    solver : {"numba", "pymaxflow"}
        Our own solver, or PyMaxflow (GPL) on the full Ishikawa graph.

    Returns
    -------
    int32 array (rows, columns)
        The pointwise highest of all minimisers, so the same whichever solver is used.
    """
    if solver not in SOLVERS:
        raise InputError(f"Unknown solver {solver!r}. Use one of {', '.join(SOLVERS)}.")
    _check_problem(costs, steps, valid)
    if steps.size == 0 or not valid.any():
        return np.zeros(valid.shape, np.int32)
    costs, steps = np.ascontiguousarray(costs, np.int32), np.ascontiguousarray(steps, np.int32)
    valid = np.ascontiguousarray(valid, np.bool_)
    if solver == "pymaxflow":
        from sarcd_xr.algorithms.mincut import reference

        return reference.solve(costs, steps, valid)
    from sarcd_xr.algorithms.mincut import native

    return native.solve(costs, steps, valid)


def label_energy(
    costs: NDArray[np.int32],
    steps: NDArray[np.int32],
    valid: NDArray[np.bool_],
    labels: NDArray[np.int32],
) -> int:
    """Add up the costs of valid pixels and the steps between valid 4-neighbours.

    Parameters
    ----------
    costs, steps, valid
        As for `minimize_labels`.
    labels : int array (rows, columns)
        The labelling to score.

    Returns
    -------
    int
        The energy, without rounding.
    """
    labels = np.where(valid, labels, 0)
    height = np.concatenate([[0], np.cumsum(steps, dtype=np.int64)])[labels]
    chosen = np.take_along_axis(costs, labels[..., None], axis=2)[..., 0]
    vertical = np.abs(np.diff(height, axis=0))[valid[1:] & valid[:-1]]
    horizontal = np.abs(np.diff(height, axis=1))[valid[:, 1:] & valid[:, :-1]]
    return int(chosen[valid].sum(dtype=np.int64) + vertical.sum() + horizontal.sum())


def _check_problem(
    costs: NDArray[np.int32], steps: NDArray[np.int32], valid: NDArray[np.bool_]
) -> None:
    if costs.ndim != 3 or valid.shape != costs.shape[:2] or steps.shape != (costs.shape[2] - 1,):
        raise InputError(
            f"Costs {costs.shape}, steps {steps.shape} and valid {valid.shape} do not match. "
            "Give (rows, columns, levels), (levels - 1,) and (rows, columns)."
        )
    if costs.dtype.kind not in "iu" or steps.dtype.kind not in "iu":
        raise InputError(
            f"Costs are {costs.dtype} and steps {steps.dtype}. Scale and round them to integers."
        )
    if (steps < 0).any() or 4 * steps.sum(dtype=np.int64) > _LIMIT:
        raise InputError("Steps must not be negative nor add up to over 2**25. Rescale them.")
