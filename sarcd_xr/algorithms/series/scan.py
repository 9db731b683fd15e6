"""The screening pass of the robust test, vectorised across pixels.

It works on the fourth root of intensity, in which speckle of any looks is all but symmetric. A
channel is one polarisation of one orbit. Each is centred, clipped, freed of what the orbit's
earlier polarisations explain, and scaled to unit variance. None of that depends on the order of
the dates, so on an unchanged pixel the law of the statistics hardly depends on that of the noise.
"""

from typing import Any

import numpy as np

from sarcd_xr._jit import kernel, vector_kernel
from sarcd_xr.algorithms.series import rules

#: Added to every variance of a natural log, so that a constant series shows nothing.
VARIANCE_FLOOR = 1e-4
#: The rows of the result of `scan`.
STEP, EPIDEMIC, BRIEF, DRIFT, DATES, CHANNELS, ORBITS, _LAST_ORBIT = range(8)
_BLOCK = 256
_ZERO, _ONE = np.float32(0), np.float32(1)


@kernel
def epidemic_lengths(dates: int, shortest: int) -> np.ndarray:
    """Rows of (length, stride) for epidemic changes. Their number is linear in the dates."""
    rows = np.empty((64, 2), np.int64)
    count, length = 0, shortest
    while length <= dates - 2 * shortest:
        rows[count, 0], rows[count, 1] = length, max(1, length // 4)
        count += 1
        length = max(length + 1, length * 3 // 2)
    return rows[:count]


@vector_kernel
def _load(
    intensity: np.ndarray, start: int, dates: np.ndarray, z: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """Fill in a block's relative departures from its means, 0 for no data. Count the data."""
    total, count = np.zeros(z.shape[1], np.float32), np.zeros(z.shape[1], np.float32)
    for t in dates:
        source, values, weights = intensity[t][start:], z[t], known[t]
        for j in range(values.size):
            value = np.sqrt(np.sqrt(source[j]))
            values[j] = value if value == value else _ZERO
            weights[j] = _ONE if value == value else _ZERO
        for j in range(values.size):
            total[j] += values[j]
            count[j] += weights[j]
    for j in range(total.size):
        total[j] = count[j] / total[j] if count[j] else _ZERO
    for t in dates:
        values, weights = z[t], known[t]
        for j in range(values.size):
            values[j] = values[j] * total[j] - weights[j]
    return count


@vector_kernel
def _covariance(a: np.ndarray, b: np.ndarray, dates: np.ndarray, count: np.ndarray) -> np.ndarray:
    total = np.zeros(a.shape[1], np.float32)
    for t in dates:
        left, right = a[t], b[t]
        for j in range(total.size):
            total[j] += left[j] * right[j]
    for j in range(total.size):
        total[j] /= max(count[j] - _ONE, _ONE)
    return total


@vector_kernel
def _clip(z: np.ndarray, dates: np.ndarray, count: np.ndarray, clip: float) -> None:
    limit = _covariance(z, z, dates, count)
    for j in range(limit.size):
        limit[j] = clip * np.sqrt(limit[j])
    for t in dates:
        values = z[t]
        for j in range(limit.size):
            value, bound = values[j], limit[j]
            values[j] = value if value < bound else bound


@vector_kernel
def _subtract(
    z: np.ndarray, slope: np.ndarray, other: np.ndarray, known: np.ndarray, dates: np.ndarray
) -> None:
    for t in dates:
        values, others, weights = z[t], other[t], known[t]
        for j in range(slope.size):
            values[j] -= slope[j] * others[j] * weights[j]


@vector_kernel
def _standardize(
    z: np.ndarray, known: np.ndarray, pol: int, dates: np.ndarray, count: np.ndarray, clip: float
) -> None:
    """Make one channel white in place. With too few dates it becomes 0, and so does its count."""
    own, seen = z[pol], known[pol]
    _clip(own, dates, count, clip)
    for other in range(pol):
        _subtract(own, _covariance(own, z[other], dates, count), z[other], seen, dates)
    mean = _covariance(own, seen, dates, count)
    scale = _covariance(own, own, dates, count)
    for j in range(count.size):
        mean[j] *= (count[j] - _ONE) / max(count[j], _ONE)
        variance = scale[j] - mean[j] ** 2 * count[j] / max(count[j] - _ONE, _ONE)
        count[j] *= count[j] >= pol + 3
        scale[j] = (count[j] > 0) / np.sqrt(max(variance, 0) + VARIANCE_FLOOR / 4**2)
    for t in dates:
        values, weights = own[t], seen[t]
        for j in range(count.size):
            values[j] = (values[j] - mean[j] * weights[j]) * scale[j]


@vector_kernel
def _accumulate(z: np.ndarray, dates: np.ndarray, sums: np.ndarray, first: int) -> None:
    """Fill the rows of ``sums`` from ``first`` on with running sums."""
    total = np.zeros(z.shape[1], np.float32)
    for i in range(dates.size + 1):
        values, out = z[dates[min(i, dates.size - 1)]], sums[first + i]
        for j in range(total.size):
            out[j] = total[j]
            total[j] += values[j]


@vector_kernel
def _add_lagged(z: np.ndarray, known: np.ndarray, dates: np.ndarray, out: np.ndarray) -> None:
    """Add the products of each value with the last one before it."""
    previous = np.zeros(z.shape[1], np.float32)
    for t in dates:
        values, weights = z[t], known[t]
        for j in range(previous.size):
            out[j] += previous[j] * values[j]
            previous[j] = values[j] + previous[j] * (_ONE - weights[j])


@vector_kernel
def _merge_known(known: np.ndarray) -> None:
    """Mark in the first polarisation the dates that have data in any."""
    merged = known[0].reshape(-1)
    for pol in range(1, len(known)):
        other = known[pol].reshape(-1)
        for j in range(merged.size):
            merged[j] += other[j] * (_ONE - merged[j])


@vector_kernel
def _best_contrast(
    sums: np.ndarray,
    counts: np.ndarray,
    rows: np.ndarray,
    seen: np.ndarray,
    spans: np.ndarray,
    shortest: int,
    best: np.ndarray,
) -> None:
    """The largest variance that any span of dates explains against the rest, over all channels."""
    end, least = len(seen) - 1, np.float32(shortest)
    total = np.zeros(best.size, np.float32)
    for span in range(len(spans)):
        start, stop = spans[span, 0], spans[span, 1]
        for channel in range(len(rows)):
            a, b = rows[channel, start], rows[channel, stop]
            low, high, whole = counts[a], counts[b], counts[rows[channel, end]]
            left, right = sums[a], sums[b]
            for j in range(total.size):
                inside, excess = high[j] - low[j], right[j] - left[j]
                pairs = inside * (whole[j] - inside)
                total[j] += excess * excess * whole[j] / (pairs if pairs > _ONE else _ONE)
        lead = least if start else _ZERO
        low, high, whole = seen[start], seen[stop], seen[end]
        for j in range(total.size):
            allowed = (low[j] >= lead) & (high[j] - low[j] >= least) & (whole[j] - high[j] >= least)
            value, old = total[j], best[j]
            best[j] = value if allowed & (value > old) else old
            total[j] = _ZERO


@kernel
def _scan_block(
    intensity: np.ndarray,
    start: int,
    orbit: np.ndarray,
    rows: np.ndarray,
    spans: tuple[np.ndarray, np.ndarray, np.ndarray],
    shortest: tuple[int, int, int],
    clip: float,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    (pols, length, _), width = intensity.shape, out.shape[1]
    z = work[0][: pols * length * width].reshape(pols, length, width)
    known = work[1][: z.size].reshape(pols, length, width)
    sums = work[2][: (rows[-1, -1] + 1) * width].reshape(-1, width)
    counts = work[3][: sums.size].reshape(-1, width)
    lagged, freedom = np.zeros((pols, width), np.float32), np.zeros((pols, width))
    for group in range(len(rows) // pols):
        dates = np.flatnonzero(orbit == group)
        for pol in range(pols):
            count = _load(intensity[pol], start, dates, z[pol], known[pol])
            _standardize(z, known, pol, dates, count, clip)
            _accumulate(z[pol], dates, sums, rows[group * pols + pol, 0])
            _accumulate(known[pol], dates, counts, rows[group * pols + pol, 0])
            _add_lagged(z[pol], known[pol], dates, lagged[pol])
            for j in range(width):
                lagged[pol, j] += count[j] > 0
                freedom[pol, j] += max(count[j] - 2, 0)
                out[CHANNELS, j] += count[j] > 0
                out[ORBITS, j] += count[j] > 0 and not out[_LAST_ORBIT, j] > group
                out[_LAST_ORBIT, j] = group + 1 if count[j] else out[_LAST_ORBIT, j]
    seen = work[4][: (length + 1) * width].reshape(-1, width)
    _merge_known(known)
    _accumulate(known[0], np.arange(length), seen, 0)
    for j in range(width):
        out[DATES, j] = seen[length, j]
        for pol in range(pols):
            out[DRIFT, j] = max(out[DRIFT, j], lagged[pol, j] / np.sqrt(max(freedom[pol, j], 1)))
    for row in (STEP, EPIDEMIC, BRIEF):
        _best_contrast(sums, counts, rows, seen, spans[row], shortest[row], out[row])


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


def scan(intensity: np.ndarray, orbit: np.ndarray, shortest: int, dip: int = 0) -> np.ndarray:
    """Statistics (7, pixel) of float32 intensities (polarisation, time, pixel).

    ``STEP`` and ``EPIDEMIC`` are the most variance explained by a break, and by a departure and its
    return. ``BRIEF`` is the latter for the `brief_lengths`.
    ``DRIFT`` is the polarisations' largest standard score of the correlation of successive
    dates, which many breaks raise even when they mask each other. The other rows count the data.
    """
    pols, dates, pixels = intensity.shape
    member = np.repeat(orbit == np.arange(orbit.max() + 1)[:, None], pols, axis=0)
    # Where each channel's running sum up to each date is kept.
    rows = np.column_stack([np.ones(len(member), bool), member]).cumsum().reshape(-1, dates + 1) - 1
    spans: Any = candidate_spans(dates, shortest, dip)
    work = np.empty((5, (rows.max() + 1) * min(_BLOCK, pixels)), np.float32)
    blocks, least, clip = [], (shortest, shortest, dip), float(rules.BREAKS.clip)
    for start in range(0, pixels, _BLOCK):
        blocks.append(np.zeros((_LAST_ORBIT + 1, min(_BLOCK, pixels - start)), np.float32))
        _scan_block(intensity, start, orbit, rows, spans, least, clip, work, blocks[-1])
    return np.hstack(blocks)[:_LAST_ORBIT]
