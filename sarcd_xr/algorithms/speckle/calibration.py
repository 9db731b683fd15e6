"""A threshold from a sample of a statistic under no change, also beyond the sample's reach."""

import numpy as np
from scipy import stats

#: The tail's shape is read from about this many of the largest values.
_TAIL = 100
_FEWEST = 50


def describe_tail(null: np.ndarray, freedom: int) -> dict[str, list[float]]:
    """The levels that shares of the ``null`` sample exceed, down to the least share it can tell.

    With too small a sample, those of the model: half a chi-square of ``freedom`` degrees.
    """
    if null.size < _FEWEST or not np.median(null) > 0:
        shares = np.geomspace(0.5, 1e-12, 40)
        return {"shares": shares.tolist(), "levels": (stats.chi2.isf(shares, freedom) / 2).tolist()}
    shares = np.geomspace(0.5, min(_TAIL / null.size, 0.2), 16)
    levels = np.quantile(null, 1 - shares)
    # Past the last share, Hill's estimate of a power law, which errs on the high side.
    exponent = np.log(null[null >= levels[-1]] / levels[-1]).mean()
    shares, levels = np.append(shares, 1e-12), np.append(levels, levels[-1])
    levels[-1] *= (shares[-2] / shares[-1]) ** exponent
    return {"shares": shares.tolist(), "levels": levels.tolist()}


def level_at(tail: dict[str, list[float]], share: float) -> float:
    """The level that ``share`` of the values exceed."""
    return float(np.exp(np.interp(-np.log(share), -np.log(tail["shares"]), np.log(tail["levels"]))))
