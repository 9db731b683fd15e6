"""Which pixels are worth a search for a target, judged sixteen at a time.

The screen tries the patterns that `on_off.search` begins with, but keeps only their sums. Nearly
all pixels fail that, before the ground around them has to be looked at.
"""

import numpy as np

from sarcd_xr._jit import bare_kernel
from sarcd_xr._jit.lanes import (
    LANES,
    Lanes,
    any_lane,
    lane_rows,
    load,
    log,
    maximum,
    minimum,
    splat,
    store,
    where,
)
from sarcd_xr.algorithms.decomposition.on_off import Test
from sarcd_xr.algorithms.decomposition.rules import Rules
from sarcd_xr.stats import DB_PER_LOG
from sarcd_xr.stats.boxes import for_kernels

#: A pattern passes if it is within this of its penalty, since the search has more precision.
_SLACK = 0.5
#: Of a pattern: the number and the sum of its on-dates, and its changes.
Pattern = tuple[Lanes, Lanes, Lanes]


@bare_kernel
def _strongest_run(series: np.ndarray, mean: Lanes, steps: np.ndarray) -> Lanes:
    """The largest likelihood ratio, per look, of a run at one of four steps from the mean."""
    a = b = c = d = best = splat(0)
    for t in range(series.shape[1]):
        ratio, known = load(series, (0, t)) * (1 / mean), load(series, (1, t))
        a = maximum(a + (ratio * steps[0, 0] - known * steps[1, 0]), 0)
        b = maximum(b + (ratio * steps[0, 1] - known * steps[1, 1]), 0)
        c = maximum(c + (ratio * steps[0, 2] - known * steps[1, 2]), 0)
        d = maximum(d + (ratio * steps[0, 3] - known * steps[1, 3]), 0)
        best = maximum(maximum(maximum(a, b), maximum(c, d)), best)
    return best


@bare_kernel
def _best_step(series: np.ndarray, count: Lanes, total: Lanes, bottom: Lanes) -> Pattern:
    head = number = n_on = sum_on = splat(0)
    best, unit = splat(-1), count / total
    for t in range(series.shape[1] - 1):
        head, number = head + load(series, (0, t)), number + load(series, (1, t))
        tail, rest = maximum(total - head, bottom), count - number
        first, last = head / number, tail / rest
        ratio = -number * log(first * unit) - rest * log(last * unit)
        better, falls = (ratio > best) & (rest > 0), first > last
        best, n_on = where(better, ratio, best), where(better, where(falls, number, rest), n_on)
        sum_on = where(better, where(falls, head, tail), sum_on)
    return n_on, sum_on, splat(1)


@bare_kernel
def _all_but_the_dark(series: np.ndarray, limit: Lanes) -> Pattern:
    n_on = sum_on = splat(0)
    for t in range(series.shape[1]):
        values = load(series, (0, t))
        on = values * values > limit
        n_on, sum_on = where(on, n_on + 1, n_on), where(on, sum_on + values, sum_on)
    return n_on, sum_on, splat(1)


@bare_kernel
def _best_path(series: np.ndarray, high: Lanes, low: Lanes, penalty: Lanes) -> Pattern:
    """As `on_off.best_path`, with the sums of the best paths that end off and that end on."""
    slope, offset = 1 / low - 1 / high, log(high / low)
    lead = n_off = sum_off = changes_off = n_on = sum_on = changes_on = splat(0)
    for t in range(series.shape[1]):
        values, known = load(series, (0, t)), load(series, (1, t))
        leaves, enters = lead > penalty, lead < -penalty
        n_off, n_on = where(leaves, n_on, n_off), where(enters, n_off, n_on) + known
        sum_off, sum_on = where(leaves, sum_on, sum_off), where(enters, sum_off, sum_on) + values
        changes_off = where(leaves, changes_on + 1, changes_off)
        changes_on = where(enters, changes_off + 1, changes_on)
        lead = minimum(maximum(lead, -penalty), penalty) + (values * slope - known * offset)
    on = lead > 0
    return where(on, n_on, n_off), where(on, sum_on, sum_off), where(on, changes_on, changes_off)


@bare_kernel
def _screen(
    stack: np.ndarray, steps: np.ndarray, penalties: np.ndarray, least: float, drift: float,
    sure: float, slack: float, rounds: int, most: int, series: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """``penalties`` (3, dates) are those of a switch, of one change and of each of several."""
    for j in range(0, stack.shape[1], LANES):
        count = total = passed = switch = single = several = splat(0)
        bottom = splat(np.inf)
        for t in range(len(stack)):
            values = load(stack, (t, j))
            bottom, known = minimum(values, bottom), where(values == values, 1, 0)
            values = where(values == values, values, 0)
            store(series, (0, t), values)
            store(series, (1, t), known)
            count, total = count + known, total + values
        strength = _strongest_run(series, total / count, steps)
        store(out, (0, j), strength)
        if any_lane(strength >= least):
            for n in range(len(stack), 0, -1):
                switch = where(count <= n, penalties[0, n], switch)
                single = where(count <= n, penalties[1, n], single)
                several = where(count <= n, penalties[2, n], several)
                if not any_lane(count < n):
                    break
            n_on, sum_on, changes = _best_step(series, count, total, bottom)
            for start in range(3):
                if start == 2:
                    n_on, sum_on, changes = _all_but_the_dark(series, bottom * total / count)
                for turn in range(rounds + 1 if start else 1):
                    rest = count - n_on
                    high, low = sum_on / n_on, maximum(bottom, (total - sum_on) / rest)
                    if start and turn < rounds:
                        n_on, sum_on, changes = _best_path(series, high, low, switch)
                        passed = where(changes > most, 1, passed)
                high = where(high < low * sure, high / drift, high)
                unit = count / (n_on * high + rest * low)
                ratio = -n_on * log(high * unit) - rest * log(low * unit)
                penalty = where(changes > 1, changes * several, single)
                passed = where((high > low) & (rest > 0) & (ratio + slack > penalty), 1, passed)
        store(out, (1, j), where(strength >= least, passed, 0))


def screen(stack: np.ndarray, test: Test, rules: Rules) -> tuple[np.ndarray, np.ndarray]:
    """(y, x): the strongest run of dates in units of a change's penalty, and whether to search."""
    dates, out = len(stack), np.empty((2, *stack.shape[1:]), np.float32)
    # The runs lie a drift apart. The small ones rank the score.
    logs = rules.drift_db / DB_PER_LOG * np.arange(-1.5, 2)
    steps = np.array([-np.expm1(-logs), logs], np.float32)
    one, each = test.change_penalty, test.several_penalty
    penalties = np.array([np.minimum(each, one[:, 1]), one[:, 1:].min(axis=1), each]) / test.looks
    needed = max(penalties[1, dates], 1e-6 / test.looks)
    drift, sure = np.exp(np.array([rules.drift_db, rules.sure_db - 0.01]) / DB_PER_LOG)
    _screen(
        for_kernels(stack).reshape(dates, -1), steps, penalties.astype(np.float32),
        rules.screen * needed, drift, sure, _SLACK / test.looks, rules.rounds, test.max_changes,
        lane_rows(2, dates), out.reshape(2, -1),
    )  # fmt: skip
    return out[0] / np.float32(needed), out[1] > 0
