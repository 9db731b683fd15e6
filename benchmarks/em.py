"""The windowed EM beside scikit-learn's GaussianMixture, on the same windows and one core."""

import warnings
from functools import partial

import numpy as np
from common import best_time, header, row
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

from sarcd_xr import simulate
from sarcd_xr.algorithms.mixtures import em

WINDOWS = 60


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


def peer_search(windows, counts):
    """Fill ``counts`` with the number of components that has the least BIC."""
    for w, pixels in enumerate(windows):
        bics = [peer_fit(pixels, k + 1).bic(pixels) for k in range(em.MOST_COMPONENTS)]
        counts[w] = np.argmin(bics) + 1


def compare(bands, size):
    data, objects = scene(bands)
    corners = np.random.default_rng(0).integers(0, len(objects) - size, (WINDOWS, 2))
    boxes = [np.s_[y : y + size, x : x + size] for y, x in corners]
    true_counts = [np.sum(np.bincount(objects[box].ravel()) > bands) for box in boxes]
    # Speckle is closer to Gaussian as a logarithm.
    logged = np.dstack([*data[:-1], np.log(data[-1])]).astype(float)
    windows = [logged[box].reshape(-1, bands) for box in boxes]
    fit = partial(em.fit_windows, data, np.arange(bands) == bands - 1, corners, size)
    counts, peer_counts = (fit()[0] > 0).sum(axis=1), np.zeros(WINDOWS)
    ours = best_time(fit)
    once = best_time(partial(peer_once, windows))
    search = best_time(partial(peer_search, windows, peer_counts), repeats=1)
    right = (np.mean(found == true_counts) for found in (counts, peer_counts))
    row(bands, size, round(ours / WINDOWS * 1e6), round(once / ours), round(search / ours), *right)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    header(
        "bands",
        "window",
        "µs per window",
        "times faster than one fit",
        "than a search by BIC",
        "right count",
        "right count by BIC",
    )
    with threadpool_limits(1):
        for bands, size in [(2, 10), (4, 10), (4, 20)]:
            compare(bands, size)
