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
from sarcd_xr.algorithms.decomposition.solve import decompose
from sarcd_xr.stats.boxes import Box, box_mean, known_mean

#: A target that only another polarisation shows still gets this share of the background.
_FAINTEST = 1e-4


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


def pooled(values: np.ndarray, size: int) -> np.ndarray:
    """The mean of (time, y, x) intensities over squares, or NaN where under half of one has data.

    Each pixel counts by its ratio to its own mean. So one bright pixel does not bring its speckle
    to the whole square, and does not look like a change when it misses a date.
    """
    level = np.exp(known_mean(np.log(values)))
    means = box_mean(values / level, size, size * size / 2)
    means /= box_mean(1 / level[None], size, 1)
    return means


def find_targets(
    stacks: Sequence[np.ndarray],
    looks: Sequence[Sequence[float]],
    sizes: Sequence[int],
    model: Model,
    box: Box,
    typical: Sequence[float] | None = None,
) -> Targets:
    """The patterns inside ``box``, of intensities (time, y, x) with these looks at each size."""
    rule = rules.RULES
    margin = rule.reach + pooling.ROUNDS + sizes[-1] // 2
    part = [slice(max(span.start - margin, 0), span.stop + margin) for span in box]
    inner = tuple(
        slice(b.start - p.start, b.stop - p.start) for b, p in zip(box, part, strict=True)
    )
    values = np.array([stack[:, *part] for stack in stacks], np.float32)
    own, shared = on_off.no_seeds(values.shape[1:]), on_off.no_seeds(values.shape[1:])
    evidence, dates = np.zeros(values.shape[2:], np.float32), values.shape[1]
    capped = np.minimum(looks, rule.most_looks)
    # The screen watches for steps that lie a drift apart. The small ones rank the score.
    steps = 10 ** (rule.drift_db / 10 * np.arange(-1.5, 2))
    for c, stack in enumerate(stacks):
        logs = np.log(stack, dtype=np.float32)
        corner, level = (part[0].start, part[1].start), typical[c] if typical else np.inf
        around = ground.measured(logs, looks[c][0], rule.patch, *corner, level)
        for size, enl in zip(sizes, capped[c].tolist(), strict=True):
            layer = pooled(values[c], size) if size > 1 else values[c]
            # A false square flags about all of its pixels.
            share = 1 - rule.pooled_share if size == 1 else rule.pooled_share / len(sizes[1:])
            pfa = model.pfa * share / len(stacks) / size**2
            test = on_off.Test(enl, *penalties.of_model(model, pfa, enl, dates))
            needed = max(test.change_penalty[dates, 1:dates].min(), 1e-6) / enl
            strength = on_off.screen(layer, known_mean(layer), steps) / np.float32(needed)
            np.maximum(evidence, strength, out=evidence)
            seeds = own if size == 1 else shared
            on_off.search(layer, strength >= rule.screen, around, test, rule, c, seeds)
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
