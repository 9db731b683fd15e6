"""A first picture of the manifold: each image as a smooth function of the others.

A large change forms a dense cluster of its own, so a density cannot tell it from unchanged ground.
A regression can, because it allows one answer only.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sarcd_xr.stats.otsu import otsu

#: Averages a value of each point over its surroundings in the image.
Context = Callable[[np.ndarray], np.ndarray]

#: Variance, in standardised features, under which no residual of a loose fit is trusted.
_FLOOR = 0.02
#: No manifold is taken for thinner, since the means of small objects are never that exact.
THINNEST = 0.025
_TRIMMED = 0.3
_KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)
#: An outlier is this many times further off than a usual point: of a loose fit, of a tight one.
_LOOSE_LIMIT, _TIGHT_LIMIT = 1.8, 4.5


class Outliers(NamedTuple):
    """The points that lie clearly off a regression, and how far the others do."""

    suspect: np.ndarray
    thickness: float
    #: Points as far off as a suspect, but too thin or small for their surroundings to agree.
    doubtful: np.ndarray | np.bool_ = np.False_


def _errors(
    points: np.ndarray, image: slice, weights: np.ndarray, knots: Sequence[float], ridge: float
) -> np.ndarray:
    """What a quadratic spline in each feature of the other images leaves of this one's."""
    inputs, target = np.delete(points, image, axis=1), points[:, image]
    # The leading component of many bands spreads more widely than one band.
    inputs = np.clip(inputs / np.maximum(inputs.std(axis=0), 1), -3, 3)
    bends = [np.maximum(inputs - knot, 0) ** 2 for knot in np.quantile(inputs, knots, axis=0)]
    basis = np.column_stack([np.ones(len(inputs)), inputs, inputs**2, *bends])
    used = basis * (weights / weights.sum())[:, None]
    normal = used.T @ basis + ridge * np.eye(basis.shape[1])
    return np.asarray(target - basis @ np.linalg.solve(normal, used.T @ target))


def otsu_of_squares(distances: np.ndarray) -> float:
    """The distance that best parts the squares in two. The furthest 1 % cannot draw it out."""
    values = distances**2
    split = otsu(np.minimum(values, np.quantile(values, 0.99)))
    return float(np.sqrt(split.last if split else values.max()))


def loose_outliers(
    points: np.ndarray, images: Sequence[slice], context: Context, known: np.ndarray | None
) -> Outliers:
    """For images that say little of each other: stiff fits in all directions, then Otsu's cut.

    With no points ``known`` to be unchanged, the fit is repeated without its worst points.
    """
    trusted = np.ones(len(points), bool) if known is None else known
    for _ in range(6 if known is None else 1):
        total, spreads = np.zeros(len(points)), []
        for image in images:
            error = _errors(points, image, trusted * 1.0, (), 1e-3)
            covariance = error[trusted].T @ error[trusted] / trusted.sum()
            spreads.append(np.sqrt(covariance.diagonal().mean()))
            precision = np.linalg.inv(covariance + _FLOOR * np.eye(len(covariance)))
            total += (error @ precision * error).mean(axis=1)
        distance = context(np.sqrt(total / len(images)))
        trusted = distance <= np.quantile(distance, 1 - _TRIMMED)
    usual = max(np.median(distance if known is None else distance[known]), 1)
    limit = max(otsu_of_squares(distance), _LOOSE_LIMIT * usual)
    suspect = distance > limit
    doubtful = total > (np.median(total[suspect]) if suspect.any() else np.inf)
    return Outliers(suspect, float(max(min(spreads), THINNEST)), doubtful)


def tight_outliers(
    points: np.ndarray, image: slice, context: Context, known: np.ndarray | None
) -> Outliers:
    """For an image that is nearly a function of the others: a robust spline, then its outliers."""
    weights = np.ones(len(points)) if known is None else known * 1.0
    for step in range(12):
        error = _errors(points, image, weights, _KNOTS if step > 7 else (), 1e-5)
        distance = np.sqrt(np.mean([context(band) ** 2 for band in error.T], axis=0))
        usual = np.median(distance if known is None else distance[known])
        # A small training area is fitted too well to tell the thickness alone.
        thickness = max(1.5 * usual, 2.6 * np.quantile(distance, 0.3), THINNEST)
        weights = 1 / (1 + (distance / thickness / 2) ** 4)
    limit = _TIGHT_LIMIT * thickness
    # Outliers that thin out from the limit on are the tail of the unchanged objects: small or
    # bright ones. A change lies far beyond it, or rivals the octave below it in number.
    near, beyond, far = ((distance > factor * limit).sum() for factor in (0.5, 1, 2))
    if far < 0.4 * beyond and beyond < 0.65 * (near - beyond):
        limit *= 3
    return Outliers(distance > limit, float(thickness))
