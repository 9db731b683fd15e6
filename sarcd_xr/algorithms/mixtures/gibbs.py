"""The collapsed Gibbs sampler of a Dirichlet process mixture with a Markov random field.

After Prendes et al. (ICASSP 2015), section 3: the prior of a label is their eq. 19, with the
weights of eq. 18, and it is drawn from eq. 20.

A sweep leaves this law of partitions invariant: the product over classes of ``concentration *
(count - 1)! * evidence``, times the exponential of the summed weights of all pairs of neighbours
that share a class.

A pixel's cost does not grow with the number of classes. It chooses among its neighbours' classes,
a new class, and one distant class that stands for all the others. That one is an auxiliary
variable: the pixel's own class if no neighbour shares it, else the class of a random other pixel.
Having been drawn in proportion to its count, it competes with the count of all other pixels, and
the step is an exact Gibbs step.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sarcd_xr._jit import inline_kernel, kernel
from sarcd_xr.algorithms.mixtures.evidence import (
    COUNT,
    EVIDENCE,
    Model,
    accumulate,
    build_model,
    evidence_with,
    tabulate,
)
from sarcd_xr.algorithms.mixtures.merging import merge_alike
from sarcd_xr.algorithms.mixtures.priors import Prior

_BLOCK = 4


class Chain(NamedTuple):
    """The number of sampled sweeps, and the arguments of `gaussian_field`."""

    sweeps: int = 5
    concentration: float = 1.0
    strength: float = 26.0
    reach: float = 1.5
    cutoff: float = 1.6

    @property
    def stages(self) -> list[tuple[int, int]]:
        """Sampled and greedy sweeps of each stage, with merging between stages.

        The first stage does not sample, since blocks that straddle an edge would scatter.
        """
        early = self.sweeps // 2
        return [(0, 1), (early, 0), (self.sweeps - early, 1), (0, 2)]


class Field(NamedTuple):
    """The prior on partitions: the paper's alpha / lambda (eq. 19), and its omega (eq. 18)."""

    concentration: float
    offsets: np.ndarray  #: (neighbours, 2), rows and columns
    weights: np.ndarray


def gaussian_field(
    concentration: float = 1.0, total: float = 26.0, reach: float = 1.5, cutoff: float = 1.6
) -> Field:
    """Weights ``exp(-(distance / reach)**2)`` that sum to ``total``, up to ``cutoff * reach``."""
    end = max(cutoff * reach, 1)
    offsets = np.mgrid[-int(end) : int(end) + 1, -int(end) : int(end) + 1].reshape(2, -1).T
    distance = np.hypot(*offsets.T)
    kept = (distance > 0) & (distance <= end)
    weights = np.exp(-((distance[kept] / reach) ** 2))
    return Field(float(concentration), offsets[kept], weights * total / weights.sum())


def segment(
    data: np.ndarray,
    is_gamma: Sequence[bool] | np.ndarray,
    prior: Prior,
    seed: int | Sequence[int],
    chain: Chain | None = None,
) -> np.ndarray:
    """Label ``(bands, y, x)`` data with classes 0, 1, ..., and with -1 where a band has no data."""
    valid = np.isfinite(data).all(axis=0)
    if not valid.any():
        return np.full(valid.shape, -1, np.int32)
    model = build_model(data, np.asarray(is_gamma, bool), prior)
    chain = chain or Chain()
    field, rng = gaussian_field(*chain[1:]), np.random.default_rng(seed)
    labels = _blocks(valid)
    for stage, (sampled, greedy) in enumerate(chain.stages):
        if stage:
            labels = merge_alike(model, labels)
        for index in range(sampled + greedy):
            sweep(model, field, labels, rng.random((labels.size, 2)), index >= sampled)
    labels[valid] = np.unique(labels[valid], return_inverse=True)[1]
    return labels


def _blocks(valid: np.ndarray) -> np.ndarray:
    rows, columns = np.indices(valid.shape) // _BLOCK
    return np.where(valid, rows * (columns.max() + 1) + columns, -1).astype(np.int32)


class _Options(NamedTuple):
    """Scratch space for the classes among which one pixel chooses."""

    label: np.ndarray
    score: np.ndarray
    evidence: np.ndarray  #: of the class with the pixel in it


