"""Alerts from one date at a time, by Page's CUSUM (1954) over neighbourhoods of several sizes.

Everything is in natural logs of intensity. The state has three layers, and none feeds an earlier
one: a pixel's levels follow its own values, the sums follow the pooled residuals, and the alerts
follow the sums. So a pixel depends on no more than `reach` pixels around it, however many dates
there are, and tiles agree with the whole.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sarcd_xr._jit import bare_kernel
from sarcd_xr._jit.lanes import LANES, Lanes, exp, load, maximum, minimum, splat, sqrt, store, where
from sarcd_xr.algorithms.series import recovery, rules
from sarcd_xr.stats import DB_PER_LOG
from sarcd_xr.stats.boxes import box_max, box_mean
from sarcd_xr.stats.shrinkage import moderated_variance

State = dict[str, np.ndarray]
NONE, PROVISIONAL, CONFIRMED = 0, 1, 2


def _lender(size: int) -> int:
    """The side of the square within which a neighbourhood of this size lends its sum."""
    return max(3, size - 2)


class Model(NamedTuple):
    sizes: tuple[int, ...]
    #: -1 for a decrease and 1 for an increase.
    signs: tuple[int, ...]
    min_db: float

    @property
    def reach(self) -> int:
        widest = max(self.sizes)
        return 0 if widest == 1 else widest // 2 + _lender(widest) // 2 + 1  # for a recovery


class Date(NamedTuple):
    """What the whole scene says about one acquisition."""

    number: int
    #: The row of ``level`` for each polarisation.
    series: tuple[int, ...]
    #: (size, channel): the variance of unchanged ground. The last channel is the mean of all.
    spread: np.ndarray
    is_history: bool
    #: The most dates that the levels count as.
    memory: int


def blank(shape: tuple[int, ...], series: int, model: Model) -> State:
    """The state before any date. Dates are held as their numbers, and -1 is none."""
    tests = (len(model.signs) * len(model.sizes), *shape)
    state = {
        "level": np.zeros((series, *shape), "f4"),
        "level_dates": np.zeros((series, *shape), "u1"),
    }
    state |= {"unrest": np.ones((len(model.sizes), *shape), "f4"), "sums": np.zeros(tests, "f4")}
    state |= {name: np.full(tests, -1, "i2") for name in ("onset", "eve")}
    state |= {name: np.full(shape, -1, "i2") for name in ("seen", "first", "last", "confirmed")}
    state |= {name: np.zeros(shape, "u1") for name in ("judged", "alert_dates", "status")}
    state |= {name: np.full(shape, np.nan, "f4") for name in ("before", "change_db", "score")}
    state |= {
        "former": np.full((series, *shape), np.nan, "f4"),
        "returned": np.full(shape, -1, "i2"),
    }
    return state | {name: np.zeros(shape, "f4") for name in ("drift", "rebound")}


class _Flat(NamedTuple):
    """A `State` for kernels, with one axis for the pixels."""

    level: np.ndarray
    level_dates: np.ndarray
    unrest: np.ndarray
    sums: np.ndarray
    onset: np.ndarray
    eve: np.ndarray
    seen: np.ndarray
    first: np.ndarray
    last: np.ndarray
    confirmed: np.ndarray
    judged: np.ndarray
    alert_dates: np.ndarray
    status: np.ndarray
    before: np.ndarray
    change_db: np.ndarray
    score: np.ndarray
    drift: np.ndarray
    former: np.ndarray


def _flat(images: np.ndarray) -> np.ndarray:
    assert images.flags.c_contiguous
    return images.reshape(*images.shape[:-2], -1)


@bare_kernel
def _residuals(
    level: np.ndarray, dates: np.ndarray, rows: np.ndarray, logs: np.ndarray, most: float,
    left: np.ndarray, tame: np.ndarray,
) -> None:  # fmt: skip
    for pol in range(len(logs)):
        for j in range(0, logs.shape[1], LANES):
            gap = load(logs, (pol, j)) - load(level, (rows[pol], j))
            gap = where(load(dates, (rows[pol], j)) > 0, gap, np.nan)
            store(left, (pol, j), gap)
            store(tame, (pol, j), minimum(most, maximum(-most, gap)))


def residuals(state: State, logs: np.ndarray, series: tuple[int, ...]) -> np.ndarray:
    """(polarisation, y, x): how far a date lies from its orbit's levels, where there are any."""
    return np.asarray(_pooled(state, logs, series, (1,))[0])


