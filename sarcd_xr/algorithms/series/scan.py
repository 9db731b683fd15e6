"""The screening pass of the robust test, vectorised across pixels.

A channel is one polarisation of one orbit. Each is centred, clipped, freed of what the orbit's
earlier polarisations explain, and scaled to unit variance. None of that depends on the order of
the dates, so on an unchanged pixel the law of the statistics hardly depends on that of the noise.
"""

import numpy as np

from sarcd_xr.algorithms.jit import kernel, vector_kernel

#: Values are clipped at this many standard deviations, so that no single date carries a test.
CLIP = 2.75
#: Added to every variance of a natural log, so that a constant series shows nothing.
VARIANCE_FLOOR = 1e-4
#: The rows of the result of `scan`.
STEP, PULSE, DRIFT, DATES, CHANNELS, ORBITS = range(6)
_BLOCK = 256
_ZERO, _ONE = np.float32(0), np.float32(1)


@kernel
def pulse_lengths(dates: int, shortest: int) -> np.ndarray:
    """Rows of (length, stride) for pulses. Their number grows only in step with the dates."""
    rows = np.empty((64, 2), np.int64)
    count, length = 0, shortest
    while length <= dates - 2 * shortest:
        rows[count, 0], rows[count, 1] = length, max(1, length // 4)
        count += 1
        length = max(length + 1, length * 3 // 2)
    return rows[:count]


@vector_kernel
def _load(
    logs: np.ndarray, start: int, dates: np.ndarray, z: np.ndarray, known: np.ndarray
) -> None:
    """Copy a block of pixels, with zeros in ``z`` and ``known`` for no data."""
    for t in dates:
        source, values, weights = logs[t, start : start + z.shape[1]], z[t], known[t]
        for j in range(values.size):
            value = source[j]
            values[j] = value if value == value else _ZERO
            weights[j] = _ONE if value == value else _ZERO


@vector_kernel
def _products(a: np.ndarray, b: np.ndarray, dates: np.ndarray) -> np.ndarray:
    total = np.zeros(a.shape[1], np.float32)
    for t in dates:
        for j in range(total.size):
            total[j] += a[t, j] * b[t, j]
    return total


@vector_kernel
def _centre(z: np.ndarray, known: np.ndarray, dates: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Remove each pixel's mean, and return its standard deviation."""
    mean = _products(z, known, dates) / np.maximum(count, _ONE)
    squares = np.zeros_like(mean)
    for t in dates:
        for j in range(mean.size):
            value = z[t, j] - mean[j] * known[t, j]
            z[t, j] = value
            squares[j] += value * value
    return np.sqrt(squares / np.maximum(count - _ONE, _ONE) + np.float32(VARIANCE_FLOOR))


@vector_kernel
def _standardize(z: np.ndarray, known: np.ndarray, pol: int, dates: np.ndarray) -> np.ndarray:
    """Make one channel white in place. Return its number of dates, 0 if they are too few."""
    own, seen = z[pol], known[pol]
    count = _products(seen, seen, dates)
    limit = np.float32(CLIP) * _centre(own, seen, dates, count)
    for t in dates:
        for j in range(count.size):
            own[t, j] = min(max(own[t, j], -limit[j]), limit[j])
    for other in z[:pol]:
        slope = _products(own, other, dates) / np.maximum(count - _ONE, _ONE)
        for t in dates:
            for j in range(count.size):
                own[t, j] -= slope[j] * other[t, j] * seen[t, j]
    scale = (count >= pol + 3) / _centre(own, seen, dates, count)
    for t in dates:
        for j in range(count.size):
            own[t, j] *= scale[j]
    return count * (count >= pol + 3)


@vector_kernel
def _accumulate(
    z: np.ndarray, known: np.ndarray, dates: np.ndarray, sums: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Fill the running sums of one channel. Return the sum of products of successive values."""
    previous, lagged = np.zeros(z.shape[1], np.float32), np.zeros(z.shape[1], np.float32)
    sums[0], counts[0] = 0, 0
    for i, t in enumerate(dates):
        _add(sums[i], z[t], sums[i + 1])
        _add(counts[i], known[t], counts[i + 1])
        for j in range(lagged.size):
            lagged[j] += previous[j] * z[t, j]
            previous[j] = z[t, j] + previous[j] * (_ONE - known[t, j])
    return lagged


@vector_kernel
def _add(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    for j in range(out.size):
        out[j] = a[j] + b[j]


@vector_kernel
def _count_dates(known: np.ndarray, seen: np.ndarray) -> None:
    """Fill the running count of dates with data in any polarisation."""
    seen[0] = 0
    for t in range(known.shape[1]):
        _add(seen[t], known[0, t], seen[t + 1])
        for pol in range(1, len(known)):
            for j in range(seen.shape[1]):
                seen[t + 1, j] = max(seen[t + 1, j], seen[t, j] + known[pol, t, j])


@vector_kernel
def _best_contrast(
    sums: np.ndarray,
    counts: np.ndarray,
    rows: np.ndarray,
    seen: np.ndarray,
    spans: np.ndarray,
    shortest: int,
) -> np.ndarray:
    """The largest variance that any span of dates explains against the rest, over all channels."""
    width, end = sums.shape[1], len(seen) - 1
    best, total = np.zeros(width, np.float32), np.zeros(width, np.float32)
    least = np.float32(shortest)
    for span in range(len(spans)):
        start, stop = spans[span, 0], spans[span, 1]
        for channel in range(len(rows)):
            a, b, last = rows[channel, start], rows[channel, stop], rows[channel, end]
            for j in range(width if a < b else 0):
                inside, whole = counts[b, j] - counts[a, j], counts[last, j]
                excess = sums[b, j] - sums[a, j]
                total[j] += excess * excess * whole / max(inside * (whole - inside), _ONE)
        lead = least if start else _ZERO
        for j in range(width):
            sides = min(seen[stop, j] - seen[start, j], seen[end, j] - seen[stop, j])
            allowed = (sides >= least) & (seen[start, j] >= lead)
            best[j] = max(best[j], total[j] if allowed else _ZERO)
            total[j] = _ZERO
    return best


@kernel
def _scan(
    logs: np.ndarray,
    orbit: np.ndarray,
    rows: np.ndarray,
    steps: np.ndarray,
    pulses: np.ndarray,
    shortest: int,
) -> np.ndarray:
    pols, length, pixels = logs.shape
    out = np.zeros((6, pixels), np.float32)
    work = np.empty((5, (rows.max() + 1) * min(_BLOCK, pixels)), np.float32)
    for start in range(0, pixels, _BLOCK):
        width = min(_BLOCK, pixels - start)
        z = work[0, : pols * length * width].reshape(pols, length, width)
        known = work[1, : z.size].reshape(z.shape)
        sums = work[2, : (rows.max() + 1) * width].reshape(-1, width)
        counts = work[3, : sums.size].reshape(sums.shape)
        seen = work[4, : (length + 1) * width].reshape(-1, width)
        block = out[:, start : start + width]
        freedom = np.zeros(width, np.float32)
        for group in range(orbit.max() + 1):
            dates = np.flatnonzero(orbit == group)
            used = np.zeros(width, np.bool_)
            for pol in range(pols):
                _load(logs[pol], start, dates, z[pol], known[pol])
                count = _standardize(z, known, pol, dates)
                first = rows[group * pols + pol, 0]
                block[DRIFT] += _accumulate(z[pol], known[pol], dates, sums[first:], counts[first:])
                block[CHANNELS] += count > 0
                freedom += np.maximum(count - 2, 0)
                used |= count > 0
            block[ORBITS] += used
        _count_dates(known, seen)
        block[DATES] = seen[length]
        block[DRIFT] = (block[DRIFT] + block[CHANNELS]) / np.sqrt(np.maximum(freedom, 1))
        block[STEP] = _best_contrast(sums, counts, rows, seen, steps, shortest)
        block[PULSE] = _best_contrast(sums, counts, rows, seen, pulses, shortest)
    return out


def candidate_spans(dates: int, shortest: int) -> tuple[np.ndarray, np.ndarray]:
    """The (start, stop) of every step and of every pulse that is tried."""
    stops = np.arange(shortest, dates - shortest + 1)
    pulses = [np.empty((0, 2), np.int64)]
    for length, stride in pulse_lengths(dates, shortest):
        starts = np.arange(shortest, dates - shortest - length + 1, stride)
        pulses.append(np.column_stack([starts, starts + length]))
    return np.column_stack([0 * stops, stops]), np.vstack(pulses)


def scan(logs: np.ndarray, orbit: np.ndarray, shortest: int) -> np.ndarray:
    """Statistics (6, pixel) of float32 log intensities (polarisation, time, pixel).

    ``STEP`` and ``PULSE`` are the most variance explained by one break, and by a departure and its
    return. ``DRIFT`` is the standard score of the correlation of successive dates, which many
    breaks raise even when they mask each other. The other rows count what had data.
    """
    pols, dates, _ = logs.shape
    member = np.repeat(orbit == np.arange(orbit.max() + 1)[:, None], pols, axis=0)
    # Where each channel's running sum up to each date is kept.
    rows = np.column_stack([np.ones(len(member), bool), member]).cumsum().reshape(-1, dates + 1) - 1
    return _scan(logs, orbit, rows, *candidate_spans(dates, shortest), shortest)
