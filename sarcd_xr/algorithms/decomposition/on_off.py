"""On which dates a target is there: the best pattern of one series, pooled or not.

A pattern is believed if it passes three tests. Its two means must differ by more than speckle and
the off-dates' own spread explain. They must differ by more than weather does, which asks more of a
brief stay than of a long one. And the target must stand out from the ground around it.
"""

from typing import NamedTuple

import numpy as np

from sarcd_xr._jit import inline_kernel, kernel
from sarcd_xr.algorithms.decomposition import change_points
from sarcd_xr.stats import DB_PER_LOG
from sarcd_xr.stats.gamma import best_step, deviance, glr
from sarcd_xr.stats.shrinkage import moderated_variance

DB = 1 / DB_PER_LOG
#: The least contrast of a stay or a gap of one date, and of any. It falls with the cube root of the
#: length, more slowly than independent errors would, since weather lasts.
BRIEF, LASTING = 10 * DB, 5 * DB
#: The least for a pixel alone, whose speckle on still ground drifts by several dB over months.
LONE = 8 * DB
#: A target may stand on ground that is this much darker than its surroundings.
_TEXTURE = 2.5 * DB
#: However many pixels are pooled, the ground varies by about 1 dB, as speckle of so many looks.
MOST_LOOKS = 16.0
#: The scene's looks count as so many dates in a pixel's own spread.
_PRIOR_DATES = 4.0
#: Steps of the mean for which the screen watches. Each is a CUSUM of likelihood ratios.
_WATCHED = (1.6, 4.0, 0.6, 0.2)
#: Of a pattern's evidence, one run holds at least about half.
SCREEN = 0.4
#: Side of the blocks in which the surrounding ground is measured.
BLOCK = 8


class Test(NamedTuple):
    looks: float
    #: As in `model.Terms`.
    change_penalty: np.ndarray
    several_penalty: np.ndarray
    target_penalty: float
    max_changes: int
    #: The log of the least contrast of any pattern.
    least: float


class Seeds(NamedTuple):
    """The believed pattern of each pixel, if it has one."""

    #: (y, x, time). A date without data keeps the state before it.
    on: np.ndarray
    #: By how much its likelihood ratio beats its penalty; 0 for none.
    gain: np.ndarray
    #: The log of its contrast, its penalty, and the polarisation in which it was seen.
    contrast: np.ndarray
    penalty: np.ndarray
    channel: np.ndarray


def no_seeds(shape: tuple[int, ...]) -> Seeds:
    gain, contrast, penalty = np.zeros((3, *shape[1:]), np.float32)
    on = np.zeros((*shape[1:], shape[0]), np.bool_)
    return Seeds(on, gain, contrast, penalty, np.zeros(shape[1:], np.uint8))


@kernel
def _watch(run: np.ndarray, best: np.ndarray, ratios: np.ndarray, step: float) -> None:
    slope, offset = np.float32(1 - 1 / step), np.float32(np.log(step))
    for j in range(run.size):
        total = run[j] + (ratios[j] * slope - offset if ratios[j] == ratios[j] else np.float32(0))
        run[j] = total if total > 0 else np.float32(0)
        best[j] = total if total > best[j] else best[j]


