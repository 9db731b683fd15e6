"""How much more than speckle each pixel fluctuates, and what that does to a change's evidence.

A pixel's dispersion is its deviance per degree of freedom around its own best step: about 1 for
pure speckle. Few dates tell it poorly, so it is pooled with a scaled inverse chi-square prior that
the scene gives (Smyth's moderated test). If the scene holds only speckle, nothing changes.
"""

from bisect import bisect
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from sarcd_xr._jit import kernel
from sarcd_xr.stats.gamma import best_step, glr, log_bias
from sarcd_xr.stats.shrinkage import moderated_variance

#: Prior degrees of freedom. The last stands for pixels that are all alike.
_FREEDOMS = np.geomspace(3, 3000, 60)
#: The prior is fitted between these quantiles; above them lie the pixels that really changed.
_QUANTILES = (0.5, 0.95)
_FEWEST_PIXELS = 200
_FEWEST_DATES = 8
#: Real ground has heavier tails than Student's law. Shuffled Sentinel-1 series ask for this margin.
_MARGIN = 1.4


class Prior(NamedTuple):
    scale: float
    freedom: float


@kernel
def _step_deviance(values: np.ndarray, n: int) -> float:
    """Half the deviance, per look, that the best single step leaves."""
    total, logs, product = values[:n].sum(), 0.0, 1.0
    for t in range(n):
        # One logarithm for many dates.
        product *= values[t] * n / total
        if product < 1e-200 or product > 1e200:
            logs, product = logs + np.log(product), 1.0
    return float(-logs - np.log(product) - best_step(values[:n])[0])


@kernel
def _difference_deviance(values: np.ndarray, n: int, steps: int) -> float:
    """The same from successive dates, without the ``steps`` largest jumps."""
    jumps = np.empty(n - 1)
    for t in range(n - 1):
        jumps[t] = glr(1, values[t], 1, values[t + 1])
    return float(np.sort(jumps)[: n - 1 - steps].mean() * (n - 2))


@kernel
def _deviances(
    pixels: np.ndarray, steps: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    out, counts = np.zeros(pixels.shape[1]), np.zeros(pixels.shape[1], np.int64)
    values = np.empty(len(pixels))
    for p in range(pixels.shape[1]):
        n = 0
        for t in range(len(pixels)):
            if not np.isnan(pixels[t, p]):
                values[n], n = pixels[t, p], n + 1
        counts[p] = n
        if n > 2:
            out[p] = _step_deviance(values, n)
            if steps[n] > 1:
                out[p] = min(out[p], _difference_deviance(values, n, steps[n]) / kept[n])
    return out, counts


def dispersions(pixels: np.ndarray, looks: float, steps: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """For (time, pixel) intensities, each pixel's dispersion and its number of dates."""
    lengths = np.arange(len(pixels) + 1)
    dropped = np.minimum(steps, lengths // 4)
    share = 1 - dropped / np.maximum(lengths - 1, 1)
    # The mean that a chi-square keeps when its largest values are dropped.
    kept = special.chdtr(3, special.chdtri(1, 1 - share)) / share
    deviance, dates = _deviances(pixels, dropped, kept)
    return np.maximum(deviance, 0) / (log_bias(looks) * np.maximum(dates - 2, 1)), dates


def speckle_dispersions(looks: float, shape: tuple[int, int], steps: int = 1) -> np.ndarray:
    """Those of simulated speckle (time, pixel), whose spread is no excess."""
    speckle = np.random.default_rng(0).gamma(looks, 1, shape).astype(np.float32)
    return dispersions(np.maximum(speckle, np.float32(1e-30)), looks, steps)[0]


def fit_prior(pixels: np.ndarray, looks: float, weather: bool) -> Prior | None:
    """The scene's prior; None if speckle explains the sample, or if it is too small to tell.

    Speckle never explains a scene with ``weather``, as no gain fits each of its pixels.
    """
    if len(pixels) < _FEWEST_DATES:
        return None
    pixels = np.ascontiguousarray(
        pixels[:, :: max(1, pixels.shape[1] // 16_000, pixels.size // 2**21)]
    )
    found, dates = dispersions(pixels, looks)
    usual = int(np.median(dates))
    found = found[dates >= max(0.8 * usual, _FEWEST_DATES)]
    if len(found) < _FEWEST_PIXELS:
        return None
    null = speckle_dispersions(looks, (usual, min(8000, 2**20 // usual)))
    middle, high = np.quantile(found, _QUANTILES)
    if not weather and high < 1.15 * np.quantile(null, _QUANTILES[1]):
        return None
    shares = (np.arange(len(null)) + 0.5) / len(null)

    @cache
    def law(index: int) -> tuple[float, float]:
        """The median under a prior, and by how much its tail is lighter than the sample's."""
        inverses = _FREEDOMS[index] / special.chdtri(_FREEDOMS[index], shares[::16])
        own_middle, own_high = np.quantile(null * np.resize(inverses, len(null)), _QUANTILES)
        return own_middle, np.log(own_middle / own_high * high / middle)

    # The tail grows lighter with the freedom.
    past = bisect(range(1, len(_FREEDOMS) - 1), 0.0, key=lambda index: law(index)[1]) + 1
    best = min(past - 1, past, key=lambda index: abs(law(index)[1]))
    return Prior(float(middle / law(best)[0]), float(_FREEDOMS[best]))


def penalty_factor(
    stack: np.ndarray, looks: float, prior: Prior, pfa: float, steps: int
) -> np.ndarray:
    """(y, x): by how much a change's likelihood ratio must exceed what speckle alone asks for."""
    found, dates = dispersions(stack.reshape(len(stack), -1), looks, steps)
    own = np.maximum(dates - 2, 0)
    pooled = moderated_variance(own * found, own, prior.scale, prior.freedom)
    lengths = np.arange(len(stack) + 1)
    tails = pfa / (2 * np.maximum(lengths - 1, 1))

    def widening(extra: float) -> np.ndarray:
        """A variance that is estimated turns the Gaussian quantile into Student's."""
        student = special.stdtrit(extra + np.maximum(lengths - 2, 1), tails)
        return np.asarray((student / special.ndtri(tails))[dates] ** 2)

    # The prior may raise a calm pixel's dispersion, but never lowers a restless one's.
    alone = np.where(dates >= _FEWEST_DATES, found * widening(0), 0)
    factor = _MARGIN * np.maximum(pooled * widening(prior.freedom), alone)
    return np.asarray(np.maximum(factor, 1).reshape(stack.shape[1:]))