def _pooled(
    state: State, logs: np.ndarray, series: tuple[int, ...], sizes: tuple[int, ...]
) -> np.ndarray:
    """(size, polarisation, y, x): the `residuals`, and their means. The first size is 1."""
    out, tame = np.empty((len(sizes), *logs.shape), np.float32), np.empty(logs.shape, np.float32)
    level, dates, most = state["level"], state["level_dates"], rules.MONITOR.clip_db / DB_PER_LOG
    flat = map(_flat, (out[0], tame))
    _residuals(_flat(level), _flat(dates), np.array(series), _flat(logs), most, *flat)
    for size, means in zip(sizes[1:], out[1:], strict=True):
        box_mean(tame, size, 1, out=means)
    return out


@bare_kernel
def _mean(means: np.ndarray, k: int, j: int) -> tuple[Lanes, Lanes]:
    """The mean of the polarisations that these pixels have, at one size, and their number."""
    total = count = splat(0)
    for pol in range(means.shape[1]):
        left = load(means, (0, pol, j))
        total = where(left == left, total + load(means, (k, pol, j)), total)
        count = where(left == left, count + 1, count)
    return total / count, count


@bare_kernel
def _channel(means: np.ndarray, k: int, channel: int, j: int) -> Lanes:
    """One polarisation, or after those the mean of two or more."""
    if channel < means.shape[1]:
        return load(means, (k, channel, j)) + 0 * load(means, (0, channel, j))
    mean, count = _mean(means, k, j)
    return where(count > 1, mean, np.nan)


@bare_kernel
def _weight(means: np.ndarray, dates: np.ndarray, rows: np.ndarray, j: int) -> Lanes:
    """The weight that the levels deserve."""
    fewest = splat(255)
    for pol in range(rows.size):
        left = load(means, (0, pol, j))
        fewest = where(left == left, minimum(load(dates, (rows[pol], j)), fewest), fewest)
    return sqrt(fewest / (fewest + 1))


