"""On which dates a target is there: the best pattern of one series, pooled or not.

A pattern is believed if its on-dates are brighter than its off-dates by more than ground drifts,
and than the ground around by more than ground differs. Each excess is a likelihood ratio that must
beat the pattern's penalty, so a brief stay or a small target needs more contrast.
"""

from typing import NamedTuple

import numpy as np

from sarcd_xr._jit import bare_kernel, kernel
from sarcd_xr.algorithms.decomposition import change_points
from sarcd_xr.algorithms.decomposition.ground import Ground, around
from sarcd_xr.algorithms.decomposition.rules import Rules
from sarcd_xr.stats import DB_PER_LOG
from sarcd_xr.stats.gamma import best_step, deviance, glr
from sarcd_xr.stats.shrinkage import moderated_variance


class Test(NamedTuple):
    looks: float
    #: As in `model.Terms`.
    change_penalty: np.ndarray
    several_penalty: np.ndarray
    max_changes: int


class Seeds(NamedTuple):
    """The believed pattern of each pixel, if it has one."""

    #: (y, x, time). A date without data keeps the state before it.
    on: np.ndarray
    #: By how much its likelihood ratio beats its penalty; 0 for none.
    gain: np.ndarray
    #: The log of its contrast, and the polarisation in which it was seen.
    contrast: np.ndarray
    channel: np.ndarray


def no_seeds(shape: tuple[int, ...]) -> Seeds:
    gain, contrast = np.zeros((2, *shape[1:]), np.float32)
    on = np.zeros((*shape[1:], shape[0]), np.bool_)
    return Seeds(on, gain, contrast, np.zeros(shape[1:], np.uint8))


@bare_kernel
def two_means(values: np.ndarray, on: np.ndarray) -> tuple[int, float, int, float]:
    """The number and the mean of the on-dates with data, and of the off-dates."""
    n_on, n_off, high, low = 0, 0, 0.0, 0.0
    for t in range(values.size):
        if values[t] == values[t]:
            if on[t]:
                n_on, high = n_on + 1, high + values[t]
            else:
                n_off, low = n_off + 1, low + values[t]
    return n_on, high / max(n_on, 1), n_off, low / max(n_off, 1)


@bare_kernel
def likelihood_ratio(n_on: int, high: float, n_off: int, low: float) -> float:
    """The GLR of two means against one, per look; 0 unless the on-dates are the brighter."""
    return glr(n_on, high, n_off, low) if n_on and n_off and high > low else 0.0


@bare_kernel
def changes_of(on: np.ndarray) -> int:
    count = 0
    for t in range(1, on.size):
        count += on[t] != on[t - 1]
    return count


@kernel
def best_path(
    gains: np.ndarray, penalty: float, most: int | None, on: np.ndarray, back: np.ndarray
) -> None:
    """By Viterbi's algorithm: the pattern whose on-dates gain most, less its changes' penalty."""
    off_total, on_total = 0.0, gains[0]
    for t in range(1, gains.size):
        back[t, 0], back[t, 1] = on_total - penalty > off_total, on_total >= off_total - penalty
        off_total, on_total = max(off_total, on_total - penalty), max(on_total, off_total - penalty)
        on_total += gains[t]
    state = on_total > off_total
    for t in range(gains.size - 1, -1, -1):
        on[t], state = state, back[t, 1 if state else 0]
    if most is not None:
        _limit_changes(gains, penalty, most, on)


@kernel
def _limit_changes(gains: np.ndarray, penalty: float, most: int, on: np.ndarray) -> None:
    if changes_of(on) <= most:
        return
    best, choice = -np.inf, 0
    for changes in range(most + 1):
        change_points.trace(gains, changes, 0.0, on)
        total = -changes * penalty
        for t in range(gains.size):
            total += gains[t] if on[t] else 0.0
        if total > best:
            best, choice = total, changes
    change_points.trace(gains, choice, 0.0, on)


@kernel
def _settle(
    values: np.ndarray,
    on: np.ndarray,
    test: Test,
    rules: Rules,
    gains: np.ndarray,
    back: np.ndarray,
    limit: int | None,
) -> None:
    """Improve a pattern, by turns with its two levels."""
    earlier, n = 0.0, values.size
    penalty = min(test.several_penalty[n], test.change_penalty[n, 1])
    for _ in range(rules.rounds):
        n_on, high, n_off, low = two_means(values, on)
        if n_on == 0 or n_off == 0 or high == earlier:
            return
        slope, offset, earlier = 1 / low - 1 / high, np.log(high / low), high
        for t in range(values.size):
            gains[t] = test.looks * (values[t] * slope - offset)
        best_path(gains, penalty, limit, on, back)


@bare_kernel
def _spread(values: np.ndarray, on: np.ndarray) -> float:
    """The squared relative deviations of the off-dates, in which a target's flicker has no part."""
    low, total = two_means(values, on)[3], 0.0
    for t in range(values.size):
        total += 0.0 if on[t] else (values[t] / low - 1) ** 2
    return total


