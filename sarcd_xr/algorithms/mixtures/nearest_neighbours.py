"""A first picture of the manifold where no regression fits: objects that look alike.

Objects that are nearest neighbours in one image are alike in the other too, unless they have
changed (Sun, Lei, Li, Tan and Kuang 2021).
"""

from typing import cast

import numpy as np
from scipy import spatial

from sarcd_xr.algorithms.mixtures.regression import Context, Outliers, otsu_of_squares

#: The points drawn as references, the look-alikes of each, and the most copies of one among them.
_REFERENCES, _PEERS, _COPIES = 4000, 32, 12
#: One draw of references can miss a rare land cover, so the median of several counts.
_DRAWS = 3
#: The share of the references that each round drops, as the likeliest to have changed.
_TRIMMED, _ROUNDS = 0.12, 3
#: A change makes look-alikes differ later. That ground looks alike later says less of its past.
_FORWARD = 3.0
#: A suspect is at least this many times as far from its look-alikes as two objects at random.
_OVER_CHANCE = 2.3
#: Objects beyond this share of the limit are not learnt from.
_DOUBTFUL = 0.8


def _distances(points: np.ndarray, peers: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.norm(points[:, None] - peers, axis=2))


def _from_peers(
    images: list[np.ndarray], asked: np.ndarray, references: np.ndarray, copies: np.ndarray
) -> np.ndarray:
    """How far objects lie from their look-alikes of the other image, (direction, object).

    A reference counts as often as it has ``copies``, but no object is its own look-alike.
    """
    ranks = range(1, min(_PEERS, len(references)) + 1)
    found = []
    for seen, judged in (images, images[::-1]):
        near = spatial.KDTree(seen[references]).query(seen[asked], ranks, eps=1)[1]
        counts = np.where(references[near] == asked[:, None], 0, np.minimum(copies, _COPIES)[near])
        counts = np.diff(np.minimum(counts.cumsum(axis=1), _PEERS), axis=1, prepend=0)
        total = (counts * _distances(judged[asked], judged[references][near])).sum(axis=1)
        found.append(total / np.maximum(counts.sum(axis=1), 1))
    return cast(np.ndarray, np.array(found) + 1e-9)


def _one_draw(
    images: list[np.ndarray], points: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """`_from_peers` for every object, and in each direction how far two random ``points`` lie."""
    kept = drawn = rng.permutation(points)[:_REFERENCES]
    asked, which = np.unique(drawn, return_inverse=True)
    for _ in range(_ROUNDS):
        found = _from_peers(images, asked, *np.unique(kept, return_counts=True))[:, which]
        total = (found / np.median(found, axis=1, keepdims=True)).sum(axis=0)
        kept = drawn[total <= np.quantile(total, 1 - _TRIMMED)]
    chance = [np.median(_distances(i[kept[-300:]], i[kept[:300]]).mean(1)) for i in images[::-1]]
    found = _from_peers(images, np.arange(len(images[0])), *np.unique(kept, return_counts=True))
    return found[:, points], np.array(chance) + 1e-9


def unlike_peers(
    earlier: np.ndarray, later: np.ndarray, context: Context, rng: np.random.Generator
) -> Outliers:
    """The objects, described in two images, that differ in one from their peers in the other.

    The thickness is the usual distance from the peers, as a share of that from any object.
    """
    both = np.hstack([earlier, later])
    _, first, which = np.unique(both, return_index=True, return_inverse=True, axis=0)
    images = [i[first] / np.sqrt(i.var(axis=0).sum() + 1e-12) for i in (earlier, later)]
    draws = zip(*(_one_draw(images, which.ravel(), rng) for _ in range(_DRAWS)), strict=True)
    found, chance = (np.median(each, axis=0) for each in draws)
    usual = np.median(found, axis=1)
    shares = np.minimum(usual / chance, 0.99)
    weights = (1 - shares**2) * [_FORWARD, 1]
    weights /= weights.sum()
    distance = context(weights @ (found / usual[:, None]))
    limit = max(_OVER_CHANCE * (weights @ (1 / shares)), otsu_of_squares(distance))
    return Outliers(distance > limit, float(shares.min()), distance > _DOUBTFUL * limit)