@kernel
def sweep(model: Model, field: Field, labels: np.ndarray, draws: np.ndarray, greedy: bool) -> None:
    """Redraw every label in place, using two uniform ``draws`` a pixel.

    Labels are below ``labels.size``. If ``greedy``, a pixel takes the best class of a neighbour.
    """
    flat = labels.reshape(-1)
    classes = tabulate(model, flat)
    members = np.flatnonzero(flat >= 0)
    unused = np.flatnonzero(classes[:-1, COUNT] == 0)[::-1].copy()
    n_unused = unused.size
    unused = np.concatenate((unused, np.empty(flat.size - n_unused, unused.dtype)))
    room = field.weights.size + 2
    options = _Options(np.empty(room, np.int64), np.empty(room), np.empty(room))
    others, empty = members.size - 1, flat.size
    for rank in range(members.size if others else 0):
        pixel = members[rank]
        own = flat[pixel]
        n_near = _tally_neighbours(field, labels, pixel, options)
        if greedy and (n_near == 0 or (n_near == 1 and options.label[0] == own)):
            continue
        alone = classes[own, COUNT] == 1
        n_options = n_near
        if not greedy:
            distant = own
            if alone or _position(options.label, n_near, own) < n_near:
                other = int(draws[pixel, 0] * others)
                distant = flat[members[other + (other >= rank)]]
            if _position(options.label, n_near, distant) == n_near:
                n_options = _offer(options, n_options, distant, math.log(others))
            n_options = _offer(options, n_options, empty, math.log(field.concentration))
        without = evidence_with(model, classes, own, pixel, -1)
        _add_predictives(model, classes, pixel, own, without, options, n_near, n_options)
        choice = _choose(options.score, n_options, draws[pixel, 1], greedy)
        label = options.label[choice]
        if label == own or (alone and label == empty):
            continue
        if label == empty:
            n_unused -= 1
            label = unused[n_unused]
        accumulate(model, classes, own, pixel, -1)
        accumulate(model, classes, label, pixel, 1)
        classes[own, EVIDENCE], classes[label, EVIDENCE] = without, options.evidence[choice]
        flat[pixel] = label
        if alone:
            unused[n_unused] = own
            n_unused += 1


@inline_kernel
def _position(labels: np.ndarray, count: int, label: int) -> int:
    index = 0
    while index < count and labels[index] != label:
        index += 1
    return index


@inline_kernel
def _offer(options: _Options, count: int, label: int, score: float) -> int:
    options.label[count] = label
    options.score[count] = score
    return count + 1


@inline_kernel
def _tally_neighbours(field: Field, labels: np.ndarray, pixel: int, options: _Options) -> int:
    """Offer the neighbours' classes, scored by their summed weights, and count them."""
    height, width = labels.shape
    row, column = divmod(pixel, width)
    count = 0
    for neighbour in range(field.weights.size):
        y, x = row + field.offsets[neighbour, 0], column + field.offsets[neighbour, 1]
        label = labels[y, x] if 0 <= y < height and 0 <= x < width else -1
        if label >= 0:
            index = _position(options.label, count, label)
            if index == count:
                count = _offer(options, count, label, 0.0)
            options.score[index] += field.weights[neighbour]
    return count


@inline_kernel
def _add_predictives(
    model: Model,
    classes: np.ndarray,
    pixel: int,
    own: int,
    own_without: float,
    options: _Options,
    n_near: int,
    n_options: int,
) -> None:
    """Add the log predictive to every score, and the log count to the neighbours' classes."""
    for index in range(n_options):
        label = options.label[index]
        count, held = classes[label, COUNT], classes[label, EVIDENCE]
        if label == own:
            count, with_pixel, without = count - 1, held, own_without
        else:
            with_pixel, without = evidence_with(model, classes, label, pixel, 1), held
        options.evidence[index] = with_pixel
        options.score[index] += with_pixel - without + (math.log(count) if index < n_near else 0.0)


@inline_kernel
def _choose(scores: np.ndarray, count: int, draw: float, greedy: bool) -> int:
    """Draw an index in proportion to the exponential of its score, which is overwritten."""
    best = 0
    for index in range(1, count):
        if scores[index] > scores[best]:
            best = index
    if greedy:
        return best
    top, total = scores[best], 0.0
    for index in range(count):
        total += math.exp(scores[index] - top)
        scores[index] = total
    index = 0
    while index < count - 1 and scores[index] <= draw * total:
        index += 1
    return index
