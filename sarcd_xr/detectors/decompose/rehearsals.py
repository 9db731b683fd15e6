"""Calls that only compile kernels, for `ahead.expect`."""

import numpy as np

from sarcd_xr.algorithms import pooling
from sarcd_xr.algorithms.decomposition import ground, on_off, outline, rules, targets
from sarcd_xr.algorithms.decomposition.model import Model
from sarcd_xr.algorithms.mincut import relabel
from sarcd_xr.algorithms.mincut.potts import potts_cut


def cut() -> None:
    """Only rough ground needs the second, so it comes last, but no later call stops for it."""
    potts_cut([np.ones((2, 2))], 1)
    relabel.rehearse()


def search() -> None:
    stack, plane = np.ones((2, 1, 1), np.float32), np.ones((1, 1), np.float32)
    around = ground.Ground(stack, 0.0, plane > 0, plane, plane, 0, 0)
    test, seeds = on_off.Test(1.0, np.ones((3, 3)), np.ones(3), 1), on_off.no_seeds(stack.shape)
    on_off.search(stack, plane < 0, around, test, rules.RULES, 0, seeds, None)


def outlines() -> None:
    stack, seeds = np.ones((2, 1, 1), np.float32), on_off.no_seeds((2, 1, 1))
    names = outline.names_of(seeds)
    pooling.members(names, outline.offers(stack[None], np.ones(1), seeds, names, rules.RULES)[1])
    found = targets.Targets(seeds.on, seeds.gain > 0, seeds.gain)
    targets.decompose_around(stack, found, Model(1.0, (1.0,), 1.0, 1.0))
