"""The marginal likelihood of a class of pixels (eq. 26), from its running sums.

With conjugate priors its logarithm is a term that depends on the count alone, minus
``shape * log(rate)`` for each band. Factors that every partition shares are left out. A pixel's
predictive density (Prendes et al., ICASSP 2015, eq. 27) is the ratio of two such evidences.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from sarcd_xr._jit import inline_kernel, kernel
from sarcd_xr.algorithms.mixtures.priors import Prior

# Columns of a table of classes. The sums of the bands follow, then their sums of squares.
COUNT, EVIDENCE, SUMS = 0, 1, 2
# Columns of ``Model.bands``. Strength is 0 in a gamma band.
_SHAPE, _GAIN, _STRENGTH = 0, 1, 2


class Model(NamedTuple):
    """A window's pixels and its prior, in units in which every band's prior scale is 1."""

    pixels: np.ndarray  #: (pixels, bands)
    bands: np.ndarray  #: (bands, 3): prior shape, shape gained per pixel, prior pixel count
    by_count: np.ndarray  #: the part of the log evidence that depends on the count alone


def build_model(data: np.ndarray, is_gamma: np.ndarray, prior: Prior) -> Model:
    """Standardise ``(bands, y, x)`` data and tabulate what does not depend on the labels."""
    shape, scale, centre, strength, looks, weight = (np.asarray(f, np.float64) for f in prior)
    values = data.reshape(len(data), -1).T
    pixels = np.where(is_gamma, np.maximum(values, 0) / scale, (values - centre) / np.sqrt(scale))
    gain = weight * np.where(is_gamma, looks, 0.5)
    prior_count = np.where(is_gamma, 0.0, strength / weight)
    counts = np.arange(len(pixels) + 1)[:, None]
    by_count = (gammaln(shape + gain * counts) - gammaln(shape)).sum(axis=1)
    by_count -= 0.5 * np.log1p(counts / prior_count[~is_gamma]).sum(axis=1)
    return Model(np.ascontiguousarray(pixels), np.stack([shape, gain, prior_count], 1), by_count)


@inline_kernel
def _band_term(bands: np.ndarray, band: int, count: float, total: float, squares: float) -> float:
    strength, gain = bands[band, _STRENGTH], bands[band, _GAIN]
    scatter = squares - total * total / (strength + count) if strength > 0 else total
    # Running sums can round to just below zero.
    return float((bands[band, _SHAPE] + gain * count) * math.log(1.0 + gain * max(scatter, 0.0)))


@inline_kernel
def evidence_with(model: Model, classes: np.ndarray, label: int, pixel: int, sign: int) -> float:
    """The log evidence of a class if the pixel were added (sign 1) or removed (sign -1)."""
    n_bands = len(model.bands)
    count = classes[label, COUNT] + sign
    evidence = model.by_count[int(count)]
    for band in range(n_bands):
        value = model.pixels[pixel, band]
        total = classes[label, SUMS + band] + sign * value
        squares = classes[label, SUMS + n_bands + band] + sign * value * value
        evidence -= _band_term(model.bands, band, count, total, squares)
    return float(evidence)


@inline_kernel
def evidence_of_union(model: Model, classes: np.ndarray, first: int, second: int) -> float:
    """The log evidence of two classes taken as one."""
    n_bands = len(model.bands)
    count = classes[first, COUNT] + classes[second, COUNT]
    evidence = model.by_count[int(count)]
    for band in range(n_bands):
        column = SUMS + band
        total = classes[first, column] + classes[second, column]
        squares = classes[first, column + n_bands] + classes[second, column + n_bands]
        evidence -= _band_term(model.bands, band, count, total, squares)
    return float(evidence)


@inline_kernel
def accumulate(model: Model, classes: np.ndarray, label: int, pixel: int, sign: int) -> None:
    """Add a pixel to a class's sums, or remove it. The caller updates the evidence."""
    n_bands = len(model.bands)
    classes[label, COUNT] += sign
    for band in range(n_bands):
        value = model.pixels[pixel, band]
        classes[label, SUMS + band] += sign * value
        classes[label, SUMS + n_bands + band] += sign * value * value


@kernel
def tabulate(model: Model, labels: np.ndarray) -> np.ndarray:
    """The table of classes for flat labels. Its last row is always an empty class."""
    empty = labels.size
    classes = np.zeros((empty + 1, SUMS + 2 * len(model.bands)))
    for pixel in range(labels.size):
        if labels[pixel] >= 0:
            accumulate(model, classes, labels[pixel], pixel, 1)
    for label in range(empty):
        if classes[label, COUNT] > 0:
            classes[label, EVIDENCE] = evidence_of_union(model, classes, label, empty)
    return classes
