"""Greedy merging of adjacent classes, which gives the sampler its start.

Moving one pixel at a time, a sampler needs very long to join two halves of an object.
"""

import numpy as np

from sarcd_xr.algorithms.jit import kernel
from sarcd_xr.algorithms.mixtures.evidence import EVIDENCE, Model, evidence_of_union, tabulate


def merge_alike(model: Model, labels: np.ndarray, border_cost: float) -> np.ndarray:
    """Join adjacent classes while the log Bayes factor, plus the border saved, is positive."""
    classes = tabulate(model, labels.ravel())
    owner = np.arange(labels.size)
    first = np.concatenate([labels[1:].ravel(), labels[:, 1:].ravel()])
    second = np.concatenate([labels[:-1].ravel(), labels[:, :-1].ravel()])
    touching = (first != second) & (first >= 0) & (second >= 0)
    pairs = np.stack([first[touching], second[touching]]).astype(np.int64)
    savings = np.full(pairs.shape[1], border_cost)
    while True:
        pairs, savings = _distinct_borders(owner[pairs], savings, labels.size)
        gains = _bayes_factors(model, classes, pairs) + savings
        best_first = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > 0)]
        if not best_first.size:
            return np.where(labels < 0, -1, owner[labels]).astype(np.int32)
        _join_disjoint(model, classes, pairs, best_first, owner)
        owner = owner[owner]


def _distinct_borders(
    pairs: np.ndarray, savings: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    apart = pairs[0] != pairs[1]
    keys, index = np.unique((pairs.min(0) * size + pairs.max(0))[apart], return_inverse=True)
    return np.stack(np.divmod(keys, size)), np.bincount(index, savings[apart])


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
