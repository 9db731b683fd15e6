"""SAFNet: a Siamese adaptive fusion network, trained on the pair's own pseudo-labels.

As in [1]_, each date's patch goes through its own branch, which fuses three depths with shares
that it chooses per channel. A correlation layer joins the branches, and a linear layer classifies
the centre. The loss is cross-entropy plus a contrastive term. The score is the log-odds of change.

Departures: a branch has three convolutions of 12 channels, with no stride and no batch
normalisation, where the authors' has three blocks of 16 to 64. Patches are 9 x 9 and not 7 x 7,
and hold log-amplitudes. Adam trains it for a few hundred steps on a sample, with rare changes
drawn more often. Small regions are not removed afterwards.

Only the abstract and the authors' public notebook could be read. That takes its pseudo-labels from
a file, so ours were not checked against the paper: they are a hierarchical fuzzy c-means of the
absolute log-ratio, less its median, after a Gaussian of side ``window``.

References
----------
.. [1] Y. Gao, F. Gao, J. Dong, Q. Du and H.-C. Li, "Synthetic aperture radar image change detection
   via Siamese adaptive fusion network", IEEE Journal of Selected Topics in Applied Earth
   Observations and Remote Sensing 14, 2021.
"""

import numpy as np

from sarcd_xr.detectors.baseline.table import Fitted, Found, Settings
from sarcd_xr.nets.pair import learning


def fit(sample: list[np.ndarray], settings: Settings) -> Fitted:
    return learning.fit("safnet", sample, settings.window, settings.seed)


def apply(fitted: Fitted, settings: Settings, images: np.ndarray) -> Found:
    return Found(learning.apply("safnet", fitted, images))
