"""The DPM-MRF sampler against scikit-learn's variational mixture: same windows, one core."""

import warnings
from functools import partial

import numpy as np
from common import data_folder, header, part, ratio, row, size, some
from PIL import Image
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import BayesianGaussianMixture
from threadpoolctl import threadpool_limits

from sarcd_xr.algorithms.mixtures.gibbs import segment
from sarcd_xr.algorithms.mixtures.priors import fit_prior

SIDE = size(96, smoke=32)
RADAR = {"gloucester_tsx": "after", "shuguang": "before", "sardinia": None}


def central_window(name):
    bands, is_gamma = [], []
    for date in ("before", "after"):
        image = np.atleast_3d(Image.open(data_folder() / "mixed" / name / f"{date}.png"))
        top, left = ((length - SIDE) // 2 for length in image.shape[:2])
        for band in np.moveaxis(image[top : top + SIDE, left : left + SIDE], 2, 0):
            is_gamma.append(date == RADAR[name])
            bands.append((band + 0.5) ** 2 if is_gamma[-1] else band)
    return np.array(bands, np.float32), is_gamma


@part("speed", needs=["data"])
def speed():
    """Far fewer components than the sampler finds, which favours scikit-learn."""
    warnings.simplefilter("ignore", ConvergenceWarning)
    mixture = BayesianGaussianMixture(n_components=10, covariance_type="diag", random_state=0)
    header("Window", "`BayesianGaussianMixture`, s", "Sampler, s", "Times faster")
    for name in some(RADAR):
        window, is_gamma = central_window(name)
        pixels = window.reshape(len(window), -1).T.astype(float)
        ours = partial(segment, window, is_gamma, fit_prior([window], is_gamma), 0)
        with threadpool_limits(1):
            row(f"{name}, {SIDE} x {SIDE}", *ratio(partial(mixture.fit_predict, pixels), ours))
