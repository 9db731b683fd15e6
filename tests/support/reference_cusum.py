"""One date of `monitor` in plain NumPy."""

import numpy as np
from scipy import ndimage

from sarcd_xr.algorithms.series import rules
from sarcd_xr.algorithms.series.cusum import CONFIRMED, NONE, PROVISIONAL, _lender
from sarcd_xr.stats import DB_PER_LOG
from sarcd_xr.stats.half_height import above_half_height
from sarcd_xr.stats.shrinkage import moderated_variance
from sarcd_xr.stats.windows import window_mean


def residuals(state, logs, series):
    """(polarisation, y, x): how far a date lies from its orbit's levels, where there are any."""
    rows = list(series)
    return np.where(state["level_dates"][rows] > 0, logs - state["level"][rows], np.float32(np.nan))


def _mean(values, least=1):
    count = (values == values).sum(axis=0, dtype="f4")
    return np.asarray(
        np.nansum(values, axis=0) / np.where(count >= least, count, np.float32(np.nan))
    )


def _clipped(logs):
    most = rules.MONITOR.clip_db / DB_PER_LOG
    return np.asarray(np.clip(logs, -most, most), np.float32)


def evidence(state, left, series, model):
    """(size, channel, y, x) means of the residuals, and the weight that the levels deserve."""
    tame = _clipped(left)
    means = [left if size == 1 else window_mean(tame, size) + 0 * left for size in model.sizes]
    if len(left) > 1:
        means = [np.concatenate([each, _mean(each, 2)[None]]) for each in means]
    dates = np.where(left == left, state["level_dates"][list(series)], 255).min(axis=0).astype("f4")
    return (np.array(means), np.sqrt(dates / (dates + 1)))


def advance(state, logs, date, model):
    """Update the state with one date's logs (polarisation, y, x), which are free of its gain."""
    left = residuals(state, logs, date.series)
    means, weight = evidence(state, left, date.series, model)
    mean, pols = (_mean(left), len(left))
    known = mean == mean
    with np.errstate(all="ignore"):
        _update_cusums(state, means, weight, known, date, model, pols)
    state["drift"] = np.where(known, (state["drift"] + _clipped(mean)) / 2, state["drift"])
    _judge(state, known, date, model, mean)
    state["seen"][(logs == logs).any(axis=0)] = date.number
    for row, values, residual in zip(date.series, logs, left, strict=True):
        level, dates = (state["level"][row], state["level_dates"][row])
        has = values == values
        counted = np.minimum(dates, date.memory - 1) + np.uint8(1)
        step = residual / counted
        np.copyto(level, np.where(dates > 0, level + step, values), where=has)
        np.copyto(dates, counted, where=has)


def _update_cusums(state, means, weight, known, date, model, pols):
    numbers = rules.MONITOR
    learnt = np.minimum(state["judged"], numbers.memory).astype("f4") + numbers.prior_dates
    for k, size in enumerate(model.sizes):
        overdispersion = state["unrest"][k]
        spread = date.spread[k, : means.shape[1], None, None].astype("f4")
        scores = means[k] / np.sqrt(
            np.where(spread > 0, spread, np.float32(np.nan)) * overdispersion
        )
        together = scores[-1] == scores[-1] if pols > 1 else np.False_
        least = np.float32(
            model.min_db * (numbers.lone if size == 1 < len(model.sizes) else 1) / DB_PER_LOG
        )
        is_calm = np.True_
        for n, sign in enumerate(model.signs) if not date.is_history else ():
            test = n * len(model.sizes) + k
            shown = np.minimum(
                sign * scores * weight, sign * means[k] * (2 * numbers.reference / least)
            )
            shown[:pols] -= np.float32(numbers.alone) * together
            step = np.minimum(np.fmax.reduce(shown) - numbers.reference, numbers.raised)
            earlier = state["sums"][test]
            starts = 2 * earlier < step
            state["onset"][test][starts], state["eve"][test][starts] = (
                date.number,
                state["seen"][starts],
            )
            np.copyto(
                earlier, np.clip(earlier + step, 0, numbers.confirmed + 1), where=step == step
            )
            is_calm = is_calm & (earlier < numbers.reference)
        typical = np.where(together, scores[-1] ** 2, _mean(scores[:pols] ** 2)) * weight**2
        grown = overdispersion * moderated_variance(typical, 1, 1, learnt)
        np.copyto(
            overdispersion, np.maximum(grown, np.float32(1)), where=is_calm & (grown == grown)
        )
    state["judged"] += known & (state["judged"] < 255)


def _largest(values, side):
    return np.asarray(ndimage.maximum_filter(values, side, mode="nearest"))


def _inside(drift, model):
    """Whether a pixel shares the change of its neighbourhood, and does not merely lie beside it."""
    near = window_mean(drift, 3)
    return above_half_height(np.minimum(near, drift), near, max(model.sizes), rules.MONITOR.half)


def _judge(state, known, date, model, mean):
    numbers = rules.MONITOR
    cusums, starts = (
        state["sums"].copy(),
        {"first": state["onset"].copy(), "last": state["eve"].copy()},
    )
    for n, sign in enumerate(model.signs) if len(model.sizes) > 1 and (not date.is_history) else ():
        inside = _inside(sign * state["drift"], model)
        for test, size in enumerate(model.sizes[1:], n * len(model.sizes) + 1):
            own, side = (cusums[test], _lender(size))
            offered = _largest(own, side)
            for start in starts.values() if (offered >= numbers.raised).any() else ():
                theirs = _largest(np.where(own >= numbers.raised, start[test], np.int16(-1)), side)
                np.copyto(start[test], theirs, where=own < numbers.raised)
            cusums[test] = np.where(
                inside, np.where(offered >= numbers.raised, offered, own), np.minimum(own, 1)
            )
    best, open_ = (cusums.max(axis=0), known & (state["status"] < CONFIRMED))
    raised = (best >= numbers.raised) | (state["status"] == PROVISIONAL) & (
        best >= numbers.reference
    )
    new = open_ & raised & (state["status"] == NONE)
    test = cusums[:, new].argmax(axis=0)[None]
    for name, start in starts.items():
        state[name][new] = np.take_along_axis(start[:, new], test, 0)[0]
        state[name][open_ & ~raised] = -1
    state["confirmed"][open_ & (best >= numbers.confirmed)] = date.number
    np.copyto(state["status"], raised.astype("u1") + (best >= numbers.confirmed), where=open_)
    fresh = open_ & ((state["alert_dates"] == 0) | (best == 0))
    count = np.where(fresh, 1, np.minimum(state["alert_dates"], 254) + 1).astype("u1")
    db, earlier = (np.float32(DB_PER_LOG) * mean, np.where(fresh, 0, state["change_db"]))
    np.copyto(state["change_db"], earlier + (db - earlier) / count, where=open_)
    np.copyto(state["alert_dates"], count * (best > 0), where=open_)
    level = np.full(known.shape, np.nan, "f4")
    for row in date.series[::-1]:
        np.copyto(level, state["level"][row], where=state["level_dates"][row] > 0)
    np.copyto(state["before"], np.exp(level), where=fresh)
    hint = np.max([sign * state["drift"] for sign in model.signs], axis=0)
    np.copyto(
        state["score"],
        best + np.tanh(hint) / 100 * ((best == 0) | (best > numbers.confirmed + 0.01)),
        where=open_,
    )
