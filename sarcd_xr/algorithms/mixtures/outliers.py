"""The suspects: objects that one image shows otherwise than the other predicts.

A large change forms a dense cluster of its own, so a density cannot tell it from unchanged ground.
A regression can, because it allows one answer only. It is fitted again and again, each time with
less weight on the objects that it fits badly.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from sarcd_xr.algorithms.mixtures import rules
from sarcd_xr.stats.otsu import otsu

#: Averages a value of each point over so many pixels around it.
Context = Callable[[np.ndarray, float], np.ndarray]
#: About so many points are fitted.
_FITTED = 8000


class Guess(NamedTuple):
    #: For each point, how far it lies off the regression, as a share of a suspect's limit.
    distance: np.ndarray
    #: The same of the point alone, without those around it.
    own: np.ndarray
    #: The root mean square error of the best prediction, in standard deviations.
    thickness: float


class _Spline:
    """A quadratic spline in each band of one image, and a plane in its surroundings."""

    def __init__(self, own: np.ndarray, around: np.ndarray, bends: bool = True) -> None:
        own, count = own.clip(-5, 5), rules.RULES.knots * bends
        knots = np.quantile(own, (np.arange(count) + 0.5) / max(count, 1), axis=0)
        around = (around - around.mean(axis=0)) / (around.std(axis=0) + 1e-9)
        arcs = [np.maximum(own - knot, 0) ** 2 for knot in knots]
        terms = [np.ones((len(own), 1)), own, own**2, *arcs, around.clip(-3, 3)]
        self._basis = np.hstack(terms, dtype="f4")
        self._is_beyond_parabola = np.arange(self._basis.shape[1]) > 2 * own.shape[1]

    def errors(self, target: np.ndarray, weights: np.ndarray, is_stiff: bool) -> np.ndarray:
        """If it ``is_stiff``, a ridge holds it near a parabola."""
        ridge = is_stiff * self._is_beyond_parabola + 1e-6
        few = slice(None, None, 1 + len(weights) // _FITTED)
        basis = self._basis[few].astype(float)
        used = basis.T * (weights[few] / weights[few].sum())
        found = np.linalg.solve(used @ basis + np.diag(ridge), used @ target[few])
        return np.asarray(target - self._basis @ found.astype("f4"))


def looseness(given: np.ndarray, target: np.ndarray) -> float:
    """What a parabola in one image leaves of another, as a share of the spread of its bulk."""
    few = slice(None, None, 1 + len(target) // _FITTED)
    spline, weights = _Spline(given[few], given[few, :0]), np.ones(len(target[few]))
    for _ in range(rules.RULES.stiff_rounds + rules.RULES.rounds):
        size = np.linalg.norm(spline.errors(target[few], weights, True), axis=1)
        weights = 1 / (1 + (size / (rules.RULES.outlier * np.median(size) + 1e-9)) ** 4)
    spread = np.linalg.norm(np.ptp(np.quantile(target[few], [0.1, 0.9], axis=0), axis=0))
    return float(np.median(size) / (spread + 1e-9))


def _distances(error: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Mahalanobis distances, and the usual error."""
    covariance, floor = (error.T * weights) @ error / weights.sum(), rules.RULES.thinnest**2
    variance = covariance.diagonal().mean() + floor
    covariance += (floor + rules.RULES.shrinkage * variance) * np.eye(len(covariance))
    squares = (error @ np.linalg.inv(covariance) * error).mean(axis=1)
    return np.sqrt(squares), float(np.sqrt(variance))


def _usual(values: np.ndarray, known: np.ndarray) -> float:
    """Their median, without those that are far beyond the ``known`` ones."""
    near = values[values <= rules.RULES.most * np.median(values[known])]
    return max(float(np.median(near)), 0.01)


