"""Principal components of a difference image's neighbourhoods, split in two by k-means.

As in [1]_, the components come from blocks that do not overlap, each pixel's own neighbourhood is
projected on them, and the cluster with the larger difference is the change.

Departures: radar uses the absolute log-ratio, where the paper subtracts optical images. A floor
of a tenth of the mean amplitude keeps black pixels from ruling it. The clusters are fitted on a
sample, from a fixed start. The score is ours: the distance past the plane between the two centres.
Three components of 5 x 5 blocks are a common choice, which was not checked against the paper.

References
----------
.. [1] T. Celik, "Unsupervised change detection in satellite images using principal component
   analysis and k-means clustering", IEEE Geoscience and Remote Sensing Letters 6(4), 2009.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from sarcd_xr.algorithms.baselines.clusters import two_means
from sarcd_xr.detectors.baseline.table import Fitted, Found, Settings
from sarcd_xr.stats.windows import window_mean

_COMPONENTS = 3
_FLOOR = 0.1
#: The most blocks that the components are fitted on.
_BLOCKS = 20_000


def _difference(images: np.ndarray, floor: float, settings: Settings) -> np.ndarray:
    values = images.astype(float)
    before, after = np.log(np.sqrt(values) + floor) if "sar" in settings.sensors else values
    change = np.abs(after - before)
    if np.isfinite(change).all():
        return np.asarray(change)
    around = np.nan_to_num(window_mean(change, settings.window, fill=True))
    return np.asarray(np.where(np.isfinite(change), change, around))


def _blocks(difference: np.ndarray, valid: np.ndarray, side: int) -> np.ndarray:
    padded = np.pad(difference, (0, side - 1), "symmetric")
    blocks = sliding_window_view(padded, (side, side))[::side, ::side]
    return np.asarray(blocks[valid[::side, ::side] | (not valid[::side, ::side].any())])


def fit(sample: list[np.ndarray], settings: Settings) -> Fitted:
    side, floor = settings.window, 0.0
    if "sar" in settings.sensors:
        floor = _FLOOR * float(np.nanmean(np.sqrt(np.concatenate([w.ravel() for w in sample]))))
    parts = [(_difference(w, floor, settings), np.isfinite(w[0])) for w in sample]
    blocks = np.concatenate([_blocks(*part, side) for part in parts]).reshape(-1, side * side)
    blocks = blocks[:: -(-len(blocks) // _BLOCKS)]
    axes = np.linalg.svd(blocks - blocks.mean(axis=0), full_matrices=False)[2][:_COMPONENTS]
    filters = axes.reshape(-1, side, side)
    features = np.concatenate(
        [np.stack([ndimage.correlate(d, f)[valid] for f in filters], axis=1) for d, valid in parts]
    )
    size = np.concatenate([d[valid] for d, valid in parts])
    high = two_means(features, size > size.mean())
    if high.all() or not high.any():
        return {"floor": floor, "filter": np.full((side, side), side**-2.0), "cut": size.max()}
    high = high if size[high].mean() > size[~high].mean() else ~high
    changed, steady = features[high].mean(axis=0), features[~high].mean(axis=0)
    # Projecting and then choosing the nearer centre is one linear filter and one cut.
    normal = (changed - steady) / np.linalg.norm(changed - steady) / side
    cut = normal @ (changed + steady) / 2
    return {"floor": floor, "filter": np.tensordot(normal, filters, 1), "cut": cut}


def apply(fitted: Fitted, settings: Settings, images: np.ndarray) -> Found:
    difference = _difference(images, fitted["floor"], settings)
    return Found(ndimage.correlate(difference, np.array(fitted["filter"])) - fitted["cut"])
