"""The DPM-MRF sampler against scikit-learn's variational mixture: same windows, one core."""

import warnings

import numpy as np
from common import best_time, data_folder, header, row
from PIL import Image
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import BayesianGaussianMixture
from threadpoolctl import threadpool_limits

from sarcd_xr.algorithms.mixtures.gibbs import segment
from sarcd_xr.algorithms.mixtures.priors import fit_prior

SIZE = 160
RADAR = {"gloucester_tsx": "after", "shuguang": "before", "sardinia": None}


def central_window(name, size):
    bands, is_gamma = [], []
    for date in ("before", "after"):
        image = np.atleast_3d(Image.open(data_folder() / "mixed" / name / f"{date}.png"))
        top, left = ((length - size) // 2 for length in image.shape[:2])
        for band in np.moveaxis(image[top : top + size, left : left + size], 2, 0):
            is_gamma.append(date == RADAR[name])
            bands.append((band + 0.5) ** 2 if is_gamma[-1] else band)
    return np.array(bands, np.float32), is_gamma


def sampler_seconds(window, is_gamma):
    prior = fit_prior([window], is_gamma)
    return best_time(lambda: segment(window, is_gamma, prior, 0))


def variational_seconds(window):
    """Far fewer components than the sampler finds, which favours scikit-learn."""
    pixels = window.reshape(len(window), -1).T.astype(float)
    mixture = BayesianGaussianMixture(n_components=10, covariance_type="diag", random_state=0)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return best_time(lambda: mixture.fit_predict(pixels), repeats=2)


def main():
    header("pair", "bands", "sampler, µs a pixel", "scikit-learn, µs a pixel", "ratio")
    for name in RADAR:
        window, is_gamma = central_window(name, SIZE)
        ours, theirs = sampler_seconds(window, is_gamma), variational_seconds(window)
        row(name, len(window), 1e6 * ours / SIZE**2, 1e6 * theirs / SIZE**2, theirs / ours)
    header("window", "sampler, µs a pixel")
    for size in (SIZE // 2, SIZE, SIZE * 2):
        row(size, 1e6 * sampler_seconds(*central_window("gloucester_tsx", size)) / size**2)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
