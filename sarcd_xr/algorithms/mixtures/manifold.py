"""Learn where unchanged objects lie, and score an object by the odds that it changed."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sarcd_xr.algorithms.mixtures.density import Density, fit_density, pool
from sarcd_xr.algorithms.mixtures.features import Features, fit_features
from sarcd_xr.algorithms.mixtures.regression import (
    Context,
    Outliers,
    loose_outliers,
    tight_outliers,
)

#: The thickness under which a tight fit is trusted to find nothing, and to find a change.
_THIN, _FAIRLY_THIN = 0.18, 0.25
#: The most blur, in standardised features.
_BLUR = 0.2
#: Of the mixtures of unchanged and of changed objects.
_COMPONENTS, _CHANGED_COMPONENTS = 9, 3
#: Prior odds of a change that pairs the images at random, and of one to something never seen.
_PAIRED, _UNSEEN = 0.05, 0.005
_POINTS = 1500


class Manifold(NamedTuple):
    """The laws of unchanged and of changed objects."""

    features: Features
    unchanged: Density
    #: The changes seen in the scene, weighted by their odds.
    changed: Density
    #: All objects. Any other change pairs what the images show at random.
    scene: Density

    def log_odds(self, means: np.ndarray) -> np.ndarray:
        """That objects (n, band) have changed."""
        points = self.features(means)
        paired = sum(self.scene.marginal(s).log_pdf(points[:, s]) for s in self.features.images)
        wide = -(points**2).sum(axis=1) / 18 - points.shape[1] * np.log(3)
        other = np.logaddexp(paired + np.log(_PAIRED), wide + np.log(_UNSEEN))
        changed = np.logaddexp(self.changed.log_pdf(points), other)
        return np.asarray(changed - self.unchanged.log_pdf(points))

    def as_lists(self) -> dict[str, Any]:
        return {name: part._asdict() for name, part in self._asdict().items()}

    @classmethod
    def from_lists(cls, parts: dict[str, Any]) -> "Manifold":
        arrays = {n: {k: np.asarray(v) for k, v in part.items()} for n, part in parts.items()}
        features = Features(**arrays.pop("features"))
        return cls(features, **{name: Density(**part) for name, part in arrays.items()})


def _first_guess(
    means: np.ndarray,
    is_gamma: np.ndarray,
    bands: Sequence[int],
    context: Context,
    known: np.ndarray | None,
) -> tuple[Features, Outliers]:
    """Of the fits that tie all images closely together, the one that leaves the fewest suspects.

    With no such fit, the loose one. Radar may follow another sensor on a log or a linear scale.
    Radar images follow each other by a gain: a line on the log, which the loose fit also draws.
    """
    logged = fit_features(means, is_gamma, bands)

    def loose() -> tuple[Features, Outliers]:
        return logged, loose_outliers(logged(means), logged.images, context, known)

    scales, thin = [logged], [loose()] if is_gamma.all() else []
    if is_gamma.any() and not is_gamma.all():
        radar = means[:, is_gamma].astype(float)
        # On a linear scale, a town leaves no room to tell water from land.
        if _skew(radar) < _skew(np.log(radar + logged.floors[is_gamma])):
            scales.append(fit_features(means, is_gamma & False, bands))
    for features in scales:
        points = features(means)
        fits = [(tight_outliers(points, i, context, known), points[:, i]) for i in features.images]
        tight = [fit for fit, target in fits if _is_thin(fit, target)]
        if len(fits) == 2:
            thin += [(features, fit) for fit in tight]
        elif len(tight) == len(fits):
            suspect = np.any([fit.suspect for fit in tight], axis=0)
            thin.append((features, Outliers(suspect, max(fit.thickness for fit in tight))))
    return min(thin, key=lambda candidate: candidate[1].suspect.mean()) if thin else loose()


def _skew(values: np.ndarray) -> float:
    offsets = values - values.mean(axis=0)
    return float(np.abs((offsets**3).mean(axis=0) / (offsets.std(axis=0) ** 3 + 1e-300)).mean())


def _is_thin(fit: Outliers, target: np.ndarray) -> bool:
    """Against the spread of the bulk: beside a town or a cloud, any fit of it would look thin."""
    low, high = np.quantile(target, [0.1, 0.9], axis=0)
    spread = np.sqrt(np.mean((high - low) ** 2)) / 2.56
    return bool(fit.thickness < spread * (_FAIRLY_THIN if fit.suspect.mean() > 0.01 else _THIN))


def learn(
    means: np.ndarray,
    is_gamma: np.ndarray,
    bands: Sequence[int],
    context: Context,
    known: np.ndarray | None,
    rng: np.random.Generator,
) -> Manifold:
    """Learn from a sample of a scene's objects (n, band), of which those ``known`` are unchanged.

    The bands belong, in order, to images of ``bands`` each.
    """
    features, (suspect, thickness, doubtful) = _first_guess(means, is_gamma, bands, context, known)
    points = features(means)
    blur = min(0.7 * thickness, _BLUR) ** 2 * np.eye(points.shape[1])

    def fit(chosen: np.ndarray, components: int, repeats: int = 2) -> Density:
        draws = (points[rng.choice(np.flatnonzero(chosen), _POINTS)] for _ in range(repeats))
        return pool([fit_density(draw, components, blur, rng) for draw in draws])

    scene = fit(np.ones(len(points), bool), _COMPONENTS, 1)
    if known is not None:
        suspect &= ~known
    trusted = ~(suspect | doubtful)
    unchanged = fit(trusted if trusted.any() else ~suspect, _COMPONENTS)
    if known is not None:
        unchanged = pool([unchanged, fit(known, _COMPONENTS)])
    changed = fit(suspect, _CHANGED_COMPONENTS) if suspect.any() else scene
    # The root, because the regression finds only the clearest part of a change.
    odds = np.sqrt(max(suspect.mean() / (1 - suspect.mean()), 1e-12))
    return Manifold(features, unchanged, changed._replace(weights=odds * changed.weights), scene)
