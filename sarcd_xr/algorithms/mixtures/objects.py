"""The objects of one window, from either estimator, and their scores."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from sarcd_xr.algorithms.mixtures import em, gibbs, rules
from sarcd_xr.algorithms.mixtures.features import Features
from sarcd_xr.algorithms.mixtures.priors import Prior
from sarcd_xr.stats.windows import gaussian, window_mean

#: The sliding window of the EM moves by this many pixels.
STRIDE = 4
#: How often the neighbours are consulted.
_ROUNDS = 2


class Objects(NamedTuple):
    """Regions of a window, each with a mixture. The sampler's have one component."""

    #: (y, x) index of the region, or -1 for no data.
    labels: np.ndarray
    #: (region, component)
    weights: np.ndarray
    #: (region, component, band)
    means: np.ndarray


def _connected(classes: np.ndarray) -> np.ndarray:
    index = np.arange(classes.size).reshape(classes.shape)
    down, right = classes[1:] == classes[:-1], classes[:, 1:] == classes[:, :-1]
    ends = (
        np.r_[index[1:][down], index[:, 1:][right]],
        np.r_[index[:-1][down], index[:, :-1][right]],
    )
    graph = sparse.coo_array((np.ones(ends[0].size, bool), ends), (classes.size,) * 2)
    parts = sparse.csgraph.connected_components(graph, directed=False)[1].reshape(classes.shape)
    parts[classes >= 0] = np.unique(parts[classes >= 0], return_inverse=True)[1]
    return np.where(classes >= 0, parts, -1)


