"""The kernels that pool pixels and find stays, against plain references."""

from itertools import product
from unittest import mock

import numpy as np
import pytest
from helpers import speckle
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from sarcd_xr.algorithms import pooling
from sarcd_xr.algorithms.decomposition import Model, ground, on_off, outline, rules, targets
from sarcd_xr.algorithms.decomposition.screen import screen
from sarcd_xr.algorithms.speckle.looks import pooled_looks, speckle_correlation
from sarcd_xr.stats.boxes import known_mean
from sarcd_xr.stats.gamma import log_bias

pytestmark = pytest.mark.kernel
seeds = st.integers(0, 2**16)


def with_gaps(seed, shape):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(shape) < 0.2, np.nan, rng.normal(size=shape)).astype("f4")


def pooled(values, size):
    level = np.exp(known_mean(np.log(values)))
    return targets.pooled(values / level, level, size)


def test_a_bright_neighbour_that_misses_a_date_is_no_change():
    logs = np.zeros((3, 5, 5), "f4")
    logs[:, 2, 2] = 9, np.nan, 9
    np.testing.assert_allclose(np.ptp(pooling.blurred(logs[None], 3)[0, :, 2, 1]), 0, atol=1e-6)


def test_a_bright_neighbour_brings_neither_its_gaps_nor_its_speckle():
    values = np.ones((3, 5, 5), "f4")
    values[:, 2, 2] = 2000, np.nan, 500
    means = pooled(values, 3)[:, 2, 1]
    np.testing.assert_allclose(means / means[1], [10 / 9, 1, 8.5 / 9], rtol=1e-5)


@pytest.mark.parametrize("size", [3, 5])
def test_pooled_looks_are_those_of_speckle_that_neighbours_share(size):
    field = np.random.default_rng(0).normal(size=(8, 6, 100, 100))
    values = (ndimage.uniform_filter(field, (1, 1, 2, 2)) ** 2).mean(axis=0).astype("f4")
    means = pooled(values, size)[:, 3:-3, 3:-3]
    found = pooled_looks(4, speckle_correlation([values]), size)
    assert found == pytest.approx(means.mean() ** 2 / means.var(), rel=0.15)


@given(seeds, st.integers(0, 8), st.integers(0, 10), st.integers(1, 6))
def test_the_ground_is_the_median_of_eight_patches(seed, i, j, distance):
    logs, found = with_gaps(seed, (4, 9, 11)), np.empty(4)
    logs[0] = logs[:, ::2, ::2] = 0
    with mock.patch.object(rules, "RULES", rules.RULES._replace(patch=1)):
        measured = ground.measured(logs, np.ones((9, 11), bool), 2, 0, 0)
    ground.around(measured, i, j, distance, np.arange(4), found, np.empty(4))
    padded = np.pad(logs, [(0, 0), (1, 1), (1, 1)], constant_values=np.nan)
    sites = [
        np.clip([i + down, j + right], 0, [8, 10])
        for down, right in product([-distance, 0, distance], repeat=2)
        if down or right
    ]
    sites = [(y, x) for y, x in sites if (y, x) != (i, j)]
    patches = np.ma.masked_invalid([padded[:, y : y + 3, x : x + 3] for y, x in sites])
    wanted = np.ma.median(patches.reshape(-1, 4, 9).mean(axis=2), axis=0) + log_bias(2)
    np.testing.assert_allclose(np.log(found), wanted, atol=1e-5)


@given(seeds, st.integers(1, 5))
def test_a_pixels_odds_are_those_of_the_ratio_of_its_means(seed, n_on):
    values, on = np.random.default_rng(seed).exponential(size=6), np.arange(6) < n_on
    ratio, law = values[on].mean() / values[~on].mean(), stats.f(2 * n_on, 2 * (6 - n_on))
    wanted = np.log(law.pdf(ratio / 20) / 20 / law.pdf(ratio))
    assert outline.log_odds(values, on, np.log(20)) == pytest.approx(wanted, abs=1e-6)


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
    mean, steps = known_mean(stack), 10 ** (rules.RULES.drift_db / 10 * np.arange(-1.5, 2))
    ratios = [np.nan_to_num(stack / mean * (1 - 1 / u) - np.log(u)) for u in steps]
    runs = [r[a:b].sum(axis=0) for r in ratios for a in range(7) for b in range(a, 8)]
    found = screen(stack, on_off.Test(1.0, np.ones((8, 8)), np.ones(8), 6), rules.RULES)[0]
    np.testing.assert_allclose(found, np.max(runs, axis=0), atol=1e-4)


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


@pytest.mark.parametrize(("looks", "most", "gaps"), [(1, None, 0), (4.4, None, 0.2), (4.4, 1, 0)])
def test_the_screen_loses_almost_no_target(looks, most, gaps, monkeypatch):
    rng = np.random.default_rng(0)
    on = np.cumsum(rng.random((20, 40, 40)) < 0.1, axis=0) % 2
    stack = speckle(on.shape, looks) * 10 ** (on * rng.uniform(0.5, 2, on.shape[1:]))
    stack[rng.random(on.shape) < gaps] = np.nan
    call = [stack.astype("f4")], [(looks,)], (1,), Model(looks, (1,), 1, 5, max_changes=most)
    fast = targets.find_targets(*call, np.s_[0:40, 0:40]).found
    monkeypatch.setattr(targets, "screen", lambda *_: (np.float32(0), np.ones((40, 40), bool)))
    full = targets.find_targets(*call, np.s_[0:40, 0:40]).found
    assert full.sum() > 300 and (full & ~fast).sum() <= 0.005 * full.sum()