@bare_kernel
def _weighted(means: np.ndarray, dates: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    for j in range(0, out.shape[2], LANES):
        weight = _weight(means, dates, rows, j)
        for k in range(len(out)):
            for channel in range(out.shape[1]):
                store(out, (k, channel, j), _channel(means, k, channel, j) * weight)


def evidence(state: State, logs: np.ndarray, series: tuple[int, ...], model: Model) -> np.ndarray:
    """(size, channel, y, x): the means of the residuals, by the weight that the levels deserve."""
    means = _pooled(state, logs, series, model.sizes)
    out = np.empty((len(means), len(logs) + 1, *logs.shape[1:]), np.float32)
    _weighted(_flat(means), _flat(state["level_dates"]), np.array(series), _flat(out))
    return out


@bare_kernel
def _update_cusums(
    state: _Flat, means: np.ndarray, rows: np.ndarray, units: np.ndarray, slopes: np.ndarray,
    signs: np.ndarray, number: int, numbers: rules.Monitor,
) -> None:  # fmt: skip
    """``units`` (size, channel) make standard scores of means. In the history there is no sign."""
    sizes, pols, pixels = means.shape
    most = numbers.clip_db / DB_PER_LOG
    for j in range(0, pixels, LANES):
        weight, judged = _weight(means, state.level_dates, rows, j), load(state.judged, j)
        learnt = minimum(judged, numbers.memory) + numbers.prior_dates
        for k in range(sizes):
            overdispersion = load(state.unrest, (k, j))
            unit, joint = weight / sqrt(overdispersion), _channel(means, k, pols, j)
            together = joint * units[k, pols] * unit
            alone = where(together == together, numbers.alone, 0)
            # However sure, a change below the least counts no more than that.
            rise = maximum(minimum(joint * slopes[k], together), -np.inf)
            fall = maximum(minimum(-joint * slopes[k], -together), -np.inf)
            squares = count = largest = splat(0)
            for pol in range(pols):
                mean = _channel(means, k, pol, j)
                score = mean * units[k, pol] * unit
                rise = maximum(minimum(mean * slopes[k], score) - alone, rise)
                fall = maximum(minimum(-mean * slopes[k], -score) - alone, fall)
                squares = where(score == score, squares + score * score, squares)
                count = where(score == score, count + 1, count)
            for n in range(signs.size):
                at, shown = (n * sizes + k, j), rise if signs[n] > 0 else fall
                step = minimum(shown - numbers.reference, numbers.raised)
                earlier = load(state.sums, at)
                # The little that chance had gathered does not date a plain change.
                starts = 2 * earlier < step
                store(state.onset, at, where(starts, number, load(state.onset, at)))
                store(state.eve, at, where(starts, load(state.seen, j), load(state.eve, at)))
                total = minimum(maximum(earlier + step, 0), numbers.confirmed + 1)
                total = where(shown > -np.inf, total, earlier)
                store(state.sums, at, total)
                largest = maximum(total, largest)
            typical = where(together == together, together * together, squares / count)
            grown = overdispersion * moderated_variance(typical, 1, 1, learnt)
            is_calm = (largest < numbers.reference) & (grown == grown)
            store(state.unrest, (k, j), where(is_calm, maximum(grown, 1), overdispersion))
        mean, drift = _mean(means, 0, j)[0], load(state.drift, j)
        store(state.judged, j, where(mean == mean, minimum(judged + 1, 255), judged))
        drifted = (drift + minimum(most, maximum(-most, mean))) / 2
        store(state.drift, j, where(mean == mean, drifted, drift))


@bare_kernel
def _judge(
    state: _Flat, means: np.ndarray, rows: np.ndarray, signs: np.ndarray, around: np.ndarray,
    number: int, numbers: rules.Monitor, new: np.ndarray,
) -> None:  # fmt: skip
    """Update the alerts. For each one that is ``new``, give the test that raised it, else -1."""
    sizes, _, pixels = means.shape
    for j in range(0, pixels, LANES):
        drift, hint, best, test = load(state.drift, j), splat(-np.inf), splat(-1), splat(0)
        for n in range(signs.size):
            hint = maximum(signs[n] * drift, hint)
            for k in range(sizes):
                total = load(state.sums, (n * sizes + k, j))
                if k and around.size:
                    # A square on a region's edge is half outside it, so the pixel there takes the
                    # sum of a square further in, if it shares that change to half of its height.
                    offered, near = load(around, (n, k, j)), load(around, (n, 0, j))
                    peak = load(around, (n, sizes, j))
                    inside = minimum(near, signs[n] * drift) > numbers.half * peak
                    lent = where(offered >= numbers.raised, offered, total)
                    total = where(inside, lent, minimum(total, 1))
                test, best = where(total > best, n * sizes + k, test), maximum(total, best)
        mean, status = _mean(means, 0, j)[0], load(state.status, j)
        is_open, is_sure = (mean == mean) & (status < CONFIRMED), best >= numbers.confirmed
        # An alert is withdrawn once most of its evidence is gone.
        raised = (best >= numbers.raised) | ((status == PROVISIONAL) & (best >= numbers.reference))
        store(new, j, where(is_open & raised & (status == NONE), test, -1))
        store(state.first, j, where(is_open & ~raised, -1, load(state.first, j)))
        store(state.last, j, where(is_open & ~raised, -1, load(state.last, j)))
        store(state.confirmed, j, where(is_open & is_sure, number, load(state.confirmed, j)))
        store(state.status, j, where(is_open, where(raised, 1, 0) + where(is_sure, 1, 0), status))
        # The size of a change is its mean over the dates on which it was suspected.
        dates, earlier = load(state.alert_dates, j), load(state.change_db, j)
        is_fresh = is_open & ((dates == 0) | (best == 0))
        count, db = where(is_fresh, 1, minimum(dates, 254) + 1), where(is_fresh, 0, earlier)
        store(state.change_db, j, where(is_open, db + (DB_PER_LOG * mean - db) / count, earlier))
        store(state.alert_dates, j, where(is_open, where(best > 0, count, 0), dates))
        level = splat(np.nan)
        for pol in range(rows.size - 1, -1, -1):
            at = rows[pol], j
            level = where(load(state.level_dates, at) > 0, load(state.level, at), level)
        store(state.before, j, where(is_fresh, exp(level), load(state.before, j)))
        # Within one sum, the larger change ranks higher, by a hundredth of its tanh.
        is_tied = (best == 0) | (best > numbers.confirmed + 0.01)
        score = best + where(is_tied, 0.01 - 0.02 / (exp(2 * hint) + 1), 0)
        store(state.score, j, where(is_open, score, load(state.score, j)))


@bare_kernel
def _learn(state: _Flat, logs: np.ndarray, rows: np.ndarray, number: int, memory: int) -> None:
    for pol in range(rows.size):
        for j in range(0, logs.shape[1], LANES):
            values, at = load(logs, (pol, j)), (rows[pol], j)
            level, dates, has = load(state.level, at), load(state.level_dates, at), values == values
            counted = minimum(dates, memory - 1) + 1
            moved = where(dates > 0, level + (values - level) / counted, values)
            store(state.level, at, where(has, moved, level))
            store(state.level_dates, at, where(has, counted, dates))
            # The former level stands still from the first suspicion on.
            former = load(state.former, at)
            is_calm = (load(state.alert_dates, j) == 0) | (where(former == former, 0, 1) > 0)
            store(
                state.former,
                at,
                where(has & is_calm & (load(state.status, j) == NONE), moved, former),
            )
            store(state.seen, j, where(has, number, load(state.seen, j)))


def _around(state: State, model: Model) -> np.ndarray:
    """For each sign: the mean drift nearby, the sum on offer at each wider size, and the peak."""
    count, drift = len(model.sizes), state["drift"]
    out = np.empty((len(model.signs), count + 1, *drift.shape), np.float32)
    for n, (sign, own) in enumerate(zip(model.signs, out, strict=True)):
        box_mean(drift[None], 3, 1, out=own[:1])
        # Between the windows of a sample the drift is NaN, and so is this.
        own[0] *= sign + 0 * drift
        for k in range(1, count):
            box_max(state["sums"][n * count + k], _lender(model.sizes[k]), own[k])
        box_max(own[0], model.sizes[-1], own[count])
    return out


def _date_alerts(state: State, tests: np.ndarray, model: Model) -> None:
    """A new alert has the dates of its test. A sum that was lent brings the latest of its own."""
    (height, width), raised = tests.shape, rules.MONITOR.raised
    rows, columns = np.divmod(np.flatnonzero(tests >= 0), width)
    for test in np.unique(picks := tests[rows, columns]):
        i, j = rows[picks == test], columns[picks == test]
        size, sums = model.sizes[test % len(model.sizes)], state["sums"][test]
        down, across = np.indices((_lender(size),) * 2).reshape(2, -1, 1) - _lender(size) // 2
        near = np.clip(i + down, 0, height - 1), np.clip(j + across, 0, width - 1)
        for name, start in (("first", state["onset"][test]), ("last", state["eve"][test])):
            theirs = np.where(sums[near] >= raised, start[near], -1).max(axis=0)
            state[name][i, j] = np.where(sums[i, j] >= raised, start[i, j], theirs)


def advance(state: State, logs: np.ndarray, date: Date, model: Model) -> None:
    """Update the state with one date's logs (polarisation, y, x), which are free of its gain."""
    numbers, flat = rules.MONITOR, _Flat(*(_flat(state[name]) for name in _Flat._fields))
    means = _flat(_pooled(state, logs, date.series, model.sizes))
    rows, signs, pols = np.array(date.series), np.array(model.signs), len(logs)
    spread = date.spread[:, : pols + 1]
    units = np.ascontiguousarray(np.where(spread > 0, spread, np.nan) ** -0.5, np.float32)
    least = np.full(len(model.sizes), model.min_db / DB_PER_LOG)
    least[0] *= numbers.lone if model.sizes[1:] else 1
    with np.errstate(divide="ignore"):
        slopes = (2 * numbers.reference / least).astype(np.float32)
    watched = signs[: 0 if date.is_history else None]
    _update_cusums(flat, means, rows, units, slopes, watched, date.number, numbers)
    around = _flat(_around(state, model)) if model.sizes[1:] and watched.size else means[:0]
    new = np.empty(logs.shape[1:], np.int16)
    if watched.size:
        alerts, side = state["status"] == CONFIRMED, min(max(model.sizes), 3)
        recovery.update(state, logs, rows, alerts, date.number, side)
    _judge(flat, means, rows, signs, around, date.number, numbers, _flat(new))
    if watched.size:
        _date_alerts(state, new, model)
    _learn(flat, _flat(logs), rows, date.number, date.memory)


def with_series(state: Mapping[str, np.ndarray], rows: list[int], series: int) -> State:
    """A copy whose levels lie in these rows of so many, the others being empty."""
    out = {name: np.array(values, order="C") for name, values in state.items()}
    for name, fill in (("level", 0), ("level_dates", 0), ("former", np.nan)):
        out[name] = np.full((series, *state[name].shape[1:]), fill, state[name].dtype)
        out[name][rows] = state[name]
    return out