def _region_means(values: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    inside = labels[labels >= 0]
    sizes = np.maximum(np.bincount(inside, minlength=count), 1)
    return np.bincount(inside, values[labels >= 0], count) / sizes


def sampled_objects(
    data: np.ndarray, is_gamma: np.ndarray, prior: Prior, seed: Sequence[int], chain: gibbs.Chain
) -> Objects:
    """The connected parts of the Gibbs sampler's classes."""
    labels = _connected(gibbs.segment(data, is_gamma, prior, seed, chain))
    count = labels.max() + 1
    means = np.stack([_region_means(band, labels, count) for band in data], axis=-1)
    return Objects(labels, np.ones((count, 1)), means[:, None])


def window_objects(
    data: np.ndarray, is_gamma: np.ndarray, size: int, origin: Sequence[int]
) -> Objects:
    """Cells on a grid anchored at the image origin, each with the mixture of the window around."""
    shift = np.mod(origin, STRIDE)
    rows, cols = ((np.arange(n) + s) // STRIDE for n, s in zip(data.shape[1:], shift, strict=True))
    cells = np.indices((rows[-1] + 1, cols[-1] + 1)).reshape(2, -1).T
    corners = cells * STRIDE - shift - (size - STRIDE) // 2
    labels = np.where(np.isfinite(data).all(axis=0), rows[:, None] * (cols[-1] + 1) + cols, -1)
    return Objects(labels, *em.fit_windows(data, is_gamma, corners, size))


def as_points(objects: Objects, data: np.ndarray, features: Features) -> Objects:
    """The objects, with points of the manifold's space in place of their means."""
    labels, weights, means = objects
    own = features(means.reshape(-1, len(data))).reshape(*weights.shape, sum(features.sizes))
    if not features.small:
        return Objects(labels, weights, own)
    smooth = window_mean(_pixels(data, features), gaussian(rules.RULES.setting))
    near = np.stack([_region_means(band, labels, len(weights)) for band in smooth], axis=-1)
    sizes = np.bincount(labels[labels >= 0], minlength=len(weights))
    share = (features.small / (features.small + sizes))[:, None, None]
    return Objects(labels, weights, own + share * (near[:, None] - own))


def _pixels(data: np.ndarray, features: Features) -> np.ndarray:
    return features(data.reshape(len(data), -1).T).T.reshape(-1, *data.shape[1:]).astype("f4")


def _surroundings(pixels: np.ndarray) -> np.ndarray:
    """Of one image's (feature, y, x): the wider means, and a fine and a coarse texture."""
    wide = rules.RULES.surroundings
    near, far = (window_mean(pixels, gaussian(sigma)) for sigma in (1.5, wide))
    details = ((pixels - near, wide), (near - far, 2 * wide)) * rules.RULES.texture
    textures = (window_mean((d**2).mean(axis=0), gaussian(sigma)) for d, sigma in details)
    return np.stack([*far, *(np.log(texture + 0.003) for texture in textures)])


def _vote(log_odds: np.ndarray) -> np.ndarray:
    """About -1 or 1 for a clear case, so that one object cannot swamp others."""
    return np.asarray(np.tanh(log_odds / 2) + np.arcsinh(log_odds) / 10)


def scores(objects: Objects, log_odds: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """One score per region (Prendes et al., ICASSP 2015, eq. 28 and 29), as an image.

    Its surroundings set a region's prior odds, as in a mean field. They settle a doubtful region,
    and a clear one stands against them, however thin it is.
    """
    labels, weights, means = objects
    each = np.zeros(weights.shape)
    each[weights > 0] = log_odds(means[weights > 0])
    own = odds = (weights * each).sum(axis=1)
    for _ in range(_ROUNDS):
        around = window_mean(
            np.append(_vote(odds), np.nan)[labels], gaussian(rules.RULES.neighbours)
        )
        odds = own + rules.RULES.coupling * _region_means(around, labels, len(weights))
    return np.asarray(np.append(_vote(odds), np.nan)[labels])


class Sample:
    """The objects under a lattice of pixels in several windows, so that area is their weight."""

    def __init__(
        self,
        windows: Sequence[Objects],
        data: Sequence[np.ndarray],
        marks: Sequence[np.ndarray],
        rng: np.random.Generator,
    ) -> None:
        pixels = sum(int((window.labels >= 0).sum()) for window in windows)
        self._step = step = 3 if pixels > 10_000 else 1
        self._windows, self._data = windows, data
        self._seen = [window.labels[::step, ::step] >= 0 for window in windows]
        self._drawn, marked, sizes = [], [], []
        for window, mark, seen in zip(windows, marks, self._seen, strict=True):
            regions = window.labels[::step, ::step][seen]
            drawn = window.weights[regions] / rng.exponential(size=window.weights[regions].shape)
            self._drawn.append((regions, drawn.argmax(axis=1)))
            sizes.append(np.bincount(window.labels[window.labels >= 0])[regions])
            # A mark that falls between the lattice's pixels must not be lost.
            missed = not mark[::step, ::step].any()
            marked.append(ndimage.maximum_filter(mark, step if missed else 1)[::step, ::step][seen])
        self._sizes = np.concatenate(sizes)
        #: The number of distinct objects.
        self.count = sum(len(np.unique(regions)) for regions, _ in self._drawn)
        #: (point, band), and whether each point is marked.
        self.means, self.marked = self._under_lattice(windows), np.concatenate(marked)

    def _under_lattice(self, windows: Sequence[Objects]) -> np.ndarray:
        return np.concatenate([w.means[at] for w, at in zip(windows, self._drawn, strict=True)])

    def points(self, features: Features) -> np.ndarray:
        pairs = zip(self._windows, self._data, strict=True)
        return self._under_lattice([as_points(*pair, features) for pair in pairs])

    def share_mapped(self, features: Features, scores: Callable[[Objects], np.ndarray]) -> float:
        """The share that the map flags, once the neighbours have had their say."""
        pairs = zip(self._windows, self._data, strict=True)
        flagged = sum(int((scores(as_points(*pair, features)) > 0).sum()) for pair in pairs)
        return flagged / sum(int((window.labels >= 0).sum()) for window in self._windows)

    def surroundings(self, features: Features) -> list[np.ndarray]:
        """For each image, (point, value): what lies around each point."""
        found, step = [], self._step
        for data, seen in zip(self._data, self._seen, strict=True):
            pixels = _pixels(data, features)
            found.append(
                [_surroundings(pixels[s])[:, ::step, ::step][:, seen].T for s in features.images]
            )
        return [np.concatenate(own) for own in zip(*found, strict=True)]

    def context(self, values: np.ndarray, sigma: float) -> np.ndarray:
        """Each point's value, averaged with its surroundings' by as much as its object is small."""
        parts = np.split(values, np.cumsum([seen.sum() for seen in self._seen])[:-1])
        out = []
        for part, seen in zip(parts, self._seen, strict=True):
            image = np.full(seen.shape, np.nan)
            image[seen] = part
            out.append(window_mean(image, gaussian(sigma / self._step))[seen])
        share = rules.RULES.large / (rules.RULES.large + self._sizes)
        return np.asarray(values + share * (np.concatenate(out) - values))
