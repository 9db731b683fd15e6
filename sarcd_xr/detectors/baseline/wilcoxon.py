"""Wilcoxon's rank-sum test of the samples in a window, before a date against after it.

Departures: [1]_ has two dates, and we keep the strongest split of a series. The paper decides by a
likelihood ratio over the statistics of all pixels. We cut at ``pfa`` under a normal law, which is
widened where the scene shows that neighbours share speckle. Only the paper's abstract and opening
were at hand, so its window and its form of the statistic could not be checked.

References
----------
.. [1] V. Krylov, G. Moser, A. Voisin, S. B. Serpico and J. Zerubia, "Change detection with
   synthetic aperture radar images by Wilcoxon statistic likelihood ratio test", IEEE ICIP, 2012.
"""

import numpy as np
from scipy import special

from sarcd_xr.algorithms.baselines.steps import rank_steps, strongest
from sarcd_xr.detectors.baseline.table import Fitted, Found, Settings
from sarcd_xr.stats.robust import mad_std


def fit(sample: list[np.ndarray], settings: Settings) -> Fitted:
    # Even dates against odd ones show the statistic's spread, and next to nothing of a step.
    dates = len(sample[0])
    order, split = np.r_[0:dates:2, 1:dates:2], (dates - 1) // 2
    parts = (rank_steps(window[order], settings.window)[split] for window in sample)
    return {"spread": max(float(mad_std(np.concatenate([p[p != 0] for p in parts]))), 1.0)}


def apply(fitted: Fitted, settings: Settings, images: np.ndarray) -> Found:
    score, date = strongest(np.abs(rank_steps(images, settings.window)), np.isfinite(images))
    limit = -special.ndtri(settings.pfa / 2 / (len(images) - 1))
    return Found(score / fitted["spread"] - limit, date)
