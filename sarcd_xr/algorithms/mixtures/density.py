"""The density of unchanged objects, as a Gaussian mixture, and the distance from it.

An object is a vector of features: its mean in every band of every image, radar on the log.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_ITERATIONS = 15


def _monomials(points: np.ndarray) -> np.ndarray:
    """(term, point): 1, each feature, and each product of two. The EM is then matrix products."""
    values, (rows, columns) = points.T.astype(float), np.triu_indices(points.shape[1])
    return np.vstack([np.ones(len(points)), values, values[rows] * values[columns]])


class Density(NamedTuple):
    """A mixture over standardised features."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    def marginal(self, bands: slice) -> "Density":
        return Density(self.weights, self.means[:, bands], self.covariances[:, bands, bands])

    def _quadratics(self) -> np.ndarray:
        """The log of each component's weighted density, as a row of factors of the `_monomials`."""
        precisions = np.linalg.inv(self.covariances)
        linear = np.einsum("kij,kj->ki", precisions, self.means)
        spent = np.linalg.slogdet(self.covariances)[1] + (linear * self.means).sum(axis=1)
        rows, columns = np.triu_indices(self.means.shape[1])
        square = -precisions[:, rows, columns] / (1 + (rows == columns))
        return np.column_stack([np.log(self.weights) - spent / 2, linear, square])

    def log_pdf(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant that depends only on the number of features."""
        parts, quadratics = [], self._quadratics()
        for start in range(0, max(len(points), 1), 4096):
            logs = quadratics @ _monomials(points[start : start + 4096])
            top = logs.max(axis=0)
            parts.append(top + np.log(np.exp(logs - top).sum(axis=0)))
        return np.concatenate(parts)


def fit_density(points: np.ndarray, components: int, blur: np.ndarray) -> Density:
    """Fit by EM, from the first points. The covariance ``blur`` is added to every component's."""
    seeds = points[:components]
    nearest = ((points - seeds[:, None]) ** 2).sum(axis=2).argmin(axis=0)
    shares = (nearest == np.arange(len(seeds))[:, None]).astype(float)
    terms, size = _monomials(points), points.shape[1]
    rows, columns = np.triu_indices(size)
    for _ in range(_ITERATIONS):
        sums = shares @ terms.T
        sums = sums[sums[:, 0] > 0.5]
        mass, means, products = np.split(sums, [1, 1 + size], axis=1)
        means, moments = means / mass, np.empty((len(mass), size, size))
        moments[:, rows, columns] = moments[:, columns, rows] = products / mass
        scatter = moments - means[..., None] * means[:, None]
        density = Density(mass[:, 0] / mass.sum(), means, scatter + blur)
        logs = density._quadratics() @ terms
        shares = np.exp(logs - logs.max(axis=0))
        shares /= shares.sum(axis=0)
    return density


def pool(densities: Sequence[Density]) -> Density:
    """The mean of several densities."""
    weights, means, covariances = (np.concatenate(part) for part in zip(*densities, strict=True))
    return Density(weights / len(densities), means, covariances)
