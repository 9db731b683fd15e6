"""Conjugate priors of the object model, estimated from the images themselves.

Noise is measured on differences between pixels two steps apart: far enough to see most of a
spatially correlated noise, and near enough that most pairs lie inside one object.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from sarcd_xr.stats.robust import mad_std

_LAG = 2
_MAX_PAIRS = 200_000
_LOOKS_RANGE = (0.2, 1e6)
#: The noise variance is known as well as from a window of pixels. Under a looser prior, one class
#: of large variance swallows every textured object around it.
_VARIANCE_SHAPE = 10_000.0
#: The broadest inverse-gamma that is still useful: objects differ by orders of magnitude.
_MEAN_SHAPE = 0.5


class Prior(NamedTuple):
    """One value per band in every field.

    Gaussian band: ``variance ~ InvGamma(shape, scale)`` and
    ``mean ~ Normal(centre, variance / strength)``. Gamma band: ``mean ~ InvGamma(shape, scale)``,
    with known ``looks``. Fields that a band does not use are 0. A band's likelihood is raised to
    the power ``weight``, so that bands with the same noise do not count as several.
    """

    shape: tuple[float, ...]
    scale: tuple[float, ...]
    centre: tuple[float, ...]
    strength: tuple[float, ...]
    looks: tuple[float, ...]
    weight: tuple[float, ...]


def fit_prior(windows: list[np.ndarray], is_gamma: Sequence[bool] | np.ndarray) -> Prior:
    """Estimate the prior from ``(bands, y, x)`` windows, in which NaN means no data."""
    gamma = np.asarray(is_gamma, bool)
    images = [_with_additive_noise(window, gamma) for window in windows]
    values = _pool([image.reshape(gamma.size, -1) for image in images], gamma.size)
    near, far = (_differences(images, lag, gamma.size) for lag in (1, _LAG))
    # Ties are left out: clipped or flat areas show no noise.
    steps = [float(mad_std(band[band != 0])) for band in (far if far.size else near)]
    if not values.size:
        values = np.zeros((gamma.size, 1))
    bands = [
        _gamma_band(band, step) if speckled else _gaussian_band(band, step)
        for band, step, speckled in zip(values, steps, gamma, strict=True)
    ]
    weight = 1 / _redundancy(near)
    return Prior(*(tuple(map(float, field)) for field in (*zip(*bands, strict=True), weight)))


def _with_additive_noise(window: np.ndarray, gamma: np.ndarray) -> np.ndarray:
    image = np.array(window, np.float64)
    with np.errstate(divide="ignore", invalid="ignore"):
        image[gamma] = np.log(image[gamma])
    image[:, ~np.isfinite(image).all(axis=0)] = np.nan
    return image


def _pool(parts: list[np.ndarray], bands: int) -> np.ndarray:
    """A bounded sample of the columns that have data."""
    pooled = np.concatenate([np.empty((bands, 0)), *parts], axis=1)
    pooled = pooled[:, ~np.isnan(pooled[0])]
    if pooled.shape[1] <= _MAX_PAIRS:
        return pooled
    return pooled[:, np.random.default_rng(0).integers(pooled.shape[1], size=_MAX_PAIRS)]


def _differences(images: list[np.ndarray], lag: int, bands: int) -> np.ndarray:
    down = [image[:, lag:] - image[:, :-lag] for image in images]
    across = [image[:, :, lag:] - image[:, :, :-lag] for image in images]
    return _pool([part.reshape(bands, -1) for part in down + across], bands)


def _gaussian_band(values: np.ndarray, step: float) -> tuple[float, ...]:
    spread = float(values.var())
    noise = step**2 / 2 or spread or 1.0
    strength = noise / max(spread, noise)
    return _VARIANCE_SHAPE, _VARIANCE_SHAPE * noise, float(values.mean()), strength, 0.0


def _gamma_band(logs: np.ndarray, step: float) -> tuple[float, ...]:
    return _MEAN_SHAPE, _MEAN_SHAPE * float(np.exp(np.quantile(logs, 0.05))), 0.0, 0.0, _looks(step)


def _looks(step: float) -> float:
    """The ENL at which the log-ratio of two pixels has ``step`` as its `mad_std`."""
    median = step * special.ndtri(0.75)

    def excess(looks: float) -> float:
        return float(special.betainc(looks, looks, special.expit(median))) - 0.75

    fewest, most = _LOOKS_RANGE
    if excess(fewest) >= 0:
        return fewest
    return most if excess(most) <= 0 else float(optimize.brentq(excess, fewest, most))


def _redundancy(differences: np.ndarray) -> np.ndarray:
    """Per band, how many bands carry its noise: 1 if it is alone, 3 for three copies."""
    # The correlation of signs is not swayed by edges, which all bands share.
    signs = np.sign(differences)
    products = signs @ signs.T
    norms = np.sqrt(np.maximum(np.diag(products), 1.0))
    correlation = np.sin(np.pi / 2 * products / np.outer(norms, norms))
    return np.asarray(np.maximum((correlation**2).sum(axis=1), 1.0))