@kernel
def screen(stack: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """(y, x): the largest likelihood ratio, per look, of any run of dates against the mean."""
    dates, height, width = stack.shape
    best, ratios = np.zeros((height, width), np.float32), np.empty(width, np.float32)
    runs = np.empty((len(_WATCHED), width), np.float32)
    for i in range(height):
        runs[:] = 0
        for t in range(dates):
            for j in range(width):
                ratios[j] = stack[t, i, j] / mean[i, j]
            for k in range(len(_WATCHED)):
                _watch(runs[k], best[i], ratios, _WATCHED[k])
    return best


@inline_kernel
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


@inline_kernel
def likelihood_ratio(n_on: int, high: float, n_off: int, low: float) -> float:
    """The GLR of two means against one, per look; 0 unless the on-dates are the brighter."""
    return glr(n_on, high, n_off, low) if n_on and n_off and high > low else 0.0


@inline_kernel
def changes_of(on: np.ndarray) -> int:
    count = 0
    for t in range(1, on.size):
        count += on[t] != on[t - 1]
    return count


@kernel
def best_path(
    gains: np.ndarray, penalty: float, most: int, on: np.ndarray, back: np.ndarray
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
    if changes_of(on) > most:
        best, choice = -np.inf, 0
        for changes in range(most + 1):
            change_points.trace(gains, changes, 0.0, on)
            total = -changes * penalty
            for t in range(gains.size):
                total += gains[t] if on[t] else 0.0
            if total > best:
                best, choice = total, changes
        change_points.trace(gains, choice, 0.0, on)


@inline_kernel
def _level(values: np.ndarray, ground: np.ndarray, on: np.ndarray, out: np.ndarray) -> None:
    """Take out what the ground around did, such as wind at sea, as far as the pixel is like it."""
    usual = two_means(ground, on)[3]
    share = min(2 * usual / two_means(values, on)[3], 1.0)
    for t in range(values.size):
        out[t] = values[t] / (1 - share + share * ground[t] / usual)


@kernel
def _judged(
    raw: np.ndarray, ground: np.ndarray, on: np.ndarray, test: Test, values: np.ndarray
) -> tuple[float, float, float]:
    """The pattern's net gain, which is 0 unless it is believed, its contrast and its penalty."""
    n, changes = raw.size, changes_of(on)
    _, bright, _, dark = two_means(raw, on)
    if changes == 0 or bright < dark * np.exp(LASTING):
        return 0.0, 0.0, 0.0
    _level(raw, ground, on, values)
    n_on, high, n_off, low = two_means(values, on)
    stays = (changes + 1 + on[0]) // 2
    length = min(n_on / stays, n_off / (changes + 1 - stays))
    least, contrast = max(BRIEF / length ** (1 / 3), test.least), np.log(high / low)
    spread = 0.0
    for t in range(n):
        spread += 0.0 if on[t] else (values[t] / low - 1) ** 2
    pooled = moderated_variance(spread, n_off - 1, 1 / test.looks, _PRIOR_DATES)
    looks = min(test.looks, 1 / pooled)
    penalty = test.change_penalty[n, n_on] if changes == 1 else changes * test.several_penalty[n]
    gain = looks * likelihood_ratio(n_on, high, n_off, low) - penalty
    above = bright / two_means(ground, on)[1]
    stands_out = test.looks * n_on * deviance(above) > penalty + test.target_penalty
    believed = stands_out and contrast >= least
    believed &= np.log(min(above, bright / dark)) >= least - _TEXTURE
    return (gain if believed else 0.0), contrast, penalty


@kernel
def _settle(
    values: np.ndarray, ground: np.ndarray, on: np.ndarray, test: Test, gains: np.ndarray,
    back: np.ndarray,
) -> None:  # fmt: skip
    """Improve a pattern, by turns with its two levels."""
    # A target counts as no brighter than speckle needs, so that its dim dates are still on.
    brightest = np.exp(max(14 * DB, 30 * DB / np.sqrt(test.looks)))
    penalty = min(test.several_penalty[values.size], test.change_penalty[values.size, 1])
    for _ in range(3):
        if changes_of(on) == 0:
            return
        _level(values, ground, on, gains)
        _, high, _, low = two_means(gains, on)
        contrast, earlier = min(max(high / low, 2.0), brightest), two_means(values, on)[1]
        slope, offset = (1 - 1 / contrast) / low, np.log(contrast)
        for t in range(values.size):
            gains[t] = test.looks * (gains[t] * slope - offset)
        best_path(gains, penalty, test.max_changes, on, back)
        if two_means(values, on)[1] == earlier:
            return


@kernel
def search(
    stack: np.ndarray,
    wanted: np.ndarray,
    ground: np.ndarray,
    corner: tuple[int, int],
    test: Test,
    channel: int,
    seeds: Seeds,
) -> None:
    """Give each ``wanted`` pixel its best believed pattern, if that beats the seed it has.

    ``ground`` is (row, column, time) over blocks, in which the stack starts at ``corner``.
    """
    dates, height, width = stack.shape
    known, trial, back = (
        np.empty(dates, np.int64),
        np.empty(dates, np.bool_),
        np.zeros((dates, 2), np.bool_),
    )
    room = np.empty((3, dates))
    for i in range(height):
        for j in range(width):
            if not wanted[i, j]:
                continue
            n, row, column = 0, (i + corner[0]) // BLOCK, (j + corner[1]) // BLOCK
            top, bottom, total = 0.0, np.inf, 0.0
            for t in range(dates):
                value = stack[t, i, j]
                if value == value:
                    known[n], room[0, n], room[1, n] = t, value, ground[row, column, t]
                    n, top, bottom, total = (
                        n + 1,
                        max(top, value),
                        min(bottom, value),
                        total + value,
                    )
            if top < bottom * np.exp(LASTING):
                continue
            values, around, gains, on = room[0, :n], room[1, :n], room[2, :n], trial[:n]
            # The starts: one step, then the same improved, the bright dates, all but the dark ones.
            for start in range(4):
                if start == 0:
                    _, split, falls = best_step(values)
                    for t in range(n):
                        on[t] = (t < split) == falls
                else:
                    cut = 0.5 * (total / n + top) if start == 2 else np.sqrt(bottom * total / n)
                    for t in range(n if start > 1 else 0):
                        on[t] = values[t] > cut
                    _settle(values, around, on, test, gains, back)
                if changes_of(on) > test.max_changes:
                    continue
                gain, contrast, penalty = _judged(values, around, on, test, gains)
                if gain > seeds.gain[i, j]:
                    seeds.gain[i, j], seeds.contrast[i, j] = gain, contrast
                    seeds.penalty[i, j], seeds.channel[i, j] = penalty, channel
                    seen = 0
                    for t in range(dates):
                        seen += seen + 1 < n and known[seen + 1] == t
                        seeds.on[i, j, t] = on[seen]
