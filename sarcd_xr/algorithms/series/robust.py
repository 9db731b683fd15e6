"""The robust test: from the statistics of the scan to a probability of false alarm.

The variance that one span explains follows a beta law (Pillai's trace). The largest over many
spans has that tail times their effective number, after Siegmund's Sequential Analysis (1985).
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from sarcd_xr._jit import kernel
from sarcd_xr.algorithms.series import rules, scan
from sarcd_xr.stats.tails import minus_log10, new_test_share

#: Where the laws are tabulated: at logs of `contrast_of`, and at standard scores of the drift.
_LOG_CONTRASTS, _DRIFTS = np.linspace(-9, 14, 369), np.linspace(-4, 38, 1345)
_EXPLAINED = special.expit(_LOG_CONTRASTS)


class Autocorrelation(NamedTuple):
    """What the likeness of successive dates does to the statistics of unchanged ground."""

    #: The factor on the contrast of a span.
    inflation: float = 1.0
    #: The shift of the standard score of serial correlation.
    drift: float = 0.0
    #: The factor for a brief span, which a slow drift hardly lifts.
    brief: float = 1.0


class Law(NamedTuple):
    """Minus log10 of the tail probabilities, at the `_LOG_CONTRASTS`."""

    step: np.ndarray
    epidemic: np.ndarray
    brief: np.ndarray
    #: What a span explains there, in units of the residual variance.
    contrasts: np.ndarray


def _new_share(contrast: np.ndarray, decorrelation: np.ndarray) -> np.ndarray:
    """(contrast, test), where each test's correlation with the last is 1 - decorrelation."""
    return new_test_share(np.sqrt(2 * contrast[:, None] * decorrelation))


def _log_p(tail: np.ndarray, tests: np.ndarray) -> np.ndarray:
    chance = np.maximum.accumulate((tail * (1 + tests))[::-1])[::-1]
    return minus_log10(-np.expm1(-chance))


@lru_cache(maxsize=4096)
def null_law(dates: int, channels: int, orbits: int, shortest: int, dip: int) -> Law:
    """The law of the scan on an unchanged pixel with this much data."""
    total = dates - orbits
    # The beta law with the mean and the variance of the orbits' sum; exact for one orbit.
    size, mean = total / 2 + orbits - 1, min(channels / total, 0.99)
    tail = special.betainc(size * (1 - mean), size * mean, 1 - _EXPLAINED)
    contrasts = max(total - channels, 1) * _EXPLAINED / (1 - _EXPLAINED)
    before = np.arange(shortest, dates - shortest) + 0.5
    steps = _new_share(contrasts, dates / (2 * before * (dates - before))).sum(axis=1)

    def spans(lengths: np.ndarray, margin: int) -> np.ndarray:
        length, stride = lengths.T
        shifted = _new_share(contrasts, stride * dates / (length * (dates - length)))
        # Successive lengths differ by half, so their correlation is 0.8.
        stretched = _new_share(contrasts, 0.2 * dates / (dates - length))
        return _log_p(tail, (shifted * stretched) @ ((dates - 2 * margin - length) // stride + 1))

    epidemic = spans(scan.epidemic_lengths(dates, shortest), shortest)
    brief = spans(scan.brief_lengths(dates, dip), dip)
    return Law(_log_p(tail, steps), epidemic, brief, contrasts)


def contrast_of(explained: np.ndarray, found: np.ndarray) -> np.ndarray:
    """The variance that a span explains, over what it leaves."""
    total = np.maximum(found[scan.DATES] - found[scan.ORBITS], 1)
    return np.asarray(explained / np.maximum(total - explained, 1e-6 * total))


@kernel
def _read_off(tables: np.ndarray, picks: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    """Interpolate each pixel's row of ``tables`` at its place, which counts the columns."""
    last = tables.shape[1] - 1
    for n in range(out.size):
        place = min(places[n], last) if places[n] > 0 else 0.0
        low, row = min(int(place), last - 1), picks[n]
        out[n] = tables[row, low] + (place - low) * (tables[row, low + 1] - tables[row, low])


def _at(tables: np.ndarray, picks: np.ndarray, values: np.ndarray, grid: np.ndarray) -> np.ndarray:
    places, out = (
        (values - np.float32(grid[0])) / np.float32(grid[1] - grid[0]),
        np.empty(picks.size),
    )
    _read_off(np.ascontiguousarray(tables), picks, places, out)
    return out


@lru_cache(maxsize=8)
def _drift_law(pols: int) -> np.ndarray:
    return minus_log10(pols * special.ndtr(-_DRIFTS))[None]


def screen(
    logs: np.ndarray,
    orbit: np.ndarray,
    shortest: int,
    pfa: float,
    serial: Autocorrelation,
    dip: int = 0,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pixel's score, that of a brief dip, and the contrast that a break needs.

    They are NaN with too few dates.
    """
    found = scan.scan(logs, orbit, shortest, dip)
    sizes = found[scan.DATES :]
    # Pixels with as much data share a law, and neighbours mostly have as much.
    starts = np.flatnonzero(
        np.r_[True, (sizes[:, 1:] != sizes[:, :-1]).any(axis=0)][: len(sizes.T)]
    )
    shape, keys = (orbit.size + 1, *[len(logs) * (orbit.max() + 1) + 1] * 2), sizes[:, starts]
    keys, picks = np.unique(
        np.ravel_multi_index(tuple(keys.astype(int)), shape), return_inverse=True
    )
    picks = picks.repeat(np.diff(starts, append=len(sizes.T)))
    tables, needed = (
        np.full((3, len(keys), _LOG_CONTRASTS.size), np.nan),
        np.full(len(keys), np.nan),
    )
    for n, (dates, channels, orbits) in enumerate(
        np.transpose(np.unravel_index(keys, shape)).tolist()
    ):
        if dates >= 2 * shortest and channels:
            law = null_law(dates, channels, orbits, shortest, dip)
            tables[:, n] = law.step, law.epidemic, law.brief
            needed[n] = serial.inflation * np.interp(-np.log10(pfa), law.step, law.contrasts)
    factors = np.array([[serial.inflation], [serial.inflation], [serial.brief]], np.float32)
    contrasts = np.log(contrast_of(found[: scan.DRIFT], found) / factors + np.float32(1e-9))
    step, epidemic, brief = (
        _at(table, picks, own, _LOG_CONTRASTS) for table, own in zip(tables, contrasts, strict=True)
    )
    score = np.maximum(step, epidemic)
    if rules.BREAKS.drift:
        drift = (found[scan.DRIFT] - np.float32(serial.drift)) / np.float32(serial.inflation**0.5)
        score = np.maximum(score, _at(_drift_law(len(logs)), 0 * picks, drift, _DRIFTS))
    # The statistics share pfa equally, by Bonferroni's bound.
    share = np.log10(2 + rules.BREAKS.drift + (dip > 0))
    return score - share, brief - share, needed[picks]
