"""From an object's mean in every band to a point in the manifold's space."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from sarcd_xr.stats import DB_PER_LOG

#: An image with more bands keeps this many principal components.
_MOST_FEATURES = 6


class Features(NamedTuple):
    """Some bands go on the log. Then every band is standardised over the scene."""

    #: Per band; 0 for one that stays linear.
    floors: np.ndarray
    centre: np.ndarray
    projection: np.ndarray
    #: The number of features of each image.
    sizes: np.ndarray
    #: An object of so many pixels counts as much as its setting. With 0, it counts alone.
    small: float = 0.0

    def __call__(self, means: np.ndarray) -> np.ndarray:
        return np.asarray((_compress(means, self.floors) - self.centre) @ self.projection)

    @property
    def images(self) -> list[slice]:
        ends = np.cumsum(self.sizes)
        return [slice(end - size, end) for end, size in zip(ends, self.sizes, strict=True)]

    def _logged(self, image: slice) -> np.ndarray:
        """Marks an image's bands, if they all go on the log."""
        bands = self.projection[:, image].any(axis=1)
        return np.asarray(bands & self.floors[bands].all())

    def decibels(self, image: slice) -> float:
        """One standard deviation of an image's features in dB; infinite unless it is on the log."""
        block, count = self.projection[:, image], self._logged(image).sum()
        if not count:
            return np.inf
        return float(DB_PER_LOG * np.sqrt((np.linalg.pinv(block) ** 2).sum() / count))

    def levels(self, means: np.ndarray, image: slice) -> np.ndarray:
        """An image's bands in dB; none unless it is on the log."""
        return np.asarray(DB_PER_LOG * _compress(means, self.floors)[:, self._logged(image)])


def _compress(means: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """The log of a value plus its floor. It is mirrored below 0, which a reflectance can reach."""
    values, floor = means.astype(float), floors[floors > 0]
    ratios = values[:, floors > 0] / floor
    values[:, floors > 0] = np.log(floor) + np.copysign(np.log1p(np.abs(ratios)), ratios)
    return values


def fit_features(means: np.ndarray, shares: np.ndarray | float, bands: Sequence[int]) -> Features:
    """Fit on objects (n, band) whose bands belong, in order, to images of ``bands`` each.

    The floors are these ``shares`` of each band's median size.
    """
    floors = shares * np.median(np.abs(means), axis=0)
    values = _compress(means, floors)
    centre = values.mean(axis=0)
    blocks = []
    for image in np.split(values - centre, np.cumsum(bands)[:-1], axis=1):
        spread = image.std(axis=0)
        block = np.diag(1 / np.where(spread > 0, spread, np.inf))
        if len(block) > _MOST_FEATURES:
            axes = np.linalg.eigh(np.cov((image @ block).T))[1][:, ::-1][:, :_MOST_FEATURES]
            block = block @ axes * np.sqrt(_MOST_FEATURES / len(block))
        blocks.append(block)
    sizes = np.array([block.shape[1] for block in blocks])
    return Features(floors, centre, linalg.block_diag(*blocks), sizes)
