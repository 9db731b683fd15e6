"""The kernels that pool pixels and find stays, against plain references."""

from itertools import product

import numpy as np
import pytest
from helpers import speckle
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from sarcd_xr.algorithms import pooling
from sarcd_xr.algorithms.decomposition import Model, on_off, targets
from sarcd_xr.stats.boxes import known_mean

pytestmark = pytest.mark.kernel
seeds = st.integers(0, 2**16)


def with_gaps(seed, shape):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(shape) < 0.2, np.nan, rng.normal(size=shape)).astype("f4")


def test_a_bright_neighbour_that_misses_a_date_is_no_change():
    logs = np.zeros((3, 5, 5), "f4")
    logs[:, 2, 2] = 9, np.nan, 9
    np.testing.assert_allclose(pooling.pooled(logs, 3)[:, 2, 1], 1)


@given(seeds, st.integers(2, 8), st.integers(1, 7))
def test_the_best_path_is_the_best_of_all_patterns(seed, dates, most):
    gains, on = np.random.default_rng(seed).normal(0, 3, dates), np.empty(dates, bool)
    on_off.best_path(gains, 1.0, most, on, np.zeros((dates, 2), bool))
    patterns = [np.array(p) for p in product([False, True], repeat=dates)]
    values = [gains[p].sum() - np.diff(p).sum() for p in patterns if np.diff(p).sum() <= most]
    assert np.diff(on).sum() <= most
    assert gains[on].sum() - np.diff(on).sum() == pytest.approx(max(values))


@given(seeds)
def test_the_screen_is_the_best_run(seed):
    stack = np.exp(with_gaps(seed, (7, 1, 2)))
    mean = known_mean(stack)
    ratios = [np.nan_to_num(stack / mean * (1 - 1 / u) - np.log(u)) for u in on_off._WATCHED]
    runs = [r[a:b].sum(axis=0) for r in ratios for a in range(7) for b in range(a, 8)]
    np.testing.assert_allclose(on_off.screen(stack, mean), np.max(runs, axis=0), atol=1e-4)


@given(seeds)
def test_members_are_the_mean_field_of_their_neighbours(seed):
    rng = np.random.default_rng(seed)
    names = (rng.random((6, 7)) < 0.8).astype(np.uint64)
    belief = odds = np.where(names, rng.normal(0, 2, names.shape), -np.inf)
    for _ in range(pooling.ROUNDS):
        leaning = np.tanh(belief / 2)
        around = ndimage.correlate(leaning, np.ones((3, 3)), mode="constant") - leaning
        belief = odds + pooling._SUPPORT * around
    np.testing.assert_array_equal(pooling.members(names, odds), belief > 0)


@pytest.mark.parametrize("looks", [1, 4.4])
def test_the_screen_loses_almost_no_target(looks):
    rng = np.random.default_rng(0)
    on = np.cumsum(rng.random((20, 40, 40)) < 0.1, axis=0) % 2
    stack = speckle(on.shape, looks) * 10 ** (on * rng.uniform(0.5, 2, on.shape[1:]))
    call = (
        [stack.astype("f4")],
        [targets.Channel((looks,), 1.0)],
        (1,),
        Model(looks, (1,), 1, 5, max_changes=None),
    )
    fast, full = (
        targets.find_targets(*call, (0, 0), np.s_[0:40, 0:40], screened).found
        for screened in (True, False)
    )
    assert full.sum() > 400 and (full & ~fast).sum() <= 0.005 * full.sum()