@bare_kernel
def _excess(n_on: int, high: float, n_off: int, low: float, rules: Rules) -> float:
    """The likelihood ratio, per look, of the contrast that drift does not explain."""
    if high < low * np.exp(rules.sure_db / DB_PER_LOG):
        high /= np.exp(rules.drift_db / DB_PER_LOG)
    return likelihood_ratio(n_on, high, n_off, low)


@bare_kernel
def _penalty(on: np.ndarray, n_on: int, test: Test) -> float:
    changes = changes_of(on)
    if not 0 < changes <= test.max_changes:
        return np.inf
    several = changes * test.several_penalty[on.size]
    return float(test.change_penalty[on.size, n_on] if changes == 1 else several)


@bare_kernel
def _judged(
    values: np.ndarray, ground: np.ndarray, near: np.ndarray, on: np.ndarray, spread: float,
    test: Test, rules: Rules,
) -> float:  # fmt: skip
    """By how much the pattern beats its penalty, or 0 if it does not stand out from the ground."""
    (n_on, high, n_off, low), (_, level, _, usual) = two_means(values, on), two_means(ground, on)
    penalty = _penalty(on, n_on, test)
    # A small target may lie on a dark field or in a basin, and then its own patch is its ground.
    lowest = min(level, two_means(near, on)[1]) if rules.own_patch else level
    above = max(high / lowest / np.exp(rules.texture_db / DB_PER_LOG), 1.0)
    if test.looks * n_on * deviance(above) <= penalty:
        return 0.0
    swing = max(level / usual, 1.0) if rules.swing else 1.0
    variance = moderated_variance(spread, n_off - 1, 1 / test.looks, rules.prior_dates)
    return min(test.looks, 1 / variance) * _excess(n_on, high / swing, n_off, low, rules) - penalty


@kernel
def search(
    stack: np.ndarray,
    wanted: np.ndarray,
    ground: Ground,
    test: Test,
    rules: Rules,
    channel: int,
    seeds: Seeds,
    limit: int | None,
) -> None:
    """Give each ``wanted`` pixel its best believed pattern, if that beats the seed it has.

    ``limit`` is the most changes, or None if the test allows any, which is quicker to compile.
    """
    dates, height, width = stack.shape
    drift = np.exp(rules.drift_db / DB_PER_LOG)
    known, trial = np.empty(dates, np.int64), np.empty((2, dates), np.bool_)
    room, back = np.empty((5, dates)), np.empty((dates, 2), np.bool_)
    for i in range(height):
        for j in range(width):
            if not wanted[i, j]:
                continue
            n, top, bottom, total = 0, 0.0, np.inf, 0.0
            for t in range(dates):
                value = stack[t, i, j]
                if value == value:
                    known[n], room[0, n], n = t, value, n + 1
                    top, bottom, total = max(top, value), min(bottom, value), total + value
            if top <= bottom * drift:
                continue
            values, gains, levels, levelled = room[0, :n], room[1, :n], room[2, :n], room[3, :n]
            near, on, other = room[4, :n], trial[0, :n], trial[1, :n]
            # The on-level of the last pattern that was judged, which tells a repeat.
            judged = 0.0
            # The starts: one step, the same improved, and all but the dark dates.
            for start in range(3):
                if start == 0:
                    _, split, falls = best_step(values)
                    for t in range(n):
                        on[t] = (t < split) == falls
                else:
                    for t in range(n if start == 2 else 0):
                        on[t] = values[t] ** 2 > bottom * total / n
                    _settle(values, on, test, rules, gains, back, limit)
                n_on, high, n_off, low = two_means(values, on)
                if high <= low * drift or high == judged:
                    continue
                most = test.looks * _excess(n_on, high, n_off, low, rules)
                if most - _penalty(on, n_on, test) <= seeds.gain[i, j]:
                    continue
                # Few pixels get this far, so the ground is measured for them alone.
                if not judged:
                    around(ground, i, j, rules.distance, known[:n], levels, near)
                spread, judged = _spread(values, on), high
                if rules.swing:
                    # A pixel that follows its ground, as the sea does, is dated against it.
                    for t in range(n):
                        levelled[t], other[t] = values[t] / levels[t], on[t]
                    _settle(levelled, other, test, rules, gains, back, limit)
                    if _spread(levelled, other) < _spread(values, other):
                        spread = _spread(levelled, other)
                        for t in range(n):
                            on[t] = other[t]
                gain = _judged(values, levels, near, on, spread, test, rules)
                if gain > seeds.gain[i, j]:
                    _, high, _, low = two_means(values, on)
                    seeds.gain[i, j], seeds.channel[i, j] = gain, channel
                    seeds.contrast[i, j], seen = np.log(high / low), 0
                    for t in range(dates):
                        seen += seen + 1 < n and known[seen + 1] == t
                        seeds.on[i, j, t] = on[seen]
