"""Calls that only compile kernels, for `ahead.expect`."""

import numpy as np

from sarcd_xr.algorithms import pooling
from sarcd_xr.algorithms.decomposition import on_off, outline, rules, targets
from sarcd_xr.algorithms.decomposition.model import Model
from sarcd_xr.algorithms.mincut.potts import potts_cut


def cut() -> None:
    potts_cut([np.ones((2, 2))], 1)


def outlines() -> None:
    stack, seeds = np.ones((2, 1, 1), np.float32), on_off.no_seeds((2, 1, 1))
    names = outline.names_of(seeds)
    pooling.members(names, outline.offers(stack[None], np.ones(1), seeds, names, rules.RULES)[1])
    found = targets.Targets(seeds.on, seeds.gain > 0, seeds.gain)
    targets.decompose_around(stack, found, Model(1.0, (1.0,), 1.0, 1.0))
