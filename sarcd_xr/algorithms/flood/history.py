"""What a pixel's earlier dates say of its dry state."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from sarcd_xr._jit import bare_kernel
from sarcd_xr._jit.lanes import LANES, Lanes, lane_rows, load, maximum, minimum, splat, store, where
from sarcd_xr.algorithms.flood import rules
from sarcd_xr.stats import DB_PER_LOG
from sarcd_xr.stats.boxes import box_mean, for_kernels
from sarcd_xr.stats.robust import nan_quantiles

#: One passing flood makes two steps, and they must not be most of a pixel's steps.
_FEWEST_STEPS = 4
#: The median absolute difference of two normal values, in standard deviations.
_MEDIAN_STEP = np.sqrt(2) * special.ndtri(0.75)
#: An image is worked through in strips of about this many values, which stay in the cache.
_STRIP_VALUES = 2**20


class Levels(NamedTuple):
    """In dB."""

    #: The dry state.
    before: np.ndarray
    after: np.ndarray
    #: The standard deviation of each pixel from one earlier date to the next; 0 if they are few.
    temporal_std: np.ndarray
    #: The fall from the last bright date to the next.
    onset: np.ndarray


def smoothed(intensity: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
    """Some rows of the logs of (time, y, x), blurred, which also fills the smallest gaps."""
    return box_mean(np.log(intensity), 3, 1, again=2 * rules.RULES.blur + 1, rows=rows)


@lru_cache(maxsize=16)
def _sorting_network(count: int) -> np.ndarray:
    """The pairs that Batcher's odd-even merge sort compares, in their order."""
    powers = [2**n for n in range((count - 1).bit_length())]
    pairs = [
        (i, i + gap)
        for run in powers
        for gap in (gap for gap in powers[::-1] if gap <= run)
        for start in range(gap % run, count - gap, 2 * gap)
        for i in range(start, min(start + gap, count - gap))
        if i // (2 * run) == (i + gap) // (2 * run)
    ]
    return np.array(pairs, np.int64).reshape(-1, 2)


@bare_kernel
def _ranked(values: np.ndarray, count: Lanes, ranks: np.ndarray) -> Lanes:
    """Of so many sorted values, the one whose rank is listed for that number."""
    found = splat(np.nan)
    for n in range(1, len(values) + 1):
        found = where(count == n, load(values, ranks[n]), found)
    return found


@bare_kernel
def _levels(
    before: np.ndarray, network: np.ndarray, ranks: np.ndarray, room: np.ndarray, out: np.ndarray
) -> None:
    """``out`` has a row for each of the `Levels`, and brings ``after``."""
    earlier, steps = room[0], room[1]
    for j in range(0, out.shape[1], LANES):
        late, brightest = load(out, (1, j)), splat(-np.inf)
        previous, pairs = splat(np.nan), splat(0)
        for t in range(len(before)):
            values = load(before, (t, j))
            step, previous, brightest = abs(values - previous), values, maximum(values, brightest)
            pairs += where(step == step, 1, 0)
            store(earlier, t, values)
            store(steps, t, minimum(step, np.inf))
        # The present spell is the last run of dates that are nearer to today than to the brightest.
        bright, count = minimum((brightest + late) / 2, brightest), splat(0)
        last, first_wet = splat(np.nan), late
        for t in range(len(before) - 1, -1, -1):
            values = load(earlier, t)
            last = where((values >= bright) & ~(last == last), values, last)
            counts = (last == last) & (values == values)
            first_wet = where(~counts & (values == values), values, first_wet)
            count += where(counts, 1, 0)
            store(earlier, t, where(counts, values, np.inf))
        for pair in range(len(network)):
            a, b = network[pair, 0], network[pair, 1]
            for row in range(2):
                low, high = load(room, (row, a)), load(room, (row, b))
                store(room, (row, a), minimum(low, high))
                store(room, (row, b), maximum(low, high))
        flicker = _ranked(steps, pairs, ranks[1]) / _MEDIAN_STEP
        store(out, (0, j), _ranked(earlier, count, ranks[0]))
        store(out, (2, j), where(pairs < _FEWEST_STEPS, 0, flicker))
        store(out, (3, j), last - first_wet)


