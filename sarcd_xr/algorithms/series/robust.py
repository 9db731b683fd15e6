"""The robust test: from the statistics of the scan to a probability of false alarm.

The variance that one span explains follows a beta law (Pillai's trace). The largest over many
spans has that tail times their effective number, after Siegmund's Sequential Analysis (1985).
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from sarcd_xr.algorithms.series import scan
from sarcd_xr.stats.tails import minus_log10, new_test_share

#: How ``pfa`` is shared between the three statistics, by Bonferroni's bound.
_STEP_SHARE, _EPIDEMIC_SHARE, _DRIFT_SHARE = 0.65, 0.25, 0.1
_EXPLAINED = special.expit(np.linspace(-9, 14, 185))


class Autocorrelation(NamedTuple):
    """What the likeness of successive dates does to the statistics of unchanged ground."""

    #: The factor on the contrast of a span.
    inflation: float = 1.0
    #: The shift of the standard score of serial correlation.
    drift: float = 0.0


class Law(NamedTuple):
    """Minus log10 of the tail probabilities, at increasing values of the statistics."""

    values: np.ndarray
    step: np.ndarray
    epidemic: np.ndarray
    #: The values in units of the residual variance, in place of the total variance.
    contrasts: np.ndarray


def _new_share(contrast: np.ndarray, decorrelation: np.ndarray) -> np.ndarray:
    """(contrast, test), where each test's correlation with the last is 1 - decorrelation."""
    return new_test_share(np.sqrt(2 * contrast[:, None] * decorrelation))


def _log_p(tail: np.ndarray, tests: np.ndarray) -> np.ndarray:
    chance = np.maximum.accumulate((tail * (1 + tests))[::-1])[::-1]
    return minus_log10(-np.expm1(-chance))


@lru_cache(maxsize=4096)
def null_law(dates: int, channels: int, orbits: int, shortest: int) -> Law:
    """The law of the scan on an unchanged pixel with this much data."""
    total = dates - orbits
    # The beta law with the mean and the variance of the orbits' sum; exact for one orbit.
    size, mean = total / 2 + orbits - 1, min(channels / total, 0.99)
    tail = special.betainc(size * (1 - mean), size * mean, 1 - _EXPLAINED)
    contrasts = max(total - channels, 1) * _EXPLAINED / (1 - _EXPLAINED)
    before = np.arange(shortest, dates - shortest) + 0.5
    steps = _new_share(contrasts, dates / (2 * before * (dates - before))).sum(axis=1)
    length, stride = scan.epidemic_lengths(dates, shortest).T
    shifted = _new_share(contrasts, stride * dates / (length * (dates - length)))
    stretched = _new_share(contrasts, 0.2 * dates / (dates - length))
    epidemics = (shifted * stretched) @ ((dates - 2 * shortest - length) // stride + 1)
    return Law(total * _EXPLAINED, _log_p(tail, steps), _log_p(tail, epidemics), contrasts)


def contrast_of(explained: np.ndarray, found: np.ndarray) -> np.ndarray:
    """The variance that a span explains, over what it leaves."""
    total = np.maximum(found[scan.DATES] - found[scan.ORBITS], 1)
    return np.asarray(explained / np.maximum(total - explained, 1e-6 * total))


def screen(
    intensity: np.ndarray, orbit: np.ndarray, shortest: int, pfa: float, serial: Autocorrelation
) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's score, NaN with too few dates, and the contrast that a further break needs."""
    found = scan.scan(intensity, orbit, shortest)
    if serial.inflation != 1:
        for row in (scan.STEP, scan.EPIDEMIC):
            contrast = contrast_of(found[row], found) / serial.inflation
            found[row] = (found[scan.DATES] - found[scan.ORBITS]) * contrast / (1 + contrast)
    found[scan.DRIFT] = (found[scan.DRIFT] - serial.drift) / np.sqrt(serial.inflation)
    score, penalty = np.full((2, intensity.shape[2]), np.nan)
    sizes = found[scan.DATES :].astype(np.intp)
    shape = tuple(sizes.max(axis=1) + 1)
    keys = np.ravel_multi_index(tuple(sizes), shape)
    for key in np.unique(keys):
        dates, channels, orbits = map(int, np.unravel_index(key, shape))
        if dates < 2 * shortest or not channels:
            continue
        law, same = null_law(dates, channels, orbits, shortest), keys == key
        step = np.interp(found[scan.STEP, same], law.values, law.step)
        epidemic = np.interp(found[scan.EPIDEMIC, same], law.values, law.epidemic)
        score[same] = np.maximum(step + np.log10(_STEP_SHARE), epidemic + np.log10(_EPIDEMIC_SHARE))
        penalty[same] = serial.inflation * np.interp(-np.log10(pfa), law.step, law.contrasts)
    drift = minus_log10(special.ndtr(-found[scan.DRIFT].astype(float)))
    return np.maximum(score, drift + np.log10(_DRIFT_SHARE / len(intensity))), penalty
