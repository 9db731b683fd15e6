"""Greedy merging of adjacent classes, which gives the sampler its start.

Moving one pixel at a time, a sampler needs very long to join two halves of an object.
"""

import numpy as np
from scipy import ndimage

from sarcd_xr._jit import kernel
from sarcd_xr.algorithms.mixtures.evidence import EVIDENCE, Model, evidence_of_union, tabulate


def merge_alike(model: Model, labels: np.ndarray) -> np.ndarray:
    """Join adjacent pieces while the Bayes factor favours one object over two."""
    # Scattered classes all touch one another, and would chain into one.
    labels = _connected_pieces(labels)
    classes = tabulate(model, labels.ravel())
    owner = np.arange(labels.size)
    first = np.concatenate([labels[1:].ravel(), labels[:, 1:].ravel()])
    second = np.concatenate([labels[:-1].ravel(), labels[:, :-1].ravel()])
    touching = (first != second) & (first >= 0) & (second >= 0)
    pairs = np.stack([first[touching], second[touching]]).astype(np.int64)
    while True:
        pairs = _distinct_pairs(owner[pairs], labels.size)
        gains = _bayes_factors(model, classes, pairs)
        best_first = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > 0)]
        if not best_first.size:
            return np.where(labels < 0, -1, owner[labels]).astype(np.int32)
        _join_disjoint(model, classes, pairs, best_first, owner)
        owner = owner[owner]


def _connected_pieces(labels: np.ndarray) -> np.ndarray:
    # On a grid of twice the resolution, the cells between pixels say whether they are linked.
    linked = np.zeros([2 * size - 1 for size in labels.shape], bool)
    linked[::2, ::2] = labels >= 0
    linked[1::2, ::2] = (labels[1:] == labels[:-1]) & (labels[1:] >= 0)
    linked[::2, 1::2] = (labels[:, 1:] == labels[:, :-1]) & (labels[:, 1:] >= 0)
    return np.asarray(ndimage.label(linked)[0][::2, ::2] - 1, np.int32)


def _distinct_pairs(pairs: np.ndarray, size: int) -> np.ndarray:
    keys = (pairs.min(axis=0) * size + pairs.max(axis=0))[pairs[0] != pairs[1]]
    keys.sort()  # which is far quicker than the hashing of numpy.unique
    return np.stack(np.divmod(keys[np.diff(keys, prepend=-1) > 0], size))


@kernel
def _bayes_factors(model: Model, classes: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    factors = np.empty(pairs.shape[1])
    for index in range(factors.size):
        first, second = pairs[0, index], pairs[1, index]
        apart = classes[first, EVIDENCE] + classes[second, EVIDENCE]
        factors[index] = evidence_of_union(model, classes, first, second) - apart
    return factors


@kernel
def _join_disjoint(
    model: Model, classes: np.ndarray, pairs: np.ndarray, order: np.ndarray, owner: np.ndarray
) -> None:
    """Join pairs in order, each class at most once, since a join outdates its other gains."""
    joined = np.zeros(owner.size, np.bool_)
    for index in order:
        first, second = pairs[0, index], pairs[1, index]
        if joined[first] or joined[second]:
            continue
        evidence = evidence_of_union(model, classes, first, second)
        for column in range(classes.shape[1]):
            classes[first, column] += classes[second, column]
        classes[first, EVIDENCE] = evidence
        owner[second] = first
        joined[first] = joined[second] = True
