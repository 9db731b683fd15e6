"""Calls that only compile kernels, for `ahead.expect`."""

import numpy as np

from sarcd_xr.algorithms.series import locate, segments

_LOGS, _ORBIT = np.empty((1, 2, 0), np.float32), np.zeros(2, np.int64)


def breaks() -> None:
    locate.locate(_LOGS, _ORBIT, np.empty(0), (1, 1.0, 1), 1.0)


def jumps() -> None:
    cuts = np.empty((0, 2), bool)
    segments.largest(_LOGS, _ORBIT, cuts)
    segments.describe(_LOGS, _ORBIT, cuts, 0, 1)
