"""The screening pass of the robust test, vectorised across pixels.

It works on the fourth root of intensity, in which speckle of any looks is all but symmetric. A
channel is one polarisation of one orbit. Each is centred, clipped, freed of what the orbit's
earlier polarisations explain, and scaled to unit variance. None of that depends on the order of
the dates, so on an unchanged pixel the law of the statistics hardly depends on that of the noise.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sarcd_xr._jit import bare_kernel, formula
from sarcd_xr._jit.lanes import (
    LANES,
    Lanes,
    any_lane,
    exp,
    lane_rows,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    where,
)
from sarcd_xr.algorithms.series import rules
from sarcd_xr.stats.boxes import for_kernels

#: Added to every variance of a natural log, so that a constant series shows nothing.
VARIANCE_FLOOR = 1e-4
#: The rows of the result of `scan`.
STEP, EPIDEMIC, BRIEF, DRIFT, DATES, CHANNELS, ORBITS = range(7)


class _Plan(NamedTuple):
    """What is tried. The running sums of all channels lie in the rows of one array."""

    #: The dates, orbit by orbit, and where each orbit's begin.
    dates: np.ndarray
    orbits: np.ndarray
    #: (span, 2): the `candidate_spans`; where each kind begins; and its fewest dates.
    spans: np.ndarray
    kinds: np.ndarray
    shortest: np.ndarray
    #: (span, channel, 2), but flat: the rows of the sums at a span's ends, and at the last date.
    ends: np.ndarray
    lasts: np.ndarray
    #: (span, channel), but flat: the weight of a squared sum, for a pixel that has every date.
    weights: np.ndarray


@formula
def epidemic_lengths(dates: int, shortest: int) -> np.ndarray:
    """Rows of (length, stride) for epidemic changes. Their number is linear in the dates."""
    rows = np.empty((64, 2), np.int64)
    count, length = 0, shortest
    while length <= dates - 2 * shortest:
        rows[count, 0], rows[count, 1] = length, max(1, length // 4)
        count += 1
        length = max(length + 1, length * 3 // 2)
    return rows[:count]


@bare_kernel
def _centre(
    logs: np.ndarray, pol: int, j: int, dates: np.ndarray, z: np.ndarray, known: np.ndarray
) -> tuple[Lanes, Lanes]:
    """Fill in the relative departures from the mean, 0 for no data. Give their count and spread."""
    total = count = squares = splat(0)
    for n in range(dates.size):
        store(z, (pol, n), load(logs, (pol, dates[n], j)))
    for n in range(dates.size):
        root = exp(load(z, (pol, n)) * 0.25)
        values, weights = where(root == root, root, 0), where(root == root, 1, 0)
        store(z, (pol, n), values)
        store(known, (pol, dates[n]), weights)
        total, count = total + values, count + weights
    inverse = where(count > 0, count / total, 0)
    for n in range(dates.size):
        values = load(z, (pol, n)) * inverse - load(known, (pol, dates[n]))
        store(z, (pol, n), values)
        squares += values * values
    return count, sqrt(squares / maximum(count - 1, 1))


@bare_kernel
def _whiten(
    z: np.ndarray, known: np.ndarray, pol: int, dates: np.ndarray, count: Lanes, limit: Lanes
) -> tuple[Lanes, Lanes]:
    """Clip a channel, and subtract what the earlier ones explain. Give its mean and variance."""
    freedom = maximum(count - 1, 1)
    for other in range(pol):
        slope = splat(0)
        for n in range(dates.size):
            slope += minimum(load(z, (pol, n)), limit) * load(z, (other, n))
        slope /= freedom
        for n in range(dates.size):
            explained = slope * load(z, (other, n)) * load(known, (pol, dates[n]))
            store(z, (pol, n), minimum(load(z, (pol, n)), limit) - explained)
        limit = splat(np.inf)
    total = squares = splat(0)
    for n in range(dates.size):
        values = minimum(load(z, (pol, n)), limit)
        store(z, (pol, n), values)
        total, squares = total + values, squares + values * values
    mean = total / maximum(count, 1)
    return mean, maximum(squares - mean * total, 0) / freedom


@bare_kernel
def _explained(sums: np.ndarray, plan: _Plan, n: int) -> Lanes:
    """What one span explains of one channel, for pixels that have every date."""
    excess = load(sums, plan.ends[2 * n + 1]) - load(sums, plan.ends[2 * n])
    return excess * excess * plan.weights[n]


@bare_kernel
def _best_contrast(
    sums: np.ndarray, counts: np.ndarray, seen: np.ndarray, plan: _Plan, kind: int, is_whole: bool
) -> Lanes:
    """The largest variance that any span of dates explains against the rest, over all channels."""
    best, least, channels = splat(0), plan.shortest[kind], plan.lasts.size
    # The masks tell the compiler that no index is negative.
    spans = range(plan.kinds[kind] & 0xFFFFFF, plan.kinds[kind + 1] & 0xFFFFFF)
    if is_whole and channels == 2:
        for span in spans:
            both = _explained(sums, plan, 2 * span) + _explained(sums, plan, 2 * span + 1)
            best = maximum(both, best)
        return best
    for span in spans:
        total = splat(0)
        for channel in range(channels):
            n = span * channels + channel
            if is_whole:
                total += _explained(sums, plan, n)
                continue
            a, b, whole = plan.ends[2 * n], plan.ends[2 * n + 1], load(counts, plan.lasts[channel])
            inside, excess = load(counts, b) - load(counts, a), load(sums, b) - load(sums, a)
            total += excess * excess * (whole / maximum(inside * (whole - inside), 1))
        if is_whole:
            best = maximum(total, best)
            continue
        low, high = load(seen, plan.spans[span, 0]), load(seen, plan.spans[span, 1])
        fewest = minimum(high - low, load(seen, len(seen) - 1) - high)
        fewest = minimum(fewest, low) if plan.spans[span, 0] else fewest
        best = where(fewest >= least, maximum(total, best), best)
    return best


@bare_kernel
def _scan(
    logs: np.ndarray,
    plan: _Plan,
    clip: float,
    channels: np.ndarray,
    running: np.ndarray,
    drifts: np.ndarray,
    out: np.ndarray,
) -> None:
    pols, length, pixels = logs.shape
    z, known, sums, counts = channels[0], channels[1], running[0], running[1]
    seen = running[2, : length + 1]
    for j in range(0, pixels, LANES):
        used = orbits = values = splat(0)
        row = 0
        for pol in range(pols):
            store(drifts, (0, pol), used)
            store(drifts, (1, pol), used)
        for orbit in range(plan.orbits.size - 1):
            dates, before = plan.dates[plan.orbits[orbit] : plan.orbits[orbit + 1]], used
            for pol in range(pols):
                count, spread = _centre(logs, pol, j, dates, z, known)
                values += count
                mean, variance = _whiten(z, known, pol, dates, count, clip * spread)
                counted = where(count >= pol + 3, 1, 0)
                scale = counted / sqrt(variance + VARIANCE_FLOOR / 4**2)
                total = number = previous = splat(0)
                lagged = load(drifts, (0, pol)) + counted
                for n in range(dates.size):
                    weights = load(known, (pol, dates[n]))
                    white = (load(z, (pol, n)) - mean * weights) * scale
                    store(z, (pol, n), white)
                    total, number, row = total + white, number + weights, row + 1
                    store(sums, row, total)
                    store(counts, row, number)
                    lagged += previous * white
                    previous = where(weights > 0, white, previous)
                store(drifts, (0, pol), lagged)
                store(drifts, (1, pol), load(drifts, (1, pol)) + counted * (count - 2))
                used, row = used + counted, row + 1
            orbits += where(used > before, 1, 0)
        is_whole, number, drift = not any_lane(values < pols * length), splat(length), splat(0)
        for t in range(0 if is_whole else length):
            weights = splat(0)
            for pol in range(pols):
                weights = maximum(load(known, (pol, t)), weights)
            number = load(seen, t) + weights
            store(seen, t + 1, number)
        for pol in range(pols):
            freedom = maximum(load(drifts, (1, pol)), 1)
            drift = maximum(load(drifts, (0, pol)) / sqrt(freedom), drift)
        for kind in range(DRIFT):
            store(out, (kind, j), _best_contrast(sums, counts, seen, plan, kind, is_whole))
        store(out, (DRIFT, j), drift)
        store(out, (DATES, j), number)
        store(out, (CHANNELS, j), used)
        store(out, (ORBITS, j), orbits)


def brief_lengths(dates: int, dip: int) -> np.ndarray:
    """The `epidemic_lengths` of a dip that lasts at least ``dip`` dates. With 0 there are none."""
    rows = epidemic_lengths(dates, dip or dates)
    return np.asarray(rows[rows[:, 0] <= rules.BREAKS.longest_dip])


def _spans(dates: int, shortest: int, lengths: np.ndarray) -> np.ndarray:
    spans = [np.empty((0, 2), np.int64)]
    for length, stride in lengths:
        starts = np.arange(shortest, dates - shortest - length + 1, stride)
        spans.append(np.column_stack([starts, starts + length]))
    return np.vstack(spans)


def candidate_spans(dates: int, shortest: int, dip: int) -> tuple[np.ndarray, ...]:
    """The (start, stop) of every step, epidemic change and brief one that is tried."""
    stops = np.arange(shortest, dates - shortest + 1)
    epidemics = _spans(dates, shortest, epidemic_lengths(dates, shortest))
    return (
        np.column_stack([0 * stops, stops]),
        epidemics,
        _spans(dates, dip, brief_lengths(dates, dip)),
    )


@lru_cache(maxsize=16)
def _plan(orbit: tuple[int, ...], pols: int, shortest: int, dip: int) -> _Plan:
    own = np.equal(orbit, np.arange(max(orbit) + 1)[:, None])
    member = np.column_stack([np.ones(len(own), bool), own]).repeat(pols, axis=0)
    # Where each channel's running sum up to each date is kept.
    rows = member.cumsum().reshape(member.shape) - 1
    spans = np.vstack(kinds := candidate_spans(len(orbit), shortest, dip))
    ends = rows[:, spans].swapaxes(0, 1)
    inside, whole = np.diff(ends)[..., 0].astype("f4"), np.ptp(rows, axis=1).astype("f4")
    return _Plan(
        dates=np.argsort(orbit, kind="stable").astype(np.uintp),
        orbits=np.cumsum([0, *own.sum(axis=1)]),
        spans=np.ascontiguousarray(spans),
        kinds=np.cumsum([0, *map(len, kinds)]),
        shortest=np.array([shortest, shortest, dip]),
        ends=ends.ravel(),
        lasts=rows[:, -1].copy(),
        weights=(whole / np.maximum(inside * (whole - inside), 1)).ravel(),
    )


def scan(logs: np.ndarray, orbit: np.ndarray, shortest: int, dip: int = 0) -> np.ndarray:
    """Statistics (7, pixel) of the logs of intensities (polarisation, time, pixel).

    ``STEP`` and ``EPIDEMIC`` are the most variance explained by a break, and by a departure and its
    return. ``BRIEF`` is the latter for the `brief_lengths`.
    ``DRIFT`` is the polarisations' largest standard score of the correlation of successive
    dates, which many breaks raise even when they mask each other. The other rows count the data.
    """
    pols, dates, pixels = logs.shape
    plan = _plan(tuple(orbit.tolist()), pols, shortest, dip)
    room = lane_rows(2, pols, dates), lane_rows(3, plan.lasts[-1] + 1), lane_rows(2, pols)
    out = np.empty((ORBITS + 1, pixels), np.float32)
    _scan(for_kernels(logs), plan, float(rules.BREAKS.clip), *room, out)
    return out
