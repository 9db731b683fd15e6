"""The density of unchanged objects, as a Gaussian mixture, and the distance from it.

An object is a vector of features: its mean in every band of every image, radar on the log.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_ITERATIONS = 15


class Density(NamedTuple):
    """A mixture over standardised features."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    def marginal(self, bands: slice) -> "Density":
        return Density(self.weights, self.means[:, bands], self.covariances[:, bands, bands])

    def _joint_logs(self, points: np.ndarray) -> np.ndarray:
        """The log of each component's weighted density, (components, points)."""
        factors = np.linalg.cholesky(self.covariances)
        white = np.linalg.inv(factors) @ (points.T - self.means[..., None])
        scale = np.log(self.weights) - np.log(np.einsum("kii->ki", factors)).sum(axis=1)
        return np.asarray(scale[:, None] - np.einsum("kin,kin->kn", white, white) / 2)

    def log_pdf(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant that depends only on the number of features."""
        parts = []
        for start in range(0, max(len(points), 1), 4096):
            logs = self._joint_logs(points[start : start + 4096])
            top = logs.max(axis=0)
            parts.append(top + np.log(np.exp(logs - top).sum(axis=0)))
        return np.concatenate(parts)


def fit_density(points: np.ndarray, components: int, blur: np.ndarray) -> Density:
    """Fit by EM, from the first points. The covariance ``blur`` is added to every component's."""
    seeds = points[:components]
    nearest = ((points - seeds[:, None]) ** 2).sum(axis=2).argmin(axis=0)
    shares = (nearest == np.arange(len(seeds))[:, None]).astype(float)
    for _ in range(_ITERATIONS):
        shares = shares[shares.sum(axis=1) > 0.5]
        mass = shares.sum(axis=1)
        means = shares @ points / mass[:, None]
        offsets = points - means[:, None]
        scatter = (offsets * shares[..., None]).transpose(0, 2, 1) @ offsets
        density = Density(mass / mass.sum(), means, scatter / mass[:, None, None] + blur)
        logs = density._joint_logs(points)
        shares = np.exp(logs - logs.max(axis=0))
        shares /= shares.sum(axis=0)
    return density


def pool(densities: Sequence[Density]) -> Density:
    """The mean of several densities."""
    weights, means, covariances = (np.concatenate(part) for part in zip(*densities, strict=True))
    return Density(weights / len(densities), means, covariances)
