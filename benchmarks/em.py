"""The windowed EM beside scikit-learn's GaussianMixture, on the same windows and one core."""

import warnings
from functools import partial

import numpy as np
from common import header, part, ratio, row, size, some
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

from sarcd_xr import simulate
from sarcd_xr.algorithms.mixtures import em

WINDOWS = size(60, smoke=2)
CASES = ((2, 10), (4, 10), (4, 20))


def scene(bands):
    """The synthetic pair, with more optical bands that show the same objects."""
    pair, truth = simulate.optical_sar_pair()
    objects = truth.objects.values
    rng = np.random.default_rng(1)
    more = rng.normal(rng.random((bands - 2, objects.max() + 1))[:, objects], 0.02)
    return np.stack([*more, pair.optical, pair.sar], dtype=np.float32), objects


def peer_fit(pixels, components):
    return GaussianMixture(components, covariance_type="diag", random_state=0).fit(pixels)


def peer_once(windows):
    return [peer_fit(pixels, em.MOST_COMPONENTS) for pixels in windows]


def peer_count(pixels):
    """The number of components that has the least BIC."""
    return 1 + np.argmin([peer_fit(pixels, k + 1).bic(pixels) for k in range(em.MOST_COMPONENTS)])


def case(bands, side):
    """Our fit as a call, the windows for scikit-learn, and the number of objects in each."""
    warnings.simplefilter("ignore", ConvergenceWarning)
    data, objects = scene(bands)
    corners = np.random.default_rng(0).integers(0, len(objects) - side, (WINDOWS, 2))
    boxes = [np.s_[y : y + side, x : x + side] for y, x in corners]
    true_counts = [np.sum(np.bincount(objects[box].ravel()) > bands) for box in boxes]
    # Speckle is closer to Gaussian as a logarithm.
    logged = np.dstack([*data[:-1], np.log(data[-1])]).astype(float)
    windows = [logged[box].reshape(-1, bands) for box in boxes]
    fit = partial(em.fit_windows, data, np.arange(bands) == bands - 1, corners, side)
    return fit, windows, true_counts


@part("accuracy")
def counts():
    header("Window", "EM, % right", "scikit-learn with BIC, % right")
    for bands, side in some(CASES):
        fit, windows, truth = case(bands, side)
        found = (fit()[0] > 0).sum(axis=1), np.array([peer_count(pixels) for pixels in windows])
        row(f"{side} x {side}, {bands} bands", *(100 * float(np.mean(n == truth)) for n in found))


@part("speed")
def speed():
    header(f"{WINDOWS} windows", "`GaussianMixture`, s", "EM, s", "Times faster")
    for bands, side in some(CASES):
        fit, windows, _ = case(bands, side)
        with threadpool_limits(1):
            row(f"{side} x {side}, {bands} bands", *ratio(partial(peer_once, windows), fit))
