"""The mutual information of two images in a sliding window.

It is a classical measure, which [1]_ compares with.

Departures: their estimator could not be checked. Ours is a joint histogram of 16 levels that the
scene fills equally, with bands averaged. Prendes et al. draw only ROC curves, so the cut is ours.

References
----------
.. [1] J. Prendes, M. Chabert, F. Pascal, A. Giros and J.-Y. Tourneret, "A new multivariate
   statistical model for change detection in images acquired by homogeneous and heterogeneous
   sensors", IEEE Transactions on Image Processing 24(3), 2015.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from sarcd_xr.algorithms.baselines import similarity
from sarcd_xr.detectors.baseline.table import Fitted, Found, Settings

_BINS = 16


def _measure(edges: Sequence[np.ndarray], side: int, images: np.ndarray) -> np.ndarray:
    before, after = map(similarity.levels, images, edges)
    return similarity.mutual_information(before, after, side, _BINS)


def fit(sample: list[np.ndarray], settings: Settings) -> Fitted:
    pixels = np.hstack([window.reshape(2, -1) for window in sample])
    edges = [similarity.level_edges(values, _BINS) for values in pixels]
    cut = similarity.similarity_cut(partial(_measure, edges, settings.window), sample)
    return {"edges": edges, "cut": cut}


def apply(fitted: Fitted, settings: Settings, images: np.ndarray) -> Found:
    return Found(fitted["cut"] - _measure(fitted["edges"], settings.window, images))
