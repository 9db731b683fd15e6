"""The test of one known date, after which a single image is enough.

It compares the means before and after, within each orbit, for each polarisation and for their
mean. The scene tells how much that difference varies on unchanged ground, and a pixel's own dates
tell whether it is more restless than most.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from sarcd_xr.algorithms.series import rules
from sarcd_xr.stats import DB_PER_LOG
from sarcd_xr.stats.boxes import known_mean
from sarcd_xr.stats.gamma import glr
from sarcd_xr.stats.robust import mad_std
from sarcd_xr.stats.shrinkage import moderated_variance
from sarcd_xr.stats.tails import minus_log10


class Spread(NamedTuple):
    """Of unchanged ground, for each series: the variance of the difference, and between dates."""

    across: tuple[float, ...]
    within: tuple[float, ...]


def _sums(intensity: np.ndarray, orbit: np.ndarray, at: int) -> np.ndarray:
    """(4, series, pixel): the weighted difference, its weight, the squares left, their number."""
    out = np.zeros((4, len(intensity) + (len(intensity) > 1), intensity.shape[2]))
    for group in range(orbit.max() + 1):
        dates = np.flatnonzero(orbit == group)
        # In the fourth root, speckle of any looks is all but symmetric.
        roots, split = np.sqrt(np.sqrt(intensity[:, dates])), np.searchsorted(dates, at)
        roots /= known_mean(roots.swapaxes(0, 1))[:, None]
        roots = np.concatenate([roots, roots.mean(axis=0)[None]]) if len(roots) > 1 else roots
        means, counts = [], []
        for part in (roots[:, :split], roots[:, split:]):
            counts.append(np.isfinite(part).sum(axis=1))
            means.append(np.nansum(part, axis=1) / np.maximum(counts[-1], 1))
            out[2] += np.nansum((part - means[-1][:, None]) ** 2, axis=1)
            out[3] += np.maximum(counts[-1] - 1, 0)
        weight = counts[0] * counts[1] / np.maximum(counts[0] + counts[1], 1)
        out[0] += weight * (means[1] - means[0])
        out[1] += weight
    return out


def fit_spread(intensity: np.ndarray, orbit: np.ndarray, at: int) -> Spread:
    """From a sample (polarisation, time, pixel)."""
    across, within = [], []
    for difference, weight, squares, freedom in _sums(intensity, orbit, at).swapaxes(0, 1):
        scores = difference[weight > 0] / np.sqrt(weight[weight > 0])
        across.append(max(float(mad_std(scores, rules.BREAKS.quiet)) ** 2, 1e-6))
        known = (weight > 0) & (freedom > 0)
        typical = squares[known] / special.chdtri(freedom[known], 0.5)
        within.append(max(float(np.median(typical)), 1e-6) if typical.size else across[-1])
    return Spread(tuple(across), tuple(within))


def screen(intensity: np.ndarray, orbit: np.ndarray, at: int, spread: Spread) -> np.ndarray:
    """Minus log10 of each pixel's p-value; NaN where no orbit has data on both sides."""
    difference, weight, squares, freedom = _sums(intensity, orbit, at)
    across, within = (np.reshape(values, (-1, 1)) for values in spread)
    overdispersion = moderated_variance(squares / within, freedom, 1, rules.BREAKS.prior_dates)
    t = np.abs(difference) / np.sqrt(np.where(weight > 0, weight, np.nan) * across * overdispersion)
    # Bonferroni's bound over the series and the two signs.
    return minus_log10(
        2 * len(t) * np.fmin.reduce(special.stdtr(rules.BREAKS.prior_dates + freedom, -t))
    )


def smallest_step(spread: Spread, orbit: np.ndarray, at: int, pfa: float) -> float:
    """The step in dB that `screen` finds half of the time, on usual ground with every date."""
    early, late = (np.bincount(part, minlength=orbit.max() + 1) for part in np.split(orbit, [at]))
    weight = (early * late / np.maximum(early + late, 1)).sum()
    freedom = rules.BREAKS.prior_dates + np.maximum([early - 1, late - 1], 0).sum()
    t = -special.stdtrit(freedom, pfa / (2 * len(spread.across)))
    # The test is on fourth roots, over their mean.
    half = min(t * np.sqrt(min(spread.across) / weight) / 2, 0.99)
    return float(4 * DB_PER_LOG * np.log((1 + half) / (1 - half)))


def gamma_screen(intensity: np.ndarray, orbit: np.ndarray, at: int, looks: float) -> np.ndarray:
    """The same by the GLR of pure speckle, with Bartlett's correction."""
    statistic, freedom = np.zeros((2, intensity.shape[2]))
    for group in range(orbit.max() + 1):
        parts = [
            intensity[:, (orbit == group) & (side == (np.arange(len(orbit)) >= at))]
            for side in (False, True)
        ]
        (a, b), (m, n) = (
            [f(part).sum(axis=1) for part in parts] for f in (np.nan_to_num, np.isfinite)
        )
        both = (m > 0) & (n > 0)
        a, b, m, n = (np.where(both, values, 1.0) for values in (a, b, m, n))
        bartlett = 1 + (1 / m + 1 / n - 1 / (m + n)) / (6 * looks)
        statistic += (2 * looks * glr(m, a / m, n, b / n) / bartlett).sum(axis=0)
        freedom += both.sum(axis=0)
    chance = special.chdtrc(np.where(freedom > 0, freedom, np.nan), np.maximum(statistic, 0))
    return minus_log10(chance)
