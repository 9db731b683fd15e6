"""Predict the local statistics of the second image from the first, through their copula.

The copula of unchanged ground gives the law of a pixel in the second image, given its rank in the
first. In each window, a symmetric Kullback-Leibler divergence compares that law with what was seen.

Departures: the text of [1]_ was not at hand, so its details could not be checked. As far as we know
it fits a parametric copula, simulates by quantile regression, and expands the divergence in four
cumulants. Ours is the empirical copula on 32 levels, with exact conditional moments and two
cumulants of the normal scores. Bands are averaged. With no training area it learns on the whole
sample, and then again without what it flags. The cut, by k-means, is ours.

References
----------
.. [1] G. Mercier, G. Moser and S. B. Serpico, "Conditional copulas for change detection in
   heterogeneous remote sensing images", IEEE Transactions on Geoscience and Remote Sensing 46(5),
   2008.
"""

import numpy as np
from scipy import special

from sarcd_xr.algorithms.baselines.clusters import two_means_cut
from sarcd_xr.algorithms.baselines.similarity import level_edges, levels
from sarcd_xr.detectors.baseline.table import Fitted, Found, Settings
from sarcd_xr.errors import InputError
from sarcd_xr.stats.windows import window_mean

_BINS, _ROUNDS = 32, 3
_NORMAL = special.ndtri((np.arange(_BINS) + 0.5) / _BINS)
#: The variance of a flat window, which would otherwise be infinitely far from any prediction.
_LEAST_VARIANCE = 0.05


def _moments(pairs: np.ndarray) -> np.ndarray:
    """From (2, n) levels: for each of the first image's, the second's mean score and square."""
    joint = np.bincount(pairs[0] * _BINS + pairs[1], minlength=_BINS**2).reshape(_BINS, _BINS)
    # One imagined pixel per level leaves a level that was never seen independent of the other.
    table = joint + 1 / _BINS
    return np.asarray(table / table.sum(axis=1, keepdims=True) @ np.c_[_NORMAL, _NORMAL**2])


def _distance(ranks: np.ndarray, moments: np.ndarray, side: int) -> np.ndarray:
    """The root of the divergence, which grows in step with a shift of the mean."""

    def cumulants(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, square = window_mean(np.where(ranks[0] < 0, np.nan, [first, second]), side)
        return mean, np.maximum(square - mean**2, 0) + _LEAST_VARIANCE

    given, other = ranks
    expected, u = cumulants(moments[given, 0], moments[given, 1])
    seen, v = cumulants(_NORMAL[other], _NORMAL[other] ** 2)
    divergence = ((u - v) ** 2 + (expected - seen) ** 2 * (u + v)) / (2 * u * v)
    return np.where(given < 0, np.nan, np.sqrt(divergence))


def fit(sample: list[np.ndarray], settings: Settings) -> Fitted:
    pixels = np.hstack([window.reshape(len(window), -1) for window in sample])
    edges = [level_edges(values, _BINS) for values in pixels[:2]]
    ranks = [np.stack(list(map(levels, window[:2], edges))) for window in sample]
    pairs, trained = np.hstack([window.reshape(2, -1) for window in ranks]), len(pixels) > 2
    steady = (pairs[0] >= 0) & (pixels[2] > 0 if trained else True)
    if not steady.any():
        raise InputError("unchanged= marks no pixel with data. Mark some, or leave it out.")
    for _ in range(1 if trained else _ROUNDS):
        moments = _moments(pairs[:, steady])
        distances = np.hstack([_distance(r, moments, settings.window).ravel() for r in ranks])
        cut = two_means_cut(distances)
        steady = distances <= cut
    return {"edges": edges, "moments": moments, "cut": cut}


def apply(fitted: Fitted, settings: Settings, images: np.ndarray) -> Found:
    ranks = np.stack(list(map(levels, images, fitted["edges"])))
    return Found(_distance(ranks, np.array(fitted["moments"]), settings.window) - fitted["cut"])
