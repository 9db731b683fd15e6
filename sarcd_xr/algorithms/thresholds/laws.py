"""The laws of one class of amplitude ratios, and their fit from two cumulants.

After Moser and Serpico (2006), as numbered by Lauer and Togashi (2020).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

Floats = NDArray[np.float64]

MODELS = ("gaussian", "lognormal", "nakagami", "weibull")


class Law(NamedTuple):
    """One class: its model, its share of the pixels and its two parameters.

    ``gaussian``: mean and standard deviation. ``lognormal``: the same, of the logarithm.
    ``nakagami``: looks L and intensity ratio gamma. ``weibull``: shape eta and scale lambda.
    The last two are the laws of a *ratio* of two Nakagami (eq. 9) or two Weibull (eq. 13)
    amplitudes.
    """

    model: str
    weight: float
    parameters: tuple[float, float]

    def log_pdf(self, values: ArrayLike) -> Floats:
        """Return the log density per unit of value, without the weight."""
        values = np.asarray(values, dtype=float)
        outside = np.isinf(values) | ((values <= 0) & (self.model != "gaussian"))
        first, second = np.asarray(self.parameters, dtype=float)
        with np.errstate(invalid="ignore"):  # NaN in, NaN out
            inside = log_density(self.model, np.where(outside, 1.0, values), first, second)
        return np.where(outside, -np.inf, inside)


def from_cumulants(model: str, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Return the parameters from the cumulants: of the logarithm, except for ``gaussian``.

    This is the method of log-cumulants: eq. 10 for ``nakagami``, and eq. 14 for ``weibull``.
    """
    if model == "nakagami":
        return _inverse_trigamma(2 * variance), np.exp(2 * mean)
    if model == "weibull":
        return np.pi / np.sqrt(3 * variance), np.exp(mean)
    return mean, np.sqrt(variance)


def log_density(model: str, values: Floats, first: Floats, second: Floats) -> Floats:
    """Return the log density at `values`, broadcast against the two parameters."""
    if model == "gaussian":
        return _log_normal(values, first, second)
    logs = np.log(values)
    if model == "lognormal":
        density_of_log = _log_normal(logs, first, second)
    elif model == "nakagami":
        scale = np.log(2) + special.gammaln(2 * first) - 2 * special.gammaln(first)
        density_of_log = scale + first * _log_logistic(2 * logs - np.log(second))
    else:
        density_of_log = np.log(first) + _log_logistic(first * (logs - np.log(second)))
    return np.asarray(density_of_log - logs)


def _log_normal(values: Floats, mean: Floats, deviation: Floats) -> Floats:
    reduced = (values - mean) / deviation
    return np.asarray(-0.5 * reduced**2 - np.log(deviation * np.sqrt(2 * np.pi)))


def _log_logistic(values: Floats) -> Floats:
    distance = np.abs(values)
    return np.asarray(-distance - 2 * np.log1p(np.exp(-distance)))


def _inverse_trigamma(target: Floats) -> Floats:
    # The trigamma function is zeta(2, x).
    # The log-log slope lies between -2 and -1, so each step divides the error by three or more.
    root = 1 / target + 1 / np.sqrt(target)
    for _ in range(24):
        root = root * (special.zeta(2, root) / target) ** (2 / 3)
    return np.asarray(root)
