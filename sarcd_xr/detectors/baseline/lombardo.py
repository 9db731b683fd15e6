"""The likelihood ratio of one step in the mean intensity [1]_, on the likeliest date [2]_.

Departures: the paper tests the regions of a segmentation, and we test a square window, which blurs
outlines. The cut is the chi-squared limit at ``pfa``, shared among the dates. The looks are
measured on the windows' means. Neither text was at hand, so their thresholds could not be checked.

References
----------
.. [1] P. Lombardo and C. J. Oliver, "Maximum likelihood approach to the detection of changes
   between multitemporal SAR images", IEE Proceedings - Radar, Sonar and Navigation 148(4), 2001.
.. [2] P. Lombardo and T. Pellizzeri, "Maximum likelihood signal processing techniques to detect a
   step pattern of change in multitemporal SAR images", IEEE Transactions on Geoscience and Remote
   Sensing 40(4), 2002.
"""

import numpy as np
from scipy import special

from sarcd_xr.algorithms.baselines.steps import gamma_steps, strongest
from sarcd_xr.algorithms.speckle.looks import temporal_looks
from sarcd_xr.detectors.baseline.table import Fitted, Found, Settings
from sarcd_xr.stats.windows import window_mean, window_sum


def fit(sample: list[np.ndarray], settings: Settings) -> Fitted:
    if settings.looks:
        return {"looks": settings.looks}
    # Neighbours share speckle, so a pixel adds less to its window than its own looks.
    means = np.hstack([window_mean(w, settings.window, True).reshape(len(w), -1) for w in sample])
    counts = np.hstack([window_sum(np.isfinite(w), settings.window).ravel() for w in sample])
    return {"looks": temporal_looks(means) / np.median(counts[counts > 0])}


def apply(fitted: Fitted, settings: Settings, images: np.ndarray) -> Found:
    ratio, date = strongest(gamma_steps(images, settings.window), np.isfinite(images))
    limit = special.chdtri(1, settings.pfa / (len(images) - 1)) / 2
    return Found(fitted["looks"] * ratio - limit, date)
