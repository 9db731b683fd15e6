"""Detectors of other families, to compare with."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA


def pca_k_means(before, after, side=5, components=3):
    """Celik's detector on the absolute log-ratio of two intensity images."""
    difference = np.abs(np.log(after / before))
    patches = sliding_window_view(np.pad(difference, side // 2, "reflect"), (side, side))
    pca = PCA(components).fit(patches[::side, ::side].reshape(-1, side * side))
    features = pca.transform(patches.reshape(-1, side * side))
    second = KMeans(2, n_init=1, random_state=0).fit_predict(features).reshape(before.shape) == 1
    return second if difference[second].mean() > difference[~second].mean() else ~second
