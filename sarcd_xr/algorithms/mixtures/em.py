"""A mixture per window, by EM with the annihilation of Figueiredo and Jain (2002).

The model is eq. 10 of Prendes et al., "Performance assessment of a recent change detection method"
(2015), with the laws of their eq. 3 and 4.

Within a component the bands are independent, each Gaussian or gamma. Both log densities are
linear in two statistics of a pixel: (x, x^2) and (x, log x). Rows 2b and 2b + 1 of ``stats`` hold
them for band b, in the window's own units, so both EM steps are sums along contiguous rows.
The living components are always the first ``k`` rows of the state.
"""

import math
from typing import NamedTuple

import numpy as np

from sarcd_xr._jit import inline_kernel, kernel, vector_kernel

MOST_COMPONENTS = 6
_MOST_STEPS = 30
#: EM stops when a step shortens the message by less than this, in nats per pixel.
_TOLERANCE = 3e-3
#: The least variance of a component, as a share of the window's variance (Gaussian) or of the
#: component's squared mean (gamma). Without it, clipped pixels have infinite likelihood.
_LEAST_VARIANCE = 1e-3


class _Window(NamedTuple):
    is_gamma: np.ndarray
    stats: np.ndarray  # (2 bands, pixels)
    offset: np.ndarray  # (bands,): a pixel's value is offset + scale * x
    scale: np.ndarray
    rounding: np.ndarray  # (bands,): the least variance of x that its grey levels resolve


class _Mixture(NamedTuple):
    shares: np.ndarray  # (components, pixels): the responsibilities
    support: np.ndarray  # (components,): their sums
    moments: np.ndarray  # (components, 2 bands): the means of the statistics
    peak: np.ndarray  # (pixels,): scratch
    total: np.ndarray


