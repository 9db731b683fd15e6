"""FFITN: feature fusion of information transfer, trained on the pair's own pseudo-labels.

As in the authors' public code, the network segments both images and their difference image with
octave residual blocks. Each level takes in all the coarser ones and weights the next finer one,
and attention joins the levels. A contrastive loss fits the labels of a hierarchical fuzzy c-means,
which halfway through are drawn anew from the network's own output. The score is that output less
its threshold.

Departures: there are three dilated levels of 8 to 16 channels, with no batch normalisation, for
five subsampled ones of 32 to 512. Attention spans 3 x 3 pixels and not the image, so that tiles
agree. It trains on crops of a sample, with rare changes drawn more often, and relabels once and
not at every step. The last weights are kept, where that code reports the step that agrees best
with the reference map. Small regions are not removed afterwards.

The paper [1]_ could not be read, and the difference image and the clustering's rules were not
checked. Ours is the absolute log-ratio, less its median, after a Gaussian of side ``window``.

References
----------
.. [1] M. Ma et al., "Unsupervised SAR image change detection based on feature fusion of information
   transfer", IEEE Geoscience and Remote Sensing Letters, 2023.
"""

import numpy as np

from sarcd_xr.detectors.baseline.table import Fitted, Found, Settings
from sarcd_xr.nets.pair import learning


def fit(sample: list[np.ndarray], settings: Settings) -> Fitted:
    return learning.fit("ffitn", sample, settings.window, settings.seed)


def apply(fitted: Fitted, settings: Settings, images: np.ndarray) -> Found:
    return Found(learning.apply("ffitn", fitted, images))
