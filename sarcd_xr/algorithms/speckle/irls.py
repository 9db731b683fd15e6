"""Algorithm 1 of Bultingaire et al., for their eq. 3: IRLS inside Brent's root search.

This is the reference for `sarcd_xr.algorithms.speckle.localize`. Its result is only approximately
sparse, so the paper calls a pixel changed when ``|r1* - r2*|`` exceeds 0.05.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from sarcd_xr.algorithms.speckle.localize import screen

_MAX_REWEIGHTINGS = 2000
#: IRLS stops once no pixel moves by more than this many standard deviations.
_TOLERANCE = 1e-6


def localize(difference: ArrayLike, covariance: ArrayLike, tau: ArrayLike) -> np.ndarray:
    """Return ``r1* - r2*`` for a batch of patches, with the arguments of the fast solver."""
    difference, covariance, tau, outside = screen(difference, covariance, tau)
    out = np.zeros(difference.shape)
    for patch in outside:
        valid = np.isfinite(difference[patch])
        values = difference[patch, valid]
        # The result depends only on r1 - r2 and S1 + S2, so any split will do.
        half = covariance[patch][np.ix_(valid, valid)].astype(np.float64) / 2
        first, second = solve(values, np.zeros_like(values), half, half, tau[patch])
        out[patch, valid] = first - second
    return out


def solve(
    r1: np.ndarray, r2: np.ndarray, s1: np.ndarray, s2: np.ndarray, tau: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``r1*`` and ``r2*`` for two log-reflectivity patches and their covariances."""
    if tau == 0:
        return r1.copy(), r2.copy()

    def excess(pull: np.ndarray) -> float:
        # The estimates move by -S1 pull and S2 pull; these are their squared Mahalanobis norms.
        return float(pull @ s1 @ pull + pull @ s2 @ pull) / 2 - tau

    difference, covariance = r1 - r2, s1 + s2
    merge = np.linalg.solve(covariance, difference)
    with np.errstate(over="ignore", invalid="ignore"):
        inside = excess(merge) <= 0
    if inside:
        return r1 - s1 @ merge, r1 - s1 @ merge

    def delta(alpha: float) -> float:
        return excess(_irls(alpha, difference, covariance))

    alpha_max = np.sqrt(2 * tau / covariance.diagonal().sum())
    # Within rounding of the ellipsoid no alpha makes delta positive, hence the bounded search.
    for _ in range(64):
        if delta(alpha_max) > 0:
            alpha = brentq(delta, 0.0, alpha_max, xtol=1e-8 * alpha_max)
            break
        alpha = alpha_max = 4 * alpha_max
    pull = _irls(alpha, difference, covariance)
    return r1 - s1 @ pull, r2 + s2 @ pull


def _irls(alpha: float, difference: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Minimise the first line of problem 3; the minimiser is ``r1 - S1 pull, r2 + S2 pull``.

    Each step replaces ``|x|`` by ``x**2 / (2 |x_previous|)``. Its normal equations are written
    with the inverse weights, which stay finite as pixels reach zero.
    """
    pull = np.zeros_like(difference)
    if alpha == 0:
        return pull
    deviation = np.sqrt(covariance.diagonal())
    # A pixel that started at zero would stay there.
    size = np.abs(difference) + deviation
    for _ in range(_MAX_REWEIGHTINGS):
        inverse_weight = 2 * size / alpha
        pull = np.linalg.solve(covariance + np.diag(inverse_weight), difference)
        previous, size = size, np.abs(inverse_weight * pull)
        if (np.abs(size - previous) <= _TOLERANCE * (deviation + 1e-6 * size)).all():
            break
        size = np.maximum(size, 1e-3 * _TOLERANCE * deviation)
    return pull