def _compared(
    images: Sequence[np.ndarray],
    around: Sequence[np.ndarray],
    context: Context,
    known: np.ndarray,
    bends: bool,
) -> Guess:
    rule, splines = (
        rules.RULES,
        [_Spline(*pair, bends) for pair in zip(images, around, strict=True)],
    )
    weights, errors = known.astype(float), [1.0, 1.0]
    for turn in range(rule.stiff_rounds + rule.rounds):
        each, units = [], []
        for n, (spline, target) in enumerate(zip(splines, images[::-1], strict=True)):
            error = spline.errors(target, weights, turn < rule.stiff_rounds)
            own, errors[n] = _distances(error, weights)
            rarity = np.maximum(np.sqrt(((target - error) ** 2).mean(axis=1)) - 1, 0)
            own /= np.hypot(1, rule.tolerance * rarity / errors[n])
            near = context(own, rule.context)
            each.append(np.array([near, own]) / _usual(near, known))
            units.append(errors[n] * _usual(near, known))
        # The image that shows a change has the longer tail of errors.
        tails = np.maximum([np.quantile(near, 1 - rule.tail) - 1 for near, _ in each], 0.01)
        shares = tails * [rule.forward, 1]
        distance, alone = np.average(each, 0, shares)
        weights = 1 / (1 + (distance / rule.outlier) ** 4)
    values = distance[:: 1 + len(distance) // 30_000] ** 2
    split = otsu(np.minimum(values, np.quantile(values, 1 - rule.wildest)))
    limit = np.clip(np.sqrt(split.last) if split else 0, rule.least, rule.most)
    limit = max(limit, rule.size * np.average(np.reciprocal(units), weights=shares))
    return Guess(distance / limit, alone / limit, min(errors))


def first_guess(
    images: Sequence[np.ndarray],
    around: Sequence[np.ndarray],
    is_radar: Sequence[bool],
    context: Context,
    known: np.ndarray | None,
) -> Guess:
    """From each image's (point, feature) values, and those of their surroundings.

    Each image is compared with the first, so that two later ones that agree hide no change. Images
    of one kind follow each other by a parabola. The fit starts from all points. The start from
    those ``known`` to be unchanged counts only if it leads elsewhere, since a training area seldom
    has every kind of ground, and has its errors.
    """

    def compared(n: int) -> Guess:
        pair = (images[0], images[n]), (around[0], around[n])
        fit = partial(_compared, *pair, context, bends=is_radar[0] != is_radar[n])
        guess = fit(np.ones(len(images[0]), bool))
        if known is None:
            return guess
        taught = fit(known)
        one, other = guess.distance > 1, taught.distance > 1
        overlap = 2 * (one & other).sum() / max(one.sum() + other.sum(), 1)
        return guess if overlap > rules.RULES.agreed else taught

    distance, own, thickness = zip(*map(compared, range(1, len(images))), strict=True)
    return Guess(np.max(distance, axis=0), np.max(own, axis=0), max(thickness))


def _explained(given: np.ndarray, target: np.ndarray) -> float:
    """The share of one image's variance that another's values predict."""
    errors = _Spline(given, given[:, :0]).errors(target, np.ones(len(target)), False)
    return float(1 - (errors.var(axis=0).sum() + 1e-4) / (target.var(axis=0).sum() + 1e-4))


def doubt_of(images: Sequence[np.ndarray], flagged: np.ndarray, guess: Guess) -> str | None:
    """Why a map that had no training area may be wrong as a whole, if there is a reason."""
    rule = rules.RULES
    if (share := flagged.mean()) > rule.most_flagged:
        return f"{share:.0%} of the scene is flagged, so changed and unchanged may be swapped"
    first, *others = (image[~flagged] for image in images)
    related = min(max(_explained(first, other), _explained(other, first)) for other in others)
    if related < rule.related:
        return "on what is taken for unchanged, one image says almost nothing about the other"
    if guess.thickness > rule.loosest:
        return "the images agree too loosely to rule out a change of much of the scene"
    return None


def stands_apart(log_odds: np.ndarray) -> bool:
    """Whether the usual flagged object is a clear case, and not just the tail of the errors."""
    flagged = log_odds[log_odds > 0]
    return not flagged.size or bool(np.median(flagged) >= np.log(rules.RULES.clear))
