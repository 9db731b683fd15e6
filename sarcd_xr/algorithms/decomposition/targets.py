"""Targets that come and go, found with their neighbours and in every polarisation.

Their dates are settled first. The exact cut then finds the background and the constant scatterers
from the dates on which each pixel is free of them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from sarcd_xr._jit import kernel
from sarcd_xr.algorithms import pooling
from sarcd_xr.algorithms.decomposition import on_off, outline, penalties
from sarcd_xr.algorithms.decomposition.model import Explanation, Model
from sarcd_xr.algorithms.decomposition.on_off import BLOCK, MOST_LOOKS
from sarcd_xr.algorithms.decomposition.pixel import record
from sarcd_xr.algorithms.decomposition.solve import decompose
from sarcd_xr.stats.boxes import Box, block_means, known_mean
from sarcd_xr.stats.gamma import log_bias

#: The ground around a block is the upper quartile of itself and the eight that lie so many blocks
#: away. Under a lower one, plain sea between slicks would stand out.
_AROUND = 2
#: A target that only another polarisation shows still gets this share of the background.
_FAINTEST = 1e-4


class Channel(NamedTuple):
    """What is fitted of one polarisation."""

    #: For each pooled size.
    looks: tuple[float, ...]
    #: The scene's median intensity on its brightest date. The ground is never taken to be above it,
    #: so a target that fills its whole neighbourhood still stands out.
    typical: float


class Targets(NamedTuple):
    #: (y, x, time), and (y, x) whether any date is on.
    on: np.ndarray
    found: np.ndarray
    #: The strongest run of dates at any size, in units of the penalty of a change.
    evidence: np.ndarray


def _reach(sizes: Sequence[int]) -> int:
    return sizes[-1] // 2 + 1


def context(sizes: Sequence[int]) -> int:
    """How far away a pixel can still matter to another's pattern."""
    return _reach(sizes) + pooling.ROUNDS + max((_AROUND + 1) * BLOCK - 1, sizes[-1] // 2)


def _ground(logs: np.ndarray, origin: tuple[int, int], channel: Channel) -> np.ndarray:
    """(row, column, time): the intensity of the ground around each block."""
    blocks = block_means(logs, origin, BLOCK) + np.float32(log_bias(channel.looks[0]))
    padded = np.pad(blocks, [(0, 0), *[(_AROUND, _AROUND)] * 2], constant_values=np.nan)
    rows, columns = blocks.shape[1:]
    steps = range(0, 3 * _AROUND, _AROUND)
    nine = np.sort([padded[:, i : i + rows, j : j + columns] for i in steps for j in steps], axis=0)
    known = np.isfinite(nine).sum(axis=0, keepdims=True)
    # An image of a few pixels shows no ground.
    level = np.where(known > 1, np.take_along_axis(nine, 3 * (known - 1) // 4, 0), np.float32(-80))[
        0
    ]
    return np.moveaxis(np.minimum(np.exp(level, dtype=float), channel.typical), 0, -1)


def _test(model: Model, looks: float, dates: int, pfa: float, size: int) -> on_off.Test:
    looks = min(looks, MOST_LOOKS)
    one, each, most = penalties.of_model(model, pfa, looks, dates)
    least = on_off.LONE if size == 1 else on_off.LASTING
    return on_off.Test(looks, one, each, float(model.target_penalty), most, least)


def find_targets(
    stacks: Sequence[np.ndarray],
    channels: Sequence[Channel],
    sizes: Sequence[int],
    model: Model,
    origin: tuple[int, int],
    box: Box,
    screened: bool = True,
) -> Targets:
    """The patterns inside ``box``, of intensities (time, y, x) that start at ``origin``."""
    margin = _reach(sizes) + pooling.ROUNDS + sizes[-1] // 2
    part = [slice(max(span.start - margin, 0), span.stop + margin) for span in box]
    inner = tuple(
        slice(b.start - p.start, b.stop - p.start) for b, p in zip(box, part, strict=True)
    )
    corner = (origin[0] % BLOCK + part[0].start, origin[1] % BLOCK + part[1].start)
    values = np.array([stack[:, *part] for stack in stacks], np.float32)
    logs, smooth, grounds = np.empty_like(values), np.empty_like(values), []
    own, pooled = on_off.no_seeds(values.shape[1:]), on_off.no_seeds(values.shape[1:])
    evidence, dates = np.zeros(values.shape[2:], np.float32), values.shape[1]
    for c, (stack, channel) in enumerate(zip(stacks, channels, strict=True)):
        whole = np.log(stack, dtype=np.float32)
        logs[c] = whole[:, *part]
        grounds.append(np.ascontiguousarray(_ground(whole, origin, channel)))
        for size, looks in zip(sizes, channel.looks, strict=True):
            layer = values[c]
            if size > 1:
                layer = pooling.pooled(logs[c], size)
                layer += np.float32(log_bias(channel.looks[0]) - log_bias(looks))
                np.exp(layer, out=layer)
            if size == sizes[:2][-1]:
                smooth[c] = layer
            # Lone pixels get most of pfa. A false seed of a wider size flags several.
            share = 1 if len(sizes) == 1 else 0.75 if size == 1 else 0.25 / len(sizes) / size
            test = _test(model, looks, dates, model.pfa * share / len(channels), size)
            needed = max(test.change_penalty[dates, 1:dates].min(), 1e-6) / test.looks
            strength = on_off.screen(layer, known_mean(layer)) / np.float32(needed)
            np.maximum(evidence, strength, out=evidence)
            wanted = strength > (on_off.SCREEN if screened else -1)
            on_off.search(layer, wanted, grounds[c], corner, test, c, own if size == 1 else pooled)
    if pooled.gain.any():
        reach, names = _reach(sizes), outline.names_of(pooled)
        near = ndimage.maximum_filter(pooled.gain > 0, 2 * reach + 1, mode="constant")
        lone, least = np.minimum([channel.looks[:2] for channel in channels], MOST_LOOKS).T.copy()
        variances = special.polygamma(1, [channel.looks[0] for channel in channels])
        picks, odds = outline.offers(
            near, logs, smooth, np.array(grounds), corner, least, variances, pooled, names, reach
        )
        joins = pooling.members(np.where(picks >= 0, names.ravel()[picks], np.uint64(0)), odds)
        outline.adopt(own, values, lone, pooled, np.where(joins, picks, -1))
    return Targets(np.ascontiguousarray(own.on[inner]), own.gain[inner] > 0, evidence[inner])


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
