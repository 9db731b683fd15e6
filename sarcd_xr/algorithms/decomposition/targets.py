"""Targets that come and go, found with their neighbours and in every polarisation.

Their dates are settled first. The exact cut then finds the background and the constant scatterers
from the dates on which each pixel is free of them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sarcd_xr._jit import kernel
from sarcd_xr.algorithms import pooling
from sarcd_xr.algorithms.decomposition import ground, on_off, outline, penalties, rules
from sarcd_xr.algorithms.decomposition.model import Explanation, Model
from sarcd_xr.algorithms.decomposition.pixel import record
from sarcd_xr.algorithms.decomposition.screen import screen
from sarcd_xr.algorithms.decomposition.solve import decompose
from sarcd_xr.stats.boxes import box_mean, known_mean

Box = tuple[slice, slice]

#: A target that only another polarisation shows still gets this share of the background.
_FAINTEST = 1e-4
NO_GAIN = np.zeros((1, 1, 1), np.float32)


class Targets(NamedTuple):
    #: (y, x, time), and (y, x) whether any date is on.
    on: np.ndarray
    found: np.ndarray
    #: The strongest run of dates at any size, in units of the penalty of a change.
    evidence: np.ndarray


def context(sizes: Sequence[int]) -> int:
    """How far away a pixel can still matter to another's pattern."""
    rule = rules.RULES
    return rule.reach + pooling.ROUNDS + max(rule.distance + rule.patch, sizes[-1] // 2)


def pooled(ratios: np.ndarray, level: np.ndarray, size: int) -> np.ndarray:
    """The mean of (time, y, x) intensities over squares, or NaN where under half of one has data.

    Each pixel counts by its ``ratios`` to its own geometric mean, the ``level``. So a bright one
    does not bring its speckle to the whole square, or look like a change when it misses a date.
    """
    means = box_mean(ratios, size, size * size / 2)
    means *= 1 / box_mean(1 / level[None], size, 1)
    return means


def without_gain(
    stack: np.ndarray, gain: np.ndarray, box: Sequence[slice], out: np.ndarray | None = None
) -> np.ndarray:
    """A box of (time, y, x) intensities, less a log that broadcasts to them all."""
    spans = (
        span if size > 1 else slice(None) for span, size in zip(box, gain.shape[1:], strict=True)
    )
    return np.asarray(np.multiply(stack[:, *box], np.exp(-gain[:, *spans]), out=out))


def find_targets(
    stacks: Sequence[np.ndarray],
    looks: Sequence[Sequence[float]],
    sizes: Sequence[int],
    model: Model,
    box: Box,
    typical: Sequence[float] | None = None,
    gains: Sequence[np.ndarray] | None = None,
) -> Targets:
    """The patterns inside ``box``, of intensities (time, y, x) with these looks at each size.

    ``gains`` are logs that broadcast to each stack, and are removed from it.
    """
    rule = rules.RULES
    margin = rule.reach + pooling.ROUNDS + sizes[-1] // 2
    part = [slice(max(span.start - margin, 0), span.stop + margin) for span in box]
    inner = tuple(
        slice(b.start - p.start, b.stop - p.start) for b, p in zip(box, part, strict=True)
    )
    values = np.empty((len(stacks), *stacks[0][:, *part].shape), np.float32)
    own, shared = on_off.no_seeds(values.shape[1:]), on_off.no_seeds(values.shape[1:])
    evidence, dates = np.zeros(values.shape[2:], np.float32), values.shape[1]
    capped = np.minimum(looks, rule.most_looks)
    for c, stack in enumerate(stacks):
        gain, logs = gains[c] if gains else NO_GAIN, np.log(stack, dtype=np.float32)
        logs -= gain
        without_gain(stack, gain, part, values[c])
        corner, level = (part[0].start, part[1].start), np.exp(known_mean(logs))
        usual, own_level = typical[c] if typical else np.inf, level[*part]
        around = ground.measured(logs, level == level, looks[c][0], *corner, usual)
        ratios = values[c] / own_level
        for size, enl in zip(sizes, capped[c].tolist(), strict=True):
            layer = pooled(ratios, own_level, size) if size > 1 else values[c]
            # A false square flags about all of its pixels.
            share = 1 - rule.pooled_share if size == 1 else rule.pooled_share / len(sizes[1:])
            pfa = model.pfa * share / len(stacks) / size**2
            test = on_off.Test(enl, *penalties.of_model(model, pfa, enl, dates))
            strength, wanted = screen(layer, test, rule)
            np.maximum(evidence, strength, out=evidence)
            seeds = own if size == 1 else shared
            on_off.search(layer, wanted, around, test, rule, c, seeds, model.max_changes)
    found = own.gain > 0
    if shared.gain.any():
        names = outline.names_of(shared)
        picks, odds = outline.offers(values, capped[:, 0].copy(), shared, names, rule)
        joins = pooling.members(np.where(picks >= 0, names.ravel()[picks], np.uint64(0)), odds)
        own.on[joins] = shared.on.reshape(-1, dates)[picks[joins]]
        found |= joins
    return Targets(np.ascontiguousarray(own.on[inner]), found[inner], evidence[inner])


@kernel
def _without_targets(stack: np.ndarray, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
    """The stack with no data while a target is there, and the targets that it shows come or go."""
    free, shown = stack.copy(), np.zeros_like(targets.found)
    for i in range(stack.shape[1]):
        for j in range(stack.shape[2]):
            if targets.found[i, j]:
                n_on, _, n_off, _ = on_off.two_means(stack[:, i, j], targets.on[i, j])
                shown[i, j] = n_on > 0 and n_off > 0
                for t in range(len(stack)):
                    if shown[i, j] and targets.on[i, j, t]:
                        free[t, i, j] = np.nan
    return free, shown


@kernel
def _place(
    stack: np.ndarray, on: np.ndarray, shown: np.ndarray, background: np.ndarray, out: Explanation
) -> None:
    states = np.empty(len(stack), np.bool_)
    for i in range(stack.shape[1]):
        for j in range(stack.shape[2]):
            if shown[i, j]:
                n = 0
                for t in range(len(stack)):
                    if not np.isnan(stack[t, i, j]):
                        states[n], n = on[i, j, t], n + 1
                power = on_off.two_means(stack[:, i, j], on[i, j])[1] - background[i, j]
                record(stack, i, j, states, max(power, _FAINTEST * background[i, j]), out)


def decompose_around(
    stack: np.ndarray,
    targets: Targets,
    model: Model,
    solver: str = "numba",
    cut_sides: Sequence[bool] | None = None,
) -> dict[str, np.ndarray]:
    """As `solve.decompose`, with these targets as the only ones that change."""
    stack = np.require(stack, np.float32, ["C", "W"])
    free, shown = _without_targets(stack, targets)
    still = replace(model, max_changes=0, change_penalty=np.inf, dispersion=None)
    out = decompose(free, still, solver=solver, cut_sides=cut_sides)
    explanation = Explanation(*(out[name] for name in Explanation._fields))
    _place(stack, targets.on, shown, out["background"], explanation)
    valid, evidence = out["valid"] | shown, targets.evidence
    score = np.where(shown, np.clip(evidence, 1e-3, 1e30), -1 / (1 + evidence))
    return out | {"change": shown, "valid": valid, "score": np.where(valid, score, np.nan)}
