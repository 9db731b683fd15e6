"""The robust test: from the statistics of the scan to a probability of false alarm.

The variance that one span explains follows a beta law (Pillai's trace). The largest over many
spans has that tail times their effective number, after Siegmund's Sequential Analysis (1985).
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from sarcd_xr.algorithms.series import rules, scan
from sarcd_xr.stats.tails import minus_log10, new_test_share

_EXPLAINED = special.expit(np.linspace(-9, 14, 185))


class Autocorrelation(NamedTuple):
    """What the likeness of successive dates does to the statistics of unchanged ground."""

    #: The factor on the contrast of a span.
    inflation: float = 1.0
    #: The shift of the standard score of serial correlation.
    drift: float = 0.0
    #: The factor for a brief span, which a slow drift hardly lifts.
    brief: float = 1.0


class Law(NamedTuple):
    """Minus log10 of the tail probabilities, at increasing values of the statistics."""

    values: np.ndarray
    step: np.ndarray
    epidemic: np.ndarray
    brief: np.ndarray
    #: The values in units of the residual variance, in place of the total variance.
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
    return Law(total * _EXPLAINED, _log_p(tail, steps), epidemic, brief, contrasts)


def contrast_of(explained: np.ndarray, found: np.ndarray) -> np.ndarray:
    """The variance that a span explains, over what it leaves."""
    total = np.maximum(found[scan.DATES] - found[scan.ORBITS], 1)
    return np.asarray(explained / np.maximum(total - explained, 1e-6 * total))


def screen(
    intensity: np.ndarray,
    orbit: np.ndarray,
    shortest: int,
    pfa: float,
    serial: Autocorrelation,
    dip: int = 0,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pixel's score, that of a brief dip, and the contrast that a break needs.

    They are NaN with too few dates.
    """
    found = scan.scan(intensity, orbit, shortest, dip)
    factors = serial.inflation, serial.inflation, serial.brief
    for row, factor in zip((scan.STEP, scan.EPIDEMIC, scan.BRIEF), factors, strict=True):
        contrast = contrast_of(found[row], found) / factor
        found[row] = (found[scan.DATES] - found[scan.ORBITS]) * contrast / (1 + contrast)
    found[scan.DRIFT] = (found[scan.DRIFT] - serial.drift) / np.sqrt(serial.inflation)
    score, brief, penalty = np.full((3, intensity.shape[2]), np.nan)
    sizes = found[scan.DATES :].astype(np.intp)
    shape = tuple(sizes.max(axis=1) + 1)
    keys = np.ravel_multi_index(tuple(sizes), shape)
    for key in np.unique(keys):
        dates, channels, orbits = map(int, np.unravel_index(key, shape))
        if dates < 2 * shortest or not channels:
            continue
        law, same = null_law(dates, channels, orbits, shortest, dip), keys == key
        step = np.interp(found[scan.STEP, same], law.values, law.step)
        epidemic = np.interp(found[scan.EPIDEMIC, same], law.values, law.epidemic)
        score[same] = np.maximum(step, epidemic)
        brief[same] = np.interp(found[scan.BRIEF, same], law.values, law.brief)
        penalty[same] = serial.inflation * np.interp(-np.log10(pfa), law.step, law.contrasts)
    if rules.BREAKS.drift:
        drift = minus_log10(len(intensity) * special.ndtr(-found[scan.DRIFT].astype(float)))
        score = np.maximum(score, drift)
    # The statistics share pfa equally, by Bonferroni's bound.
    share = np.log10(2 + rules.BREAKS.drift + (dip > 0))
    return score - share, brief - share, penalty