def levels_of(before: np.ndarray, after: np.ndarray) -> Levels:
    """From smoothed dates, in their unit. A flood comes in spells, whereas wind flickers."""
    out, last = np.empty((4, *after.shape[1:]), np.float32), np.arange(-1, len(before))
    out[1] = after[0] if len(after) == 1 else nan_quantiles(after, [0.5])[0]
    # A quantile between two values is one of them, and never a blend.
    ranks = np.array([np.ceil(min(rules.RULES.dry_quantile, 1) * last), last // 2], np.int64)
    network, room = _sorting_network(len(before)), lane_rows(2, len(before))
    _levels(for_kernels(before).reshape(len(before), -1), network, ranks, room, out.reshape(4, -1))
    return Levels(*out)


def measured(intensity: np.ndarray, early: int) -> Levels:
    """From (time, y, x), of which so many dates lie before the event."""
    (dates, height, width), reach = intensity.shape, rules.RULES.blur + 1
    out, rows = np.empty((4, height, width), np.float32), max(_STRIP_VALUES // (dates * width), 32)
    for top in range(0, height, rows):
        above = min(top, reach)
        logs = smoothed(intensity[:, top - above : top + rows + reach], np.s_[above : above + rows])
        out[:, top : top + rows] = levels_of(logs[:early], logs[early:])
    out *= np.float32(DB_PER_LOG)
    for period in (intensity[:early], intensity[early:]):
        i, j = np.nonzero(np.isnan(period[0]) & ~np.isnan(out[1]))
        unseen = np.isnan(period[:, i, j]).all(axis=0)
        out[1, i[unseen], j[unseen]] = np.nan
    return Levels(*out)


def each_date(intensity: np.ndarray, dates: np.ndarray, is_history: np.ndarray) -> Iterator[Levels]:
    """The levels of some dates of (time, y, x), against the dry state that their history tells.

    A date's ``onset`` is the fall with which its spell began. If the series begins in that spell,
    it is the rise with which it ended.
    """
    before, flicker, middle, onset = _dry_state(intensity, dates, is_history[dates])
    previous = np.full_like(before, np.nan)
    for t in dates:
        values = smoothed(intensity[t : t + 1])[0] * np.float32(DB_PER_LOG)
        onset = np.where((previous >= middle) & (values < middle), previous - values, onset)
        previous = np.where(np.isnan(values), previous, values)
        yield Levels(before, np.where(np.isnan(intensity[t]), np.nan, values), flicker, onset)


def _dry_state(intensity: np.ndarray, dates: np.ndarray, is_history: np.ndarray) -> np.ndarray:
    """In dB: the level, its flicker, the middle of all dates' range, and the first rise over that.

    The spell around a pixel's darkest date is left out of its history, if the series saw it begin.
    """
    (height, width), reach = intensity.shape[1:], rules.RULES.blur + 1
    out = np.zeros((4, height, width), np.float32)
    rows = max(_STRIP_VALUES // (len(dates) * width), 32)
    for top in range(0, height, rows):
        above, (before, flicker, middle, rise) = min(top, reach), out[:, top : top + rows]
        part = intensity[dates, top - above : top + rows + reach]
        logs = smoothed(part, np.s_[above : above + rows])
        middle[:], following = (np.fmin.reduce(logs) + np.fmax.reduce(logs)) / 2, logs[-1]
        for values in logs[::-1]:
            np.copyto(rise, following - values, where=(values < middle) & (following >= middle))
            following = np.where(np.isnan(values), following, values)
        logs = logs[is_history]
        is_dry = logs >= (np.fmin.reduce(logs) + np.fmax.reduce(logs)) / 2
        spells = is_dry.cumsum(axis=0, dtype=np.int32)
        darkest = np.take_along_axis(spells, np.fmin(logs, np.inf).argmin(axis=0)[None], 0)
        kept = np.where(~is_dry & (spells == darkest) & (darkest > 0), np.nan, logs)
        before[:] = _picked(kept, lambda last: np.ceil(min(rules.RULES.dry_quantile, 1) * last))
        steps = np.abs(np.diff(kept, axis=0, prepend=np.float32(np.nan)))
        is_told = np.isfinite(steps).sum(axis=0) >= _FEWEST_STEPS
        flicker[:] = np.where(is_told, _picked(steps, lambda last: last // 2) / _MEDIAN_STEP, 0)
    return out * np.float32(DB_PER_LOG)


def _picked(values: np.ndarray, rank: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Of each pixel's values that are not NaN, that whose rank follows from the highest."""
    at = rank(np.maximum((values == values).sum(axis=0) - 1, 0)).astype(int)
    return np.asarray(np.take_along_axis(np.sort(values, axis=0), at[None], 0)[0])
