"""Whether the ground under a confirmed alert has come back to its former level."""

import numpy as np

from sarcd_xr.algorithms.series import rules
from sarcd_xr.stats import DB_PER_LOG
from sarcd_xr.stats.boxes import box_mean, known_mean

#: A date adds at most 1 to the sum, so it takes two to recover. The cap lets a relapse undo it.
RECOVERED, _MOST = 1.5, 4.0


def update(
    state: dict[str, np.ndarray], logs: np.ndarray, rows: np.ndarray, alerts: np.ndarray,
    number: int, side: int,
) -> None:  # fmt: skip
    """Add one date to the sums of the ``alerts``, each with those in the square around it.

    The sum grows while less than `half` of the change is left, and shrinks while more is.
    """
    if not alerts.any():
        return
    down, across = (np.flatnonzero(alerts.any(axis)) for axis in (1, 0))
    box = np.s_[down[0] : down[-1] + 1, across[0] : across[-1] + 1]
    gap = known_mean(logs[:, *box] - state["former"][:, *box][rows])
    seen, change = alerts[box] & (gap == gap), state["change_db"][box]
    # With their signs, so that a rise and a fall side by side do not cancel.
    both = np.where(seen, [gap * np.sign(change), abs(change) / DB_PER_LOG], np.float32(np.nan))
    left, whole = box_mean(both.astype(np.float32), side, 1) if side > 1 else both
    with np.errstate(all="ignore"):
        step = np.clip(1 - left / whole / rules.MONITOR.half, -1, 1)
    sums, returned = state["rebound"][box], state["returned"][box]
    seen &= step == step
    returned[seen & (sums == 0)] = number
    sums[seen] = np.clip(sums + step, 0, _MOST)[seen]
