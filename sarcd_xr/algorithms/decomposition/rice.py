"""Data terms when a scatterer is a steady echo added to the background's speckle.

At one look this is the Rice law (Lobry et al., eq. 9); at L looks, the non-central chi-square. The
diffuse power is the background itself (the paper's 2 b^2), and the scatterer is the steady power
r^2, so both mean what they do under the gamma law. Against no scatterer, a date of amplitude a
gains

    log F(2 L a r / b) - L r^2 / b,    F(z) = 0F1(; L; z^2 / 4),

and r needs a search. The kernels work in units where b = 1.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from sarcd_xr._jit import inline_kernel, kernel
from sarcd_xr.algorithms.decomposition.model import Explanation, Quantizer, Terms
from sarcd_xr.algorithms.decomposition.pixel import gather, quantize, record

_NODES = 2**15
#: The tables are far more precise than this share of a gain.
_ROUNDING = 1e-5


class Bessel(NamedTuple):
    """Smooth, bounded forms of log F and its slope, tabulated over u = z / (z + 4 L)."""

    looks: float
    #: log F(z) - z - (L - 1/2) log(1 - u)
    remainder: np.ndarray
    #: F'(z) / F(z)
    slope: np.ndarray


def _log_f(z: np.ndarray, looks: float) -> np.ndarray:
    """log F(z) - z. The scaled Bessel function underflows where the series converges fast."""
    scaled = special.ive(looks - 1, z)
    usable = scaled > 1e-280
    out = np.empty_like(z)
    out[usable] = np.log(scaled[usable]) + (1 - looks) * np.log(z[usable] / 2)
    out[usable] += special.gammaln(looks)
    small = z[~usable]
    term, total = np.ones_like(small), np.ones_like(small)
    for k in range(1, 400):
        term *= small**2 / (4 * k * (looks + k - 1))
        total += term
    out[~usable] = np.log(total) - small
    return out


@lru_cache(maxsize=4)
def tabulate(looks: float) -> Bessel:
    u = np.linspace(0, 1, _NODES + 1)[1:-1]
    z = 4 * looks * u / (1 - u)
    log_f = _log_f(z, looks)
    remainder = log_f - (looks - 0.5) * np.log1p(-u)
    slope = z / (2 * looks) * np.exp(_log_f(z, looks + 1) - log_f)
    limit = 2 * remainder[-1] - remainder[-2]
    return Bessel(looks, np.r_[0.0, remainder, limit], np.r_[0.0, slope, 1.0])


@inline_kernel
def _look_up(table: np.ndarray, z: float, looks: float) -> float:
    position = z / (z + 4.0 * looks) * _NODES
    node = min(int(position), _NODES - 1)
    return float(table[node] + (position - node) * (table[node + 1] - table[node]))


@kernel
def _fit_echo(amplitudes: np.ndarray, bessel: Bessel) -> tuple[float, float]:
    """The largest gain over these dates, and the steady power that gives it."""
    looks, n = bessel.looks, amplitudes.size
    energy = 0.0
    for a in amplitudes:
        energy += a * a
    if energy <= n:
        return 0.0, 0.0
    # The likelihood equation is concave in r, so Newton's method descends to its root.
    r = amplitudes.mean()
    for _ in range(40):
        value, derivative = -n * r, -float(n)
        for a in amplitudes:
            z = 2.0 * looks * a * r
            slope = _look_up(bessel.slope, z, looks)
            value += a * slope
            curvature = 1.0 - slope * slope - (2.0 * looks - 1.0) * slope / z
            derivative += 2.0 * looks * a * a * curvature if z < 400.0 * looks else 0.0
        step = min(value / min(derivative, -1e-9), 0.5 * r)
        r -= step
        if step < 1e-5 * r:
            break
    gain = -n * looks * r * r
    for a in amplitudes:
        z = 2.0 * looks * a * r
        gain += z + _look_up(bessel.remainder, z, looks)
        gain -= (looks - 0.5) * np.log1p(z / (4.0 * looks))
    return max(gain, 0.0), r * r


@inline_kernel
def _tangent(a: float, r: float, bessel: Bessel) -> tuple[float, float]:
    """One date's gain at the echo ``r``, and its slope along r^2, in which it is concave."""
    looks = bessel.looks
    z = 2.0 * looks * a * r
    gain = z + _look_up(bessel.remainder, z, looks) - (looks - 0.5) * np.log1p(z / (4.0 * looks))
    return gain - looks * r * r, looks * (a * _look_up(bessel.slope, z, looks) / r - 1.0)


