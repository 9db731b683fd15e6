"""Learn where unchanged objects lie, and score an object by how it lies off them."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sarcd_xr.algorithms.mixtures import objects, rules
from sarcd_xr.algorithms.mixtures.density import Density, fit_density, pool
from sarcd_xr.algorithms.mixtures.features import Features, fit_features
from sarcd_xr.algorithms.mixtures.objects import Objects, Sample
from sarcd_xr.algorithms.mixtures.outliers import Guess, View, first_guess, looseness

#: The blur of the papers' density, in standardised features, its components, and the size of the
#: bootstrap samples that smooth it where a training area is small.
_PAPERS_BLUR, _PAPERS_COMPONENTS, _PAPERS_POINTS = 0.03, 9, 1500
#: A mixture is the mean of so many, each fitted to so many points, so that seeds agree.
_REPEATS, _POINTS = 3, 6000
#: The share of the training area that the papers' score flags.
_FLAGGED = 0.05


class Manifold(NamedTuple):
    """The laws of unchanged and of changed objects."""

    features: Features
    unchanged: Density
    #: The changes seen in the scene, weighted by their odds.
    changed: Density
    #: All objects. Any other change pairs what the images show at random.
    scene: Density

    def off(self, points: np.ndarray) -> np.ndarray:
        """The log-odds that objects have changed."""
        paired = sum(self.scene.marginal(s).log_pdf(points[:, s]) for s in self.features.images)
        changed = np.logaddexp(self.changed.log_pdf(points), paired + np.log(rules.RULES.paired))
        return np.asarray(changed - self.unchanged.log_pdf(points))

    def scores(self, points: Objects) -> np.ndarray:
        return objects.scores(points, self.off)


class TrainedDensity(NamedTuple):
    """The papers' detector: the density of the training area's objects, and nothing else."""

    features: Features
    #: Scaled so that it is 1 at the threshold.
    unchanged: Density

    def off(self, points: np.ndarray) -> np.ndarray:
        return -self.unchanged.log_pdf(points)

    def scores(self, points: Objects) -> np.ndarray:
        """Minus the log of each region's mean density (Prendes et al., ICASSP, eq. 28 and 29)."""
        labels, weights, means = points
        logs = np.full(weights.shape, -np.inf)
        logs[weights > 0] = np.log(weights[weights > 0]) - self.off(means[weights > 0])
        return np.asarray(np.append(-np.logaddexp.reduce(logs, axis=1), np.nan)[labels])


Learnt = Manifold | TrainedDensity


def as_lists(learnt: Learnt) -> dict[str, Any]:
    return {name: part._asdict() for name, part in learnt._asdict().items()}


def from_lists(parts: dict[str, Any]) -> Learnt:
    arrays: Any = {n: {k: np.asarray(v) for k, v in part.items()} for n, part in parts.items()}
    features = Features(**arrays.pop("features"))
    kind = Manifold if "changed" in arrays else TrainedDensity
    return kind(features, **{name: Density(**part) for name, part in arrays.items()})


def _pooled(draws: Iterable[np.ndarray], components: int, blur: float) -> Density:
    return pool([fit_density(d, components, blur**2 * np.eye(d.shape[1])) for d in draws])


def _mixture(
    points: np.ndarray, used: np.ndarray, components: int, blur: float, rng: np.random.Generator
) -> Density:
    """Of the ``used`` points. The draws are of all, so that one more or fewer changes little."""
    orders = (rng.permutation(len(points)) for _ in range(_REPEATS))
    return _pooled((points[order[used[order]][:_POINTS]] for order in orders), components, blur)


def features_of(means: np.ndarray, is_gamma: np.ndarray, bands: Sequence[int]) -> Features:
    """With radar, all images go on the log, unless an optical one predicts it almost exactly."""
    floors = np.where(is_gamma, rules.RULES.radar_floor, rules.RULES.optical_floor)
    logged, linear = (fit_features(means, shares, bands) for shares in (floors, 0.0))
    if is_gamma.all() or not is_gamma.any():
        return logged if is_gamma.all() else linear
    radar, points = np.repeat(is_gamma[np.cumsum(bands) - 1], linear.sizes), linear(means)
    return linear if looseness(points[:, ~radar], points[:, radar]) < rules.RULES.linear else logged


def learn(
    sample: Sample,
    features: Features,
    is_radar: Sequence[bool],
    known: np.ndarray | None,
    rng: np.random.Generator,
) -> tuple[Manifold, np.ndarray, Guess]:
    """Learn from a scene's objects, those ``known`` being unchanged. Gives their points too."""
    rule, points = rules.RULES, sample.points(features)
    images = [points[:, image] for image in features.images]
    radar = [
        own if is_so else slice(0) for own, is_so in zip(features.images, is_radar, strict=True)
    ]
    sizes = [max(rule.size, rule.min_db / features.decibels(own)) for own in radar]
    levels = [features.levels(sample.means, own) for own in radar]
    views = [*map(View, images, sample.surroundings(features), is_radar, sizes, levels)]
    guess = first_guess(views, sample.context, known)
    # As in Scott's rule for a bandwidth, few objects need more smoothing than many.
    blur, suspect = rule.blur * guess.thickness / sample.count**0.2, guess.distance > 1
    trusted = (guess.distance <= rule.doubtful) & (guess.own <= rule.thin)
    scene = _mixture(points, np.ones_like(trusted), rule.components, blur, rng)
    unchanged = _mixture(points, trusted, rule.components, blur, rng)
    changed = _mixture(points, suspect, 1, blur, rng) if suspect.any() else scene
    # The root, because the first guess finds only the clearest part of a change.
    odds = np.sqrt(max(suspect.mean() / (1 - suspect.mean()), 1e-12))
    changed = changed._replace(weights=odds * changed.weights)
    return Manifold(features, unchanged, changed, scene), points, guess


def learn_density(sample: Sample, bands: Sequence[int], rng: np.random.Generator) -> TrainedDensity:
    """Learn from the marked objects alone, with radar as linear intensity."""
    means = sample.means[sample.marked]
    features = fit_features(means, 0.0, bands)
    draws = (rng.choice(features(means), _PAPERS_POINTS) for _ in range(_REPEATS))
    density = _pooled(draws, _PAPERS_COMPONENTS, _PAPERS_BLUR)
    threshold = np.quantile(density.log_pdf(features(means)), _FLAGGED)
    return TrainedDensity(features, density._replace(weights=density.weights / np.exp(threshold)))
