"""Learn where unchanged objects lie, and score an object by how it lies off them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sarcd_xr.algorithms.mixtures import objects
from sarcd_xr.algorithms.mixtures.density import Density, fit_density, pool
from sarcd_xr.algorithms.mixtures.features import Features, fit_features
from sarcd_xr.algorithms.mixtures.objects import Objects, Sample
from sarcd_xr.algorithms.mixtures.outliers import Guess
from sarcd_xr.algorithms.mixtures.regression import THINNEST

#: The most blur of the densities, and that of the papers' score, in standardised features.
_BLUR, _PAPERS_BLUR = 0.2, 0.03
#: Of the mixtures of unchanged and of changed objects.
_COMPONENTS, _CHANGED_COMPONENTS = 9, 3
#: Prior odds of a change that pairs the images at random, and of one to something never seen.
_PAIRED, _UNSEEN = 0.05, 0.005
_POINTS = 1500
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
        wide = -(points**2).sum(axis=1) / 18 - points.shape[1] * np.log(3)
        other = np.logaddexp(paired + np.log(_PAIRED), wide + np.log(_UNSEEN))
        changed = np.logaddexp(self.changed.log_pdf(points), other)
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


def _mixture(
    points: np.ndarray, components: int, blur: float, rng: np.random.Generator, repeats: int = 2
) -> Density:
    draws = (points[rng.choice(len(points), _POINTS)] for _ in range(repeats))
    return pool([fit_density(d, components, blur**2 * np.eye(d.shape[1]), rng) for d in draws])


def learn(guess: Guess, known: np.ndarray | None, rng: np.random.Generator) -> Manifold:
    """Learn from a sample of a scene's objects, of which those ``known`` are unchanged."""
    features, points, (suspect, thickness, doubtful) = guess
    blur = min(0.7 * max(thickness, THINNEST), _BLUR)
    scene = _mixture(points, _COMPONENTS, blur, rng, 1)
    if known is not None:
        suspect = suspect & ~known
    trusted = ~doubtful if not doubtful.all() else ~suspect
    unchanged = _mixture(points[trusted], _COMPONENTS, blur, rng)
    if known is not None:
        unchanged = pool([unchanged, _mixture(points[known], _COMPONENTS, blur, rng)])
    changed = _mixture(points[suspect], _CHANGED_COMPONENTS, blur, rng) if suspect.any() else scene
    # The root, because the first guess finds only the clearest part of a change.
    odds = np.sqrt(max(suspect.mean() / (1 - suspect.mean()), 1e-12))
    return Manifold(features, unchanged, changed._replace(weights=odds * changed.weights), scene)


def learn_density(sample: Sample, bands: Sequence[int], rng: np.random.Generator) -> TrainedDensity:
    """Learn from the marked objects alone, with radar as linear intensity."""
    means = sample.means[sample.marked]
    features = fit_features(means, np.zeros(sum(bands), bool), bands)
    density = _mixture(features(means), _COMPONENTS, _PAPERS_BLUR, rng)
    threshold = np.quantile(density.log_pdf(features(means)), _FLAGGED)
    return TrainedDensity(features, density._replace(weights=density.weights / np.exp(threshold)))
