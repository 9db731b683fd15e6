"""The on/off patterns with two or more changes that can be a pixel's best, under gamma speckle.

This extends Lobry et al., eq. 12, which allows one change.

Given the background and the on-value, a pattern's gain is a multiple of the sum of ``I - theta``
over its on-dates, less a constant per change. So among patterns with as many changes, the best is
a corner of the upper hull of (number of on-dates, their sum). Those corners do not depend on the
background, and one dynamic programme per pixel serves every level.

Two bounds spare most of that work, and neither changes the result.
"""

import numpy as np

from sarcd_xr._jit import inline_kernel, kernel
from sarcd_xr.algorithms.decomposition.model import Terms
from sarcd_xr.stats.gamma import deviance, glr

#: Ratio of successive contrasts in ``_most_changes``. A smaller one is tighter and slower.
_CONTRAST_STEP = 1.15


def chords(looks: float, dates: int) -> np.ndarray:
    """Rows (intercept, slope) of lines whose maximum is at least ``looks * (r - 1 - log r)``.

    That holds for r from exp(-100) to ``dates``. The knots crowd around 1, where the means of long
    runs lie and an error counts once per date.
    """
    first, last = min(1.0 / np.sqrt(looks * dates), 0.5), np.log(dates + 1.0)
    above = np.geomspace(first, last, 11)
    below = np.geomspace(8.0, first, 12)
    knots = np.exp(np.r_[-100.0, -below, 0.0, above])
    heights = looks * deviance(knots)
    slopes = np.diff(heights) / np.diff(knots)
    return np.stack((heights[:-1] - slopes * knots[:-1], slopes))


@kernel
def _may_win(values: np.ndarray, lines: np.ndarray, penalty: float) -> bool:
    """Whether runs that each had a mean of their own could pay for the changes between them."""
    unit = values.size / values.sum()
    gains, best = np.zeros(lines.shape[1]), 0.0
    for value in values:
        ratio, switch = value * unit, best - penalty
        if ratio < 1e-43:
            return True
        best = -np.inf
        for k in range(gains.size):
            gains[k] = max(gains[k], switch) + lines[0, k] + lines[1, k] * ratio
            best = max(best, gains[k])
    return best > 1e-9


@inline_kernel
def _count_runs(values: np.ndarray, low: float, high: float, needed: float) -> int:
    """The most runs that in turn sum to ``needed`` under ``high`` and to as much over ``low``."""
    runs, total = 0, 0.0
    for value in values:
        total = max(total + (value - low if runs % 2 else high - value), 0.0)
        if total > needed:
            runs, total = runs + 1, 0.0
    return runs


@kernel
def _most_changes(values: np.ndarray, looks: float, penalty: float) -> int:
    """A bound on the changes of the best pattern, at any background.

    Each inner run must pay for its two changes. At a given theta it gains most when the on-value
    is the brightest date, so that case is tried for each interval of theta.
    """
    top, bottom = values.max(), values.min()
    contrast, high, runs = 1.0, top, 0
    while high > bottom:
        contrast *= _CONTRAST_STEP
        low = top * np.log(contrast) / (contrast - 1.0)
        needed = 2.0 * penalty * top / (looks * (contrast - 1.0))
        runs = max(runs, _count_runs(values, low, high, needed))
        high = low
    # Up to three changes are always tried, since a lone change has a penalty of its own.
    return max(runs + 2, 3)


@kernel
def _advance(stay: np.ndarray, switch: np.ndarray, size: int, value: float) -> None:
    """Add a date to the better of keeping the state and switching to it."""
    for k in range(size):
        stay[k] = max(stay[k], switch[k]) + value


@kernel
def _largest_sums(values: np.ndarray, most: int) -> np.ndarray:
    """``[c, k]``: the largest sum of k on-dates with exactly c changes, or minus infinity."""
    n = values.size
    # Patterns that end off are indexed by their on-dates, and the others from the far end by their
    # off-dates. One that keeps its state then keeps its place, and both run in the same direction.
    on, off = np.full((most + 1, n + 1), -np.inf), np.full((most + 1, n + 1), -np.inf)
    on[0, n], off[0, 0] = values[0], 0.0
    for t in range(1, n):
        value = values[t]
        for c in range(min(most, t), 0, -1):
            _advance(on[c, n - t :], off[c - 1], t + 1, value)
            _advance(off[c], on[c - 1, n - t :], t + 1, 0.0)
        on[0, n] += value
    return np.maximum(off, on)


@kernel
def _upper_hull(sums: np.ndarray, corners: np.ndarray) -> int:
    """List the corners of the least concave function above the finite ``sums``."""
    count = 0
    for k in range(sums.size):
        if sums[k] == -np.inf:
            continue
        while count > 1:
            a, b = corners[count - 2], corners[count - 1]
            if (sums[b] - sums[a]) * (k - b) > (sums[k] - sums[b]) * (b - a):
                break
            count -= 1
        corners[count] = k
        count += 1
    return count


@kernel
def candidates(
    values: np.ndarray, terms: Terms, factor: float, lines: np.ndarray, found: np.ndarray
) -> int:
    """List the patterns that can win, as rows of (on-dates, on-mean, off-mean, penalty, changes).

    ``values`` has no gaps, and ``lines`` comes from ``chords``.
    """
    n = values.size
    most, penalty = min(terms.max_changes, n - 1), factor * terms.several_penalty[n]
    if most < 2 or not _may_win(values, lines, penalty):
        return 0
    if most > 5:  # Under that, the bound costs more than it saves.
        most = min(most, _most_changes(values, terms.looks, penalty))
    sums, corners = _largest_sums(values, most), np.empty(n + 1, np.int64)
    total, least, count = values.sum(), values.min(), 0
    for c in range(2, most + 1):
        for n_on in corners[: _upper_hull(sums[c], corners)]:
            n_off = n - n_on
            on, off = sums[c, n_on] / n_on, max((total - sums[c, n_on]) / n_off, least)
            if on > off and terms.looks * glr(n_on, on, n_off, off) > c * penalty:
                found[count, 0], found[count, 1], found[count, 2] = n_on, on, off
                found[count, 3], found[count, 4] = c * penalty, c
                count += 1
    return count


@kernel
def trace(values: np.ndarray, changes: int, theta: float, on: np.ndarray) -> None:
    """Mark in ``on`` the pattern with so many changes and the largest sum of ``values - theta``.

    This is Viterbi's algorithm, on states that also count the changes.
    """
    n = values.size
    gain = np.full((changes + 1, 2), -np.inf)
    gain[0, 0], gain[0, 1] = 0.0, values[0] - theta
    switched = np.zeros((n, changes + 1, 2), np.bool_)
    for t in range(1, n):
        for c in range(changes, -1, -1):
            for state in range(2):
                if c > 0 and gain[c - 1, 1 - state] > gain[c, state]:
                    gain[c, state], switched[t, c, state] = gain[c - 1, 1 - state], True
            gain[c, 1] += values[t] - theta
    c, state = changes, int(gain[changes, 1] > gain[changes, 0])
    for t in range(n - 1, -1, -1):
        on[t] = state == 1
        if switched[t, c, state]:
            c, state = c - 1, 1 - state
