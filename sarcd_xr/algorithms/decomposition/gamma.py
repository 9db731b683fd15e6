"""Data terms under gamma speckle, which is Rayleigh in amplitude at one look.

These are the likelihoods of Lobry et al., eq. 4 to 8, and their generalised likelihood ratio (GLR)
tests for a change (eq. 11) and for a scatterer (eq. 14).

The best on-value is the mean of the on-dates, so an explanation is fixed by their number and sum.
Costs are counted from that of one free value for all dates.

Invariant: whatever the background, a change wins only if the likelihood ratio of two free means
against one exceeds the change penalty. Few pixels pass that test, and only they need more than a
count and a sum. The same fact bounds the false alarms (see ``penalties``).
"""

from typing import NamedTuple

import numpy as np

from sarcd_xr._jit import inline_kernel, kernel
from sarcd_xr.algorithms.decomposition import change_points, vectorised
from sarcd_xr.algorithms.decomposition.model import CONSTANT, Explanation, Quantizer, Terms
from sarcd_xr.algorithms.decomposition.pixel import gather, quantize, record
from sarcd_xr.stats.boxes import known_mean
from sarcd_xr.stats.gamma import deviance, glr, glr_may_exceed

#: ``several.chords``, or None for one change. Numba then compiles none of the search for several.
Lines = np.ndarray | None


class Summary(NamedTuple):
    """Per-pixel images that settle most of the cost table."""

    dates: np.ndarray
    mean: np.ndarray
    #: The pixel's cost never falls as the background goes below this. Under ``mean`` exactly
    #: where a change can win.
    floor: np.ndarray