def fit_windows(
    data: np.ndarray, is_gamma: np.ndarray, corners: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Fit a mixture to each square window, and choose its number of components.

    Parameters
    ----------
    data
        (bands, y, x). A pixel that is not finite in every band takes no part.
    is_gamma
        Per band: gamma if true, else Gaussian. Zeros in a gamma band count as half the
        window's least positive value.
    corners
        (n, 2) top-left pixels. Windows are clipped to the image.

    Returns
    -------
    weights
        (n, MOST_COMPONENTS): each component's share of the pixels. 0 if annihilated or empty.
    means
        (n, MOST_COMPONENTS, bands). 0 where the weight is 0.
    """
    data = np.ascontiguousarray(data, np.float32)
    bands = len(data)
    corners = np.ascontiguousarray(corners, np.int64).reshape(-1, 2)
    weights = np.zeros((len(corners), MOST_COMPONENTS), np.float32)
    means = np.zeros((*weights.shape, bands), np.float32)
    window = _Window(
        np.array(is_gamma, bool).reshape(bands),
        np.empty((2 * bands, size * size), np.float32),
        np.empty(bands),
        np.empty(bands),
        np.empty(bands),
    )
    mixture = _Mixture(
        np.empty((MOST_COMPONENTS, size * size), np.float32),
        np.empty(MOST_COMPONENTS),
        np.empty((MOST_COMPONENTS, 2 * bands)),
        np.empty(size * size, np.float32),
        np.empty(size * size, np.float32),
    )
    _fit_all(data, corners, int(size), window, mixture, weights, means)
    return weights, means


@kernel
def _fit_all(
    data: np.ndarray,
    corners: np.ndarray,
    size: int,
    window: _Window,
    mixture: _Mixture,
    weights: np.ndarray,
    means: np.ndarray,
) -> None:
    for w in range(len(corners)):
        n = _gather(data, corners[w, 0], corners[w, 1], size, window.stats)
        if n == 0:
            continue
        for band in range(len(data)):
            _standardise(window, band, n)
        k = _split(window, mixture.shares, n)
        shortest = np.inf
        while True:
            k, length = _converge(window, mixture, n, k)
            if length < shortest:
                shortest = length
                _record(window, mixture, k, weights[w], means[w])
            if k == 1:
                break
            k = _merge_closest(mixture.shares, n, k)


@kernel
def _gather(data: np.ndarray, top: int, left: int, size: int, stats: np.ndarray) -> int:
    """Copy the window's valid pixels to the even rows of ``stats``, and count them."""
    bands, height, width = data.shape
    n = 0
    for y in range(max(top, 0), min(top + size, height)):
        for x in range(max(left, 0), min(left + size, width)):
            valid = True
            for band in range(bands):
                stats[2 * band, n] = data[band, y, x]
                valid &= math.isfinite(data[band, y, x])
            n += valid
    return n


@kernel
def _rounding(x: np.ndarray, n: int) -> float:
    """The least variance, from the least step between neighbours.

    Below a third of the squared step, noise would be fitted with a component per grey level.
    Where hardly a pixel differs from both neighbours, the step is an edge, to be resolved.
    """
    step, lone = np.inf, 0
    for i in range(1, n):
        gap = abs(np.float64(x[i]) - x[i - 1])
        step = min(step, gap if gap > 0 else np.inf)
        lone += gap > 0 and x[i] != x[min(i + 1, n - 1)]
    return step**2 / (3 if lone > n / 20 else 50) if step < np.inf else 0.0


@kernel
def _standardise(window: _Window, band: int, n: int) -> None:
    """Turn one band's values into its two statistics."""
    x, second = window.stats[2 * band], window.stats[2 * band + 1]
    is_gamma = window.is_gamma[band]
    least, mean, variance, rounding = np.inf, 0.0, 0.0, _rounding(x, n)
    for i in range(n):
        least = min(least, x[i] if x[i] > 0 else np.inf)
    for i in range(n):
        if is_gamma and x[i] <= 0:
            x[i] = least / 2 if least < np.inf else 0.0
        mean += x[i]
    mean /= n
    for i in range(n):
        variance += (x[i] - mean) ** 2
    offset, scale = (0.0, mean) if is_gamma else (mean, math.sqrt(variance / n))
    window.offset[band], window.scale[band] = offset, scale
    window.rounding[band] = rounding / scale**2 if scale > 0 else 0.0
    for i in range(n):
        if is_gamma:
            x[i] = max(x[i] / scale, 1e-12) if scale > 0 else 1.0
            second[i] = math.log(x[i])
        else:
            x[i] = (x[i] - offset) / scale if scale > 0 else 0.0
            second[i] = x[i] * x[i]


@vector_kernel
def _split(window: _Window, shares: np.ndarray, n: int) -> int:
    """The start: cut the most scattered group at its mean, again and again.

    Scatter is measured against the differences between neighbours, so that a band that shows
    objects is cut before one that shows only noise. Gamma bands are cut on their logarithm.
    """
    stats, bands = window.stats, len(window.is_gamma)
    most = min(MOST_COMPONENTS, max(1, n // (2 * bands + 1)))
    noise = np.full(bands, 1e-6)
    for band in range(bands):
        row = 2 * band + window.is_gamma[band]
        for i in range(n - 1):
            noise[band] += abs(stats[row, i + 1] - stats[row, i])
    shares[0, :n] = 1
    for k in range(1, most):
        widest, group, cut_row, cut = 0.0, -1, 0, 0.0
        for j in range(k):
            for band in range(bands):
                row = 2 * band + window.is_gamma[band]
                mean, scatter = _mean_and_scatter(shares, j, stats, row, n)
                if scatter > 1e-4 and scatter / noise[band] ** 2 > widest:
                    widest, group, cut_row, cut = scatter / noise[band] ** 2, j, row, mean
        if group < 0:
            return k
        for i in range(n):
            # The margin keeps a grey level that equals the mean on one side, whatever the units.
            shares[k, i] = shares[group, i] * (stats[cut_row, i] > cut + 1e-5)
            shares[group, i] -= shares[k, i]
    return most


@inline_kernel
def _mean_and_scatter(
    shares: np.ndarray, j: int, stats: np.ndarray, row: int, n: int
) -> tuple[float, float]:
    mean = _dot(shares, j, stats, row, n) / _dot(shares, j, shares, j, n)
    scatter = np.float32(0)
    for i in range(n):
        scatter += shares[j, i] * (stats[row, i] - mean) * (stats[row, i] - mean)
    return mean, float(scatter)


@inline_kernel
def _dot(a: np.ndarray, row_a: int, b: np.ndarray, row_b: int, n: int) -> float:
    total = np.float32(0)
    for i in range(n):
        total += a[row_a, i] * b[row_b, i]
    return total  # type: ignore[return-value]


@kernel
def _converge(window: _Window, mixture: _Mixture, n: int, k: int) -> tuple[int, float]:
    """Run EM from the present shares. Returns the components left and the message length."""
    bands = len(window.is_gamma)
    length = np.inf
    for _ in range(_MOST_STEPS):
        before, previous = k, length
        k = _maximise(window.stats, mixture, n, k)
        _log_densities(window, mixture, n, k)
        length = _parameter_length(mixture.support, n, k, bands) - _normalise(mixture, n, k)
        if k == 1 or (k == before and previous - length < _TOLERANCE * n):
            break
    return k, length


@vector_kernel
def _maximise(stats: np.ndarray, mixture: _Mixture, n: int, k: int) -> int:
    """The M step. A component needs more pixels than half its parameters, or it is annihilated."""
    shares, support, moments = mixture.shares, mixture.support, mixture.moments
    alive = 0
    for j in range(k):
        count = np.float32(0)
        for i in range(n):
            count += shares[j, i]
        if k > 1 and count <= len(stats) / 2:
            continue
        support[alive] = count
        for row in range(len(stats)):
            moments[alive, row] = _dot(shares, j, stats, row, n) / count
        alive += 1
    return alive


@inline_kernel
def _gaussian_terms(mean: float, square: float, rounding: float) -> tuple[float, float, float]:
    """The log density's constant, and its factors of x and x^2."""
    variance = max(square - mean * mean, rounding, _LEAST_VARIANCE)
    return -0.5 * (math.log(variance) + mean * mean / variance), mean / variance, -0.5 / variance


@inline_kernel
def _gamma_terms(mean: float, mean_log: float, rounding: float) -> tuple[float, float, float]:
    """The log density's constant, and its factors of x and log x."""
    log_mean = math.log(mean)
    spread = max(log_mean - mean_log, min(rounding / mean**2, 1.0) / 2, _LEAST_VARIANCE / 2)
    # Minka's closed form for the most likely shape.
    shape = (3 - spread + math.sqrt((spread - 3) ** 2 + 24 * spread)) / (12 * spread)
    return shape * (math.log(shape) - log_mean) - math.lgamma(shape), -shape / mean, shape - 1


@vector_kernel
def _log_densities(window: _Window, mixture: _Mixture, n: int, k: int) -> None:
    """Fill ``shares`` with the logarithm of weight times density."""
    stats, shares, moments = window.stats, mixture.shares, mixture.moments
    bands = len(window.is_gamma)
    spare = mixture.support[:k].sum() - k * bands
    for j in range(k):
        log_weight = math.log((mixture.support[j] - bands) / spare) if k > 1 else 0.0
        for i in range(n):
            shares[j, i] = log_weight
        for band in range(bands):
            first, second = moments[j, 2 * band], moments[j, 2 * band + 1]
            if window.is_gamma[band]:
                terms = _gamma_terms(first, second, window.rounding[band])
            else:
                terms = _gaussian_terms(first, second, window.rounding[band])
            c, a, b = np.float32(terms[0]), np.float32(terms[1]), np.float32(terms[2])
            for i in range(n):
                shares[j, i] += c + a * stats[2 * band, i] + b * stats[2 * band + 1, i]


@inline_kernel
def _exp_of_negative(x: np.float32) -> np.float32:
    """exp(x) as a power of a short series, which vectorises where the library call does not."""
    f = np.float32
    t = max(x, f(-30)) * f(1 / 64)
    y = f(1) + t * (f(1) + t * (f(1 / 2) + t * (f(1 / 6) + t * (f(1 / 24) + t * f(1 / 120)))))
    for _ in range(6):
        y *= y
    return y


@vector_kernel
def _normalise(mixture: _Mixture, n: int, k: int) -> float:
    """Turn log densities into responsibilities. Returns the log likelihood."""
    shares, peak, total = mixture.shares, mixture.peak, mixture.total
    for i in range(n):
        peak[i], total[i] = shares[0, i], 0
    for j in range(1, k):
        for i in range(n):
            peak[i] = max(peak[i], shares[j, i])
    for j in range(k):
        for i in range(n):
            shares[j, i] = _exp_of_negative(shares[j, i] - peak[i])
            total[i] += shares[j, i]
    for j in range(k):
        for i in range(n):
            shares[j, i] /= total[i]
    likelihood = 0.0
    # One logarithm for as many pixels as cannot overflow the product.
    for start in range(0, n, 256):
        product = 1.0
        for i in range(min(256, n - start)):
            product *= total[start + i]
            likelihood += peak[start + i]
        likelihood += math.log(product)
    return likelihood


@kernel
def _parameter_length(support: np.ndarray, n: int, k: int, bands: int) -> float:
    """The nats that state the parameters, two per band and a weight for each component.

    The paper's log(pixels / 12) is negative below 12 pixels, and so rewards tiny components.
    In small windows that matters, so this leaves out the 12.
    """
    length = k * (math.log(n) + 2 * bands + 1) / 2
    for j in range(k):
        length += bands * math.log(support[j])
    return length


@vector_kernel
def _merge_closest(shares: np.ndarray, n: int, k: int) -> int:
    """Join the two components that overlap most. Dropping the lightest would lose small objects."""
    closest, keep, drop = -1.0, 0, 1
    for a in range(k):
        own = _dot(shares, a, shares, a, n)
        for b in range(a + 1, k):
            overlap = _dot(shares, a, shares, b, n) / math.sqrt(own * _dot(shares, b, shares, b, n))
            if overlap > closest:
                closest, keep, drop = overlap, a, b
    for i in range(n):
        shares[keep, i] += shares[drop, i]
        shares[drop, i] = shares[k - 1, i]
    return k - 1


@kernel
def _record(
    window: _Window, mixture: _Mixture, k: int, weights: np.ndarray, means: np.ndarray
) -> None:
    weights[:] = 0
    means[:] = 0
    total = mixture.support[:k].sum()
    for j in range(k):
        weights[j] = mixture.support[j] / total
        for band in range(means.shape[1]):
            means[j, band] = window.offset[band] + window.scale[band] * mixture.moments[j, 2 * band]
