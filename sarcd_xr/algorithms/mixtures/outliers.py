"""A first guess at the changed objects, from which the manifold's two laws are learnt."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from sarcd_xr.algorithms.mixtures.features import Features, fit_features
from sarcd_xr.algorithms.mixtures.nearest_neighbours import unlike_peers
from sarcd_xr.algorithms.mixtures.objects import NEAR, Sample
from sarcd_xr.algorithms.mixtures.regression import (
    Context,
    Outliers,
    loose_outliers,
    tight_outliers,
)

#: The thickness under which a tight fit is trusted to find nothing, and to find a change.
_THIN, _FAIRLY_THIN = 0.18, 0.25
#: How far objects lie from their look-alikes, as a share of chance, for the images to be
#: unrelated, and for a large change to pass as ordinary scatter.
_UNRELATED, _LOOSE = 0.89, 0.35


class Guess(NamedTuple):
    features: Features
    points: np.ndarray
    outliers: Outliers


def first_guess(
    sample: Sample,
    is_gamma: np.ndarray,
    bands: Sequence[int],
    known: np.ndarray | None,
    rng: np.random.Generator,
) -> Guess:
    """Compare each image with the first: two later ones that agree must not hide a change.

    A tight regression is best where one holds. Otherwise radar and optical are compared through
    look-alikes. Images of one kind, and any with a training area, get a loose regression.
    """
    first, *others = np.split(np.arange(len(is_gamma)), np.cumsum(bands)[:-1])
    logged, found = is_gamma.copy(), []
    for other in others:
        both = np.r_[first, other]
        sizes = len(first), len(other)
        fit = _regressed(sample.means[:, both], is_gamma[both], sizes, sample.context, known)
        found.append(fit and fit[1])
        if fit:
            logged[both] &= fit[0].floors > 0
    has_setting = None in found
    features = fit_features(sample.means, is_gamma if has_setting else logged, bands)
    features = features._replace(has_setting=has_setting)
    points = sample.points(features)

    def unrelated(other: slice) -> Outliers:
        earlier, later = points[:, features.images[0]], points[:, other]
        if known is None:
            return unlike_peers(earlier, later, partial(sample.context, sigma=NEAR), rng)
        spans = [slice(earlier.shape[1]), slice(earlier.shape[1], None)]
        return loose_outliers(np.hstack([earlier, later]), spans, sample.context, known)

    each = [fit or unrelated(other) for fit, other in zip(found, features.images[1:], strict=True)]
    suspect = np.any([fit.suspect for fit in each], axis=0)
    doubtful = np.any([fit.suspect | fit.doubtful for fit in each], axis=0)
    return Guess(features, points, Outliers(suspect, max(f.thickness for f in each), doubtful))


def _regressed(
    means: np.ndarray,
    is_gamma: np.ndarray,
    bands: Sequence[int],
    context: Context,
    known: np.ndarray | None,
) -> tuple[Features, Outliers] | None:
    """Of the fits that tie two images closely together, the one that leaves the fewest suspects.

    Radar may follow another sensor on a log or a linear scale. Radar images follow each other by a
    gain: a line on the log, which the loose fit also draws.
    """
    logged = fit_features(means, is_gamma, bands)

    def loose() -> tuple[Features, Outliers]:
        return logged, loose_outliers(logged(means), logged.images, context, known)

    scales, thin = [logged], [loose()] if is_gamma.all() else []
    if is_mixed := is_gamma.any() and not is_gamma.all():
        radar = means[:, is_gamma].astype(float)
        # On a linear scale, a town leaves no room to tell water from land.
        if _skew(radar) < _skew(np.log(radar + logged.floors[is_gamma])):
            scales.append(fit_features(means, is_gamma & False, bands))
    for features in scales:
        points = features(means)
        for image in features.images:
            if _is_thin(fit := tight_outliers(points, image, context, known), points[:, image]):
                thin.append((features, fit))
    if thin:
        return min(thin, key=lambda candidate: candidate[1].suspect.mean())
    return None if is_mixed else loose()


def _skew(values: np.ndarray) -> float:
    offsets = values - values.mean(axis=0)
    return float(np.abs((offsets**3).mean(axis=0) / (offsets.std(axis=0) ** 3 + 1e-300)).mean())


def _is_thin(fit: Outliers, target: np.ndarray) -> bool:
    """Against the spread of the bulk: beside a town or a cloud, any fit of it would look thin."""
    low, high = np.quantile(target, [0.1, 0.9], axis=0)
    spread = min(np.sqrt(np.mean((high - low) ** 2)) / 2.56, 0.9)
    return bool(fit.thickness < spread * (_FAIRLY_THIN if fit.suspect.mean() > 0.01 else _THIN))


def doubt_of(
    guess: Guess, flagged: np.ndarray, context: Context, rng: np.random.Generator
) -> str | None:
    """Why a map that had no training area may be wrong as a whole, if there is a reason."""
    features, points, _ = guess
    if (share := flagged.mean()) > 0.35:
        return f"{share:.0%} of the scene is flagged, so changed and unchanged may be swapped"
    rest = rng.permutation(points[~flagged])[:5000]
    first, *others = (rest[:, image] for image in features.images)
    scatter = max(unlike_peers(first, other, np.asarray, rng).thickness for other in others)
    if scatter > _UNRELATED:
        return "on what is taken for unchanged, one image says almost nothing about the other"
    if not features.has_setting:
        return None
    second = loose_outliers(points, features.images, context, None).suspect
    if second.mean() > 0.1 and flagged[second].mean() < 1 / 3:
        return f"a regression of the images on each other finds another {second.mean():.0%} changed"
    if scatter > _LOOSE and share < 0.005:
        return (
            "no change stands out, but the images agree so loosely that one which covers much of "
            "the scene would be taken for unchanged ground"
        )
    return None
