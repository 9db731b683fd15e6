"""Generalised likelihood ratios (GLR) of gamma speckle, as natural logs and for one look.

With an equivalent number of looks (ENL) of L, each is L times as large.
"""

import numpy as np
from scipy import special

from sarcd_xr._jit import Values, formula, kernel


def log_bias(looks: float) -> float:
    """By how much the mean log of speckle lies under the log of its mean."""
    return float(np.log(looks) - special.digamma(looks))


@formula
def deviance(ratio: Values) -> Values:
    """The GLR, for each date, of a free mean against a known one that is ``ratio`` times less."""
    return ratio - 1.0 - np.log(ratio)


@formula
def glr(count_a: Values, mean_a: Values, count_b: Values, mean_b: Values) -> Values:
    """The GLR of two groups of intensities having a mean each, against one for both."""
    mean = (count_a * mean_a + count_b * mean_b) / (count_a + count_b)
    return -count_a * np.log(mean_a / mean) - count_b * np.log(mean_b / mean)


@formula
def glr_may_exceed(n_high: int, high: float, n_low: int, low: float, limit: float) -> bool:
    """A bound with no logarithm, which rejects most splits. The means are over the pooled one."""
    return n_high * (high - 1.0) ** 2 * low + n_low * (low - 1.0) ** 2 > 2.0 * limit * low


@kernel
def best_step(values: np.ndarray) -> tuple[float, int, bool]:
    """Of the likeliest step in a series with no gaps: its GLR, its first date, and if it falls."""
    n, total, head = values.size, 0.0, 0.0
    for value in values:
        total += value
    best, split, falls, unit = -1.0, 1, False, n / total
    for t in range(1, n):
        head += values[t - 1]
        first, last = head / t, max(total - head, values[n - 1]) / (n - t)
        n_high, high, low = (t, first, last) if first > last else (n - t, last, first)
        if glr_may_exceed(n_high, high * unit, n - n_high, low * unit, best):
            ratio = glr(t, first, n - t, last)
            if ratio > best:
                best, split, falls = ratio, t, first > last
    return best, split, falls
