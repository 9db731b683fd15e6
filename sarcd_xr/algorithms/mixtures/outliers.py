"""The suspects: objects that one image shows otherwise than the other predicts.

A large change forms a dense cluster of its own, so a density cannot tell it from unchanged ground.
A regression can, because it allows one answer only. It is fitted again and again, each time with
less weight on the objects that it fits badly.
"""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from sarcd_xr.algorithms.mixtures import rules
from sarcd_xr.stats.otsu import otsu

#: Averages a value of each point over so many pixels around it.
Context = Callable[[np.ndarray, float], np.ndarray]
#: About so many points are fitted.
_FITTED = 8000


class View(NamedTuple):
    """What one image shows of the points."""

    #: (point, feature), of the points themselves and of their surroundings.
    own: np.ndarray
    around: np.ndarray
    is_radar: bool
    #: The least error that counts, in standard deviations.
    size: float
    #: (point, band) in dB. Only radar has any.
    levels: np.ndarray


class Guess(NamedTuple):
    #: For each point, how far it lies off the regression, as a share of a suspect's limit.
    distance: np.ndarray
    #: The same of the point alone, without those around it.
    own: np.ndarray
    #: The root mean square error of the best prediction, in standard deviations.
    thickness: float
    #: Whether another start, which is no less likely to be right, has other suspects.
    is_contested: bool = False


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
    near = values[values <= rules.RULES.far * np.median(values[known])]
    return max(float(np.median(near)), 0.01)


def _fitted(
    views: Sequence[View],
    splines: Sequence[_Spline],
    context: Context,
    start: np.ndarray,
    known: np.ndarray,
) -> tuple[Guess, float]:
    """The fit from the points of ``start``, and its usual error."""
    rule, weights, errors = rules.RULES, start.astype(float), [1.0, 1.0]
    for turn in range(rule.stiff_rounds + rule.rounds):
        each, units, misses = [], [], []
        for n, (spline, view) in enumerate(zip(splines, views[::-1], strict=True)):
            error = spline.errors(view.own, weights, turn < rule.stiff_rounds)
            misses.append((error, view.size))
            own, errors[n] = _distances(error, weights)
            rarity = np.maximum(np.sqrt(((view.own - error) ** 2).mean(axis=1)) - 1, 0)
            own /= np.hypot(1, rule.tolerance * rarity / errors[n])
            near = context(own, rule.context)
            usual = _usual(near, known)
            each.append(np.array([near, own]) / usual)
            units.append(errors[n] * usual)
        # The image that shows a change has the longer tail of errors.
        tails = np.maximum([np.quantile(near, 1 - rule.tail) - 1 for near, _ in each], 0.01)
        shares = tails * [rule.forward, 1]
        distance, alone = np.average(each, 0, shares)
        weights = 1 / (1 + (distance / rule.outlier) ** 4)
    values = distance[:: 1 + len(distance) // 30_000] ** 2
    split = otsu(np.minimum(values, np.quantile(values, 1 - rule.wildest)))
    limit = np.clip(np.sqrt(split.last) if split else 0, rule.least, rule.most)
    size = np.max([np.sqrt((error**2).mean(axis=1)) / least for error, least in misses], axis=0)
    distance = np.minimum(distance / limit, context(size, rule.context))
    guess = Guess(distance, np.minimum(alone / limit, size), min(errors))
    return guess, float(np.sqrt(np.prod(units)))


def _agree(first: Guess, second: Guess) -> bool:
    one, other = first.distance > 1, second.distance > 1
    return bool(2 * (one & other).sum() >= rules.RULES.agreed * (one.sum() + other.sum()))


def _alike(views: Sequence[View], context: Context) -> np.ndarray:
    """The points that two radar images show equally bright."""
    first, second = (view.levels.T for view in views)
    if not first.size or first.shape != second.shape:
        return np.zeros(first.shape[1], bool)
    steps = [context(step, rules.RULES.context) for step in second - first]
    return np.asarray(np.mean(np.square(steps), axis=0) < rules.RULES.min_db**2)


def _compared(views: Sequence[View], context: Context, known: np.ndarray | None) -> Guess:
    """A large change can bend the fit from all points to itself, so it is started again elsewhere.

    A start from the points ``known`` to be unchanged counts only if it leads elsewhere, since a
    training area seldom has every kind of ground. A start from a part of the scene only raises a
    doubt, since on real pairs its map is the worse one as often as not. A spline that ``bends`` is
    not started from parts, because it then fits one branch of an intact manifold best. A start from
    ground that is equally bright in both images only raises a doubt too, as their gains may differ.
    """
    rule, every = rules.RULES, np.ones(len(views[0].own), bool)
    bends = views[0].is_radar != views[1].is_radar  # Images of one kind follow by a parabola.
    fit = partial(_fitted, views, [_Spline(v.own, v.around, bends) for v in views], context)
    guess, error = fit(every, every)
    if known is not None:
        taught = fit(known, known)[0]
        return guess if _agree(guess, taught) else taught
    if bends:
        return guess
    alike = _alike(views, context)
    if alike.mean() > rule.few and (
        (guess.distance[alike] > 1).mean() > rule.most_flagged
        or not _agree(guess, fit(alike, alike)[0])
    ):
        return guess._replace(is_contested=True)
    parts = np.arange(len(every)) * rule.parts // len(every)
    rival, least = min((fit(parts == n, every) for n in np.unique(parts)), key=itemgetter(1))
    is_better = least < (1 - rule.better) * error
    return guess._replace(is_contested=is_better and not _agree(guess, rival))


def first_guess(views: Sequence[View], context: Context, known: np.ndarray | None) -> Guess:
    """Each image is compared with the first, so that two later ones that agree hide no change."""
    found = (_compared((views[0], view), context, known) for view in views[1:])
    distance, own, thickness, contested = zip(*found, strict=True)
    return Guess(np.max(distance, axis=0), np.max(own, axis=0), max(thickness), any(contested))


def _explained(given: np.ndarray, target: np.ndarray) -> float:
    """The share of one image's variance that another's values predict."""
    errors = _Spline(given, given[:, :0]).errors(target, np.ones(len(target)), False)
    return float(1 - (errors.var(axis=0).sum() + 1e-4) / (target.var(axis=0).sum() + 1e-4))


def doubt_of(
    images: Sequence[np.ndarray], flagged: np.ndarray, guess: Guess, has_optical: bool
) -> str | None:
    """Why a map that had no training area may be wrong as a whole, if there is a reason."""
    rule = rules.RULES
    if (share := flagged.mean()) > rule.most_flagged:
        return f"{share:.0%} of the scene is flagged, so changed and unchanged may be swapped"
    if guess.is_contested:
        return "it depends on which part of the scene is taken for unchanged"
    if not has_optical:  # Speckle makes even a good pair of radar images agree loosely.
        return None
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