@kernel
def _best_change(
    amplitudes: np.ndarray, terms: Terms, factor: float, bessel: Bessel, least: float, power: float
) -> tuple[float, int, int]:
    """The best gain net of its penalty, if above ``least``, and the span of its on-dates.

    ``power`` is the best steady echo of all the dates.
    """
    n = amplitudes.size
    best, best_start, best_stop = least, 0, n
    typical = np.empty(1)
    for late in (False, True):
        total = energy = height = slope = 0.0
        for n_on in range(1, n):
            start, stop = (n - n_on, n) if late else (0, n_on)
            a = amplitudes[start if late else stop - 1]
            total, energy = total + a, energy + a * a
            penalty = factor * terms.change_penalty[n, n_on]
            needed = best + penalty
            # Three upper bounds spare most searches: the tangent at the steady echo, F(z) <=
            # exp(z), and Jensen's inequality. The best echo is at most the mean amplitude.
            if power > 0.0:
                own = _tangent(a, np.sqrt(power), bessel)
                height, slope = height + own[0], slope + own[1]
                rise = slope * (((total / n_on) ** 2 if slope > 0.0 else 0.0) - power)
                if height + max(rise, 0.0) + _ROUNDING * (1.0 + abs(height)) <= needed:
                    continue
            if terms.looks >= 0.5 and terms.looks * total * total / n_on <= needed:
                continue
            typical[0] = np.sqrt(energy / n_on)
            if n_on * _fit_echo(typical, bessel)[0] <= needed:
                continue
            gain = _fit_echo(amplitudes[start:stop], bessel)[0]
            if gain > needed:
                best, best_start, best_stop = gain - penalty, start, stop
    return best, best_start, best_stop


@kernel
def cost_table(
    stack: np.ndarray, levels: np.ndarray, terms: Terms, bessel: Bessel, quantizer: Quantizer
) -> np.ndarray:
    """The integer cost (y, x, level) of each background level, the scatterer being at its best."""
    length, height, width = stack.shape
    out = np.zeros((height, width, levels.size), np.int32)
    values, cost = np.empty(length), np.empty(levels.size)
    for i in range(height):
        for j in range(width):
            n = gather(stack, i, j, values)
            if n == 0:
                continue
            total = values[:n].sum()
            for k, b in enumerate(levels):
                amplitudes = np.sqrt(values[:n] / b)
                steady, power = _fit_echo(amplitudes, bessel)
                steady = max(steady, terms.target_penalty)
                gain = (
                    _best_change(amplitudes, terms, terms.factor[i, j], bessel, steady, power)[0]
                    - terms.target_penalty
                )
                cost[k] = terms.looks * (n * np.log(b) + total / b) - gain
            quantize(cost, cost.min(), quantizer, out[i, j])
    return out


@kernel
def explain(
    stack: np.ndarray, background: np.ndarray, terms: Terms, bessel: Bessel, out: Explanation
) -> None:
    """Find each pixel's best scatterer above the given background."""
    length, height, width = stack.shape
    values, on = np.empty(length), np.empty(length, np.bool_)
    for i in range(height):
        for j in range(width):
            n = gather(stack, i, j, values)
            if n == 0:
                continue
            amplitudes = np.sqrt(values[:n] / background[i, j])
            constant, power = _fit_echo(amplitudes, bessel)
            best, start, stop = _best_change(
                amplitudes, terms, terms.factor[i, j], bessel, -np.inf, power
            )
            score = best - max(constant, terms.target_penalty)
            out.score[i, j] = score
            if score <= 0.0:
                if constant <= terms.target_penalty:
                    continue
                start, stop = 0, n
            on[:] = False
            on[start:stop] = True
            power = _fit_echo(amplitudes[start:stop], bessel)[1] * background[i, j]
            record(stack, i, j, on, power, out)
