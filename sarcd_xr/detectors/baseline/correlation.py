"""The correlation coefficient of two images in a sliding window.

It is a classical measure, which [1]_ compares with.

Departures: radar is taken as amplitude, and bands are averaged. If most of the scene correlates
negatively, and by more than chance, the sign is turned. Prendes et al. draw only ROC curves, so the
cut is ours. How they treat several bands could not be checked.

References
----------
.. [1] J. Prendes, M. Chabert, F. Pascal, A. Giros and J.-Y. Tourneret, "A new multivariate
   statistical model for change detection in images acquired by homogeneous and heterogeneous
   sensors", IEEE Transactions on Image Processing 24(3), 2015.
"""

from functools import partial
from typing import cast

import numpy as np

from sarcd_xr.algorithms.baselines.similarity import correlation, similarity_cut
from sarcd_xr.detectors.baseline.table import Fitted, Found, Settings


def _measure(sign: int, settings: Settings, images: np.ndarray) -> np.ndarray:
    kinds = zip(images, settings.sensors, strict=True)
    before, after = (np.sqrt(image) if kind == "sar" else image for image, kind in kinds)
    return cast(np.ndarray, sign * correlation(before, after, settings.window))


def fit(sample: list[np.ndarray], settings: Settings) -> Fitted:
    usual = np.nanmedian(np.concatenate([_measure(1, settings, w).ravel() for w in sample]))
    # Chance alone moves a window's coefficient by about one over its side.
    sign = -1 if usual < -1 / settings.window else 1
    return {"sign": sign, "cut": similarity_cut(partial(_measure, sign, settings), sample)}


def apply(fitted: Fitted, settings: Settings, images: np.ndarray) -> Found:
    return Found(fitted["cut"] - _measure(fitted["sign"], settings, images))
