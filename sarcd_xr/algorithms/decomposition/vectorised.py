"""The best single change of every pixel of a row at once (Lobry et al., eq. 12).

The inner loops run across pixels and have no branch, so they compile to vector instructions.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from sarcd_xr._jit import inline_kernel, kernel
from sarcd_xr.algorithms.decomposition.model import Terms

_ROOT_HALF = int(np.float64(np.sqrt(0.5)).view(np.int64))


@intrinsic
def _reinterpreted(_: Any, value: Any) -> Any:
    """The bits of a float64 as an int64, or the reverse."""
    other = types.int64 if value == types.float64 else types.float64
    return other(value), lambda c, builder, _, args: builder.bitcast(
        args[0], c.get_value_type(other)
    )


@inline_kernel
def _log(x: float) -> float:
    """The logarithm of a positive, normal number. The library's own would stop the vectorising."""
    bits: int = _reinterpreted(x)  # type: ignore[call-arg]
    exponent = (bits - _ROOT_HALF) >> 52
    mantissa: float = _reinterpreted(bits - (exponent << 52))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    q = s * s
    tail = 1 / 11 + q * (1 / 13 + q * (1 / 15 + q * (1 / 17 + q / 19)))
    series = 1.0 + q * (1 / 3 + q * (1 / 5 + q * (1 / 7 + q * (1 / 9 + q * tail))))
    return float(2.0 * s * series + exponent * np.log(2.0))


@kernel
def best_singles(
    row: np.ndarray, total: np.ndarray, background: np.ndarray, factor: np.ndarray, terms: Terms
) -> np.ndarray:
    """The best gain net of its penalty, for each pixel of a row (time, x) that has every date."""
    n, width = row.shape
    head, best, values = np.zeros(width), np.full(width, -np.inf), np.empty(width)
    inverse, looks = 1.0 / background, terms.looks
    for t in range(1, n):
        for j in range(width):
            values[j] = row[t - 1, j]
        first, last = terms.change_penalty[n, t], terms.change_penalty[n, n - t]
        for j in range(width):
            head[j] += values[j]
            means = head[j] * (1.0 / t), (total[j] - head[j]) * (1.0 / (n - t))
            early = means[0] > means[1]
            ratio = max((means[0] if early else means[1]) * inverse[j], 1.0)
            gain = looks * (t if early else n - t) * (ratio - 1.0 - _log(ratio))
            best[j] = max(best[j], gain - factor[j] * (first if early else last))
    return best


@kernel
def may_change(row: np.ndarray, factor: np.ndarray, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's sum, and whether a bound lets one change win. A gap gives NaN and True."""
    n, width = row.shape
    total, head, values = np.zeros(width), np.zeros(width), np.empty(width)
    for t in range(n):
        for j in range(width):
            total[j] += row[t, j]
    unit, quiet = n / total, total == total
    for t in range(1, n):
        for j in range(width):
            values[j] = row[t - 1, j]
        # With a margin, since the pixel's own test rounds otherwise.
        limit = (
            1.999 * min(terms.change_penalty[n, t], terms.change_penalty[n, n - t]) / terms.looks
        )
        for j in range(width):
            head[j] += values[j]
            a, b = head[j] * unit[j] * (1.0 / t), (total[j] - head[j]) * unit[j] * (1.0 / (n - t))
            low = min(a, b)
            spread = t * (a - 1.0) ** 2 * (low if a > b else 1.0)
            spread += (n - t) * (b - 1.0) ** 2 * (1.0 if a > b else low)
            quiet[j] &= spread < limit * factor[j] * low
    return total, ~quiet