@kernel
def _workspace(length: int, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
    """Room for a pixel's values and for its patterns."""
    return np.empty(length), np.empty((length * max(terms.max_changes, 1), 5))


@kernel
def _changes(
    values: np.ndarray, n: int, terms: Terms, factor: float, lines: Lines, found: np.ndarray
) -> int:
    """List what can win, as rows of (on-dates, on-mean, off-mean, penalty, changes)."""
    total = 0.0
    for t in range(n):
        total += values[t]
    unit, head, count = n / total, 0.0, 0
    for t in range(1, n):
        head += values[t - 1]
        first, last = head / t, max(total - head, values[n - 1]) / (n - t)
        n_on, on, off = (t, first, last) if first > last else (n - t, last, first)
        penalty = factor * terms.change_penalty[n, n_on]
        limit = penalty / terms.looks
        may_win = glr_may_exceed(n_on, on * unit, n - n_on, off * unit, limit)
        if may_win and glr(n_on, on, n - n_on, off) > limit:
            found[count, 0], found[count, 1], found[count, 2] = n_on, on, off
            found[count, 3], found[count, 4] = penalty, 1
            count += 1
    if lines is not None:
        count += change_points.candidates(values[:n], terms, factor, lines, found[count:])
    return count


@kernel
def summarize(stack: np.ndarray, terms: Terms, lines: Lines) -> Summary:
    length, height, width = stack.shape
    shape = (height, width)
    out = Summary(np.zeros(shape, np.int32), np.full(shape, np.nan), np.full(shape, np.nan))
    values, found = _workspace(length, terms)
    for i in range(height):
        totals, suspect = vectorised.may_change(stack[:, i], terms.factor[i], terms)
        for j in range(width):
            if lines is None and not suspect[j]:
                out.dates[i, j] = length
                out.mean[i, j] = out.floor[i, j] = totals[j] / length
                continue
            n = gather(stack, i, j, values)
            if n == 0:
                continue
            floor = mean = values[:n].sum() / n
            for c in range(_changes(values, n, terms, terms.factor[i, j], lines, found)):
                floor = min(floor, found[c, 2])
            out.dates[i, j], out.mean[i, j], out.floor[i, j] = n, mean, floor
    return out


def summarize_still(stack: np.ndarray) -> Summary:
    """`summarize` for a model without changes."""
    mean = known_mean(stack).astype(float)
    return Summary((stack == stack).sum(axis=0, dtype=np.int32), mean, mean)


@kernel
def _allow_change(
    change: np.ndarray, n: int, mean: float, levels: np.ndarray, terms: Terms, cost: np.ndarray
) -> None:
    """Lower ``cost`` where this change explains the pixel better. ``levels`` is (b, 1/b, log b)."""
    n_on, on, off, penalty = change[0], change[1], change[2], change[3]
    weight = terms.looks * (n - n_on)
    fixed = terms.looks * n_on * np.log(on / mean) - weight * (1.0 + np.log(mean))
    fixed += terms.target_penalty + penalty
    for k in range(np.searchsorted(levels[0], on)):
        cost[k] = min(cost[k], fixed + weight * (off * levels[1, k] + levels[2, k]))


@kernel
def cost_table(
    stack: np.ndarray | None,
    summary: Summary,
    levels: np.ndarray,
    terms: Terms,
    lines: Lines,
    quantizer: Quantizer,
    kept: int,
) -> np.ndarray:
    """The integer cost (y, x, level) of each background level: minus eq. 16.

    Only ``kept`` levels are listed. The last of them stands for the best of all from there on.
    Without a ``stack`` no change can win, and Numba compiles no search for one.
    """
    height, width = summary.mean.shape
    out = np.zeros((height, width, kept), np.int32)
    forms, cost = np.empty((3, levels.size)), np.empty(levels.size)
    for k, level in enumerate(levels):
        forms[0, k], forms[1, k], forms[2, k] = level, 1.0 / level, np.log(level)
    inverses, logs = forms[1], forms[2]
    if stack is not None:
        values, found = _workspace(len(stack), terms)
    for i in range(height):
        for j in range(width):
            n, mean = summary.dates[i, j], summary.mean[i, j]
            if n == 0:
                continue
            weight, offset = terms.looks * n, 1.0 + np.log(mean)
            rises = summary.floor[i, j] == mean <= levels[kept - 1]
            count = kept if rises else levels.size
            for k in range(count):
                plain = weight * (mean * inverses[k] + logs[k] - offset)
                cost[k] = min(plain, terms.target_penalty) if levels[k] < mean else plain
            above = 0
            for k in range(levels.size - 1):
                above += levels[k] < mean
            best = min(cost[above], cost[max(above - 1, 0)])
            if stack is not None:  # noqa: SIM102 - Numba drops only a test that stands alone
                if summary.floor[i, j] < mean:
                    gather(stack, i, j, values)
                    for c in range(_changes(values, n, terms, terms.factor[i, j], lines, found)):
                        _allow_change(found[c], n, mean, forms, terms, cost)
                    best = cost.min()
            for k in range(kept, count):
                cost[kept - 1] = min(cost[kept - 1], cost[k])
            quantize(cost[:kept], best, quantizer, out[i, j])
    return out


@inline_kernel
def _gain(n_on: int, sum_on: float, background: float, looks: float) -> float:
    """What a scatterer on these dates saves, before penalties."""
    ratio = sum_on / (n_on * background)
    return looks * n_on * deviance(ratio) if ratio > 1.0 else 0.0


@inline_kernel
def _best_single(
    values: np.ndarray, n: int, b: float, terms: Terms, factor: float
) -> tuple[float, int, int]:
    """The best gain with one change (eq. 12), net of its penalty, and the span of its on-dates."""
    total, head = values[:n].sum(), 0.0
    best, start, stop = -np.inf, 0, n
    for t in range(1, n):
        head += values[t - 1]
        early = head * (n - t) > (total - head) * t
        n_on, sum_on = (t, head) if early else (n - t, total - head)
        gain = _gain(n_on, sum_on, b, terms.looks) - factor * terms.change_penalty[n, n_on]
        if gain > best:
            best, start, stop = gain, 0 if early else t, t if early else n
    return best, start, stop


@kernel
def _best_of(found: np.ndarray, b: float, looks: float) -> tuple[float, int, float]:
    """The best net gain among these patterns, with that one's changes and on-value."""
    best, changes, value = -np.inf, 0, b
    for row in found:
        gain = _gain(row[0], row[0] * row[1], b, looks) - row[3]
        if gain > best:
            best, changes, value = gain, int(row[4]), row[1]
    return best, changes, value


@kernel
def _on_mean(values: np.ndarray, n: int, on: np.ndarray) -> float:
    total, count = 0.0, 0
    for t in range(n):
        if on[t]:
            total, count = total + values[t], count + 1
    return total / count


@kernel
def explain(
    stack: np.ndarray,
    summary: Summary,
    background: np.ndarray,
    terms: Terms,
    lines: Lines,
    out: Explanation,
) -> None:
    """Find each pixel's best scatterer above the given background (eq. 15)."""
    length, height, width = stack.shape
    values, found = _workspace(length, terms)
    on = np.empty(length, np.bool_)
    for i in range(height):
        totals = summary.mean[i] * length
        singles = vectorised.best_singles(
            stack[:, i], totals, background[i], terms.factor[i], terms
        )
        for j in range(width):
            b = background[i, j]
            if summary.dates[i, j] == length and summary.floor[i, j] == summary.mean[i, j]:
                # No change can win here, so without a steady scatterer only the score is left.
                steady = _gain(length, totals[j], b, terms.looks)
                if max(steady, singles[j]) < terms.target_penalty:
                    out.score[i, j] = singles[j] - terms.target_penalty
                    continue
            n = gather(stack, i, j, values)
            if n == 0:
                continue
            constant = _gain(n, values[:n].sum(), b, terms.looks)
            single, start, stop = _best_single(values, n, b, terms, terms.factor[i, j])
            multiple, changes, u = -np.inf, 0, b
            if lines is not None and summary.floor[i, j] < summary.mean[i, j]:
                count = change_points.candidates(
                    values[:n], terms, terms.factor[i, j], lines, found
                )
                multiple, changes, u = _best_of(found[:count], b, terms.looks)
            score = max(single, multiple) - max(constant, terms.target_penalty)
            out.score[i, j] = score
            if lines is not None and score > 0.0 and multiple > single:
                change_points.trace(values[:n], changes, np.log(u / b) * u * b / (u - b), on)
            elif score > 0.0:
                on[:] = False
                on[start:stop] = True
            elif constant > terms.target_penalty:
                on[:] = True
            else:
                continue
            record(stack, i, j, on, _on_mean(values, n, on) - b, out)


def explain_still(summary: Summary, background: np.ndarray, terms: Terms, out: Explanation) -> None:
    """`explain` for a model without changes."""
    gain = terms.looks * summary.dates * deviance(np.maximum(summary.mean / background, 1))
    steady = gain > terms.target_penalty
    out.scatterers[:, steady], out.kind[steady] = (summary.mean - background)[steady], CONSTANT
    out.score[summary.dates > 0] = -np.inf
