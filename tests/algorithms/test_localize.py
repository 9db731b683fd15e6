"""Localisation within patches: the exact path, its optimality and the paper's algorithm."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2

from sarcd_xr.algorithms.speckle import irls
from sarcd_xr.algorithms.speckle.localize import localize, statistic
from sarcd_xr.errors import InputError

pytestmark = pytest.mark.kernel
both_solvers = pytest.mark.parametrize("solver", [localize, irls.localize], ids=["path", "irls"])


def smooth(side, length=1.5, nugget=0.05):
    points = np.indices((side, side)).reshape(2, -1).T
    squared = ((points[:, None] - points) ** 2).sum(axis=-1)
    return 0.1 * (np.exp(-squared / (2 * length**2)) + nugget * np.eye(side**2))


def rotated(rng, n, condition):
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return (basis * np.geomspace(1 / condition, 1, n)) @ basis.T


def noise(rng, covariance, patches):
    return rng.normal(size=(patches, len(covariance))) @ np.linalg.cholesky(covariance).T


def repeat(covariance, patches):
    return np.broadcast_to(covariance, (patches, *covariance.shape))


@pytest.mark.parametrize("side", [1, 3, 4, 8])
def test_path_agrees_with_the_papers_algorithm(side):
    rng, n = np.random.default_rng(side), side**2
    s1, s2 = smooth(side), 0.1 * rotated(rng, n, 30)
    r1, r2 = 3 + noise(rng, s1, 1)[0], 3 + noise(rng, s2, 1)[0]
    r1[: n // 3 + 1] += 3
    tau = chi2.isf(0.01, n) / 2
    first, second = irls.solve(r1, r2, s1, s2, tau)
    misfit = sum(e @ np.linalg.solve(s, e) for e, s in [(first - r1, s1), (second - r2, s2)]) / 2
    assert misfit == pytest.approx(tau, rel=1e-4)
    assert_allclose(localize([r1 - r2], [s1 + s2], tau)[0], first - second, atol=5e-3)


@settings(max_examples=400)
@given(
    seed=st.integers(0, 2**32),
    side=st.integers(1, 8),
    structure=st.sampled_from(["identity", "equal", "smooth", "rotated"]),
    shape=st.sampled_from(["constant", "integers", "spike", "normal"]),
    share=st.sampled_from([1e-8, 1e-3, 0.1, 0.5, 0.9, 0.999]),
    scale=st.sampled_from([1e-6, 1.0, 1e9]),
)
def test_solution_meets_the_kkt_conditions(seed, side, structure, shape, share, scale):
    rng, n = np.random.default_rng(seed), side**2
    covariance = {
        "identity": np.eye(n),
        "equal": 0.999 + 0.001 * np.eye(n),
        "smooth": smooth(side, 3.0, 1e-3),
        "rotated": rotated(rng, n, 1e4),
    }[structure]
    difference = {
        "constant": np.ones(n),
        "integers": np.r_[1, rng.integers(-1, 2, n - 1)],
        "spike": np.eye(n)[rng.integers(n)],
        "normal": rng.normal(size=n),
    }[shape] * scale
    tau = share * difference @ np.linalg.solve(covariance, difference) / 2
    change = localize([difference], [covariance], tau)[0]
    pull = np.linalg.solve(covariance, difference - change)
    assert change.any()
    assert pull @ covariance @ pull / 2 == pytest.approx(tau, rel=1e-6, abs=0)
    assert_allclose(pull[change != 0] / abs(pull).max(), np.sign(change[change != 0]), atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_share_pfa_of_unchanged_patches_survives(dtype):
    covariance, tau = smooth(4), chi2.isf(0.05, 16) / 2
    difference = noise(np.random.default_rng(0), covariance, 20_000)
    batch = difference.astype(dtype), repeat(covariance.astype(dtype), 20_000)
    expected = (difference.T * np.linalg.solve(covariance, difference.T)).sum(axis=0) / 2
    assert_allclose(statistic(*batch), expected, rtol=1e-4)
    survives = localize(*batch, tau).any(axis=1)
    assert_array_equal(survives, statistic(*batch) > tau)
    assert survives.mean() == pytest.approx(0.05, abs=0.005)


@both_solvers
def test_pixels_without_data_are_marginalised_out(solver):
    covariance = smooth(3)
    difference = noise(np.random.default_rng(1), covariance, 2) + 3
    difference[0, [1, 4]] = np.nan, -np.inf
    difference[1] = covariance[1] = covariance[:, 1] = np.nan
    valid = np.isfinite(difference[0])
    kept = [difference[0, valid]], [covariance[np.ix_(valid, valid)]]
    change = solver(difference, repeat(covariance, 2), [9.0, np.nan])
    assert_allclose(change[0, valid], localize(*kept, 9.0)[0], atol=5e-3)
    assert not change[~np.isfinite(difference)].any()
    assert_allclose(statistic(difference, repeat(covariance, 2)), [statistic(*kept)[0], 0])


@both_solvers
def test_each_patch_has_its_own_tau(solver):
    change = solver(np.full((4, 4), 3.0), repeat(np.eye(4), 4), [0, 2, 18, np.inf])
    assert_allclose(change, np.outer([3, 2, 0, 0], np.ones(4)), atol=1e-4)
    assert solver(np.empty((0, 4)), np.empty((0, 4, 4)), 1.0).shape == (0, 4)


@both_solvers
@pytest.mark.parametrize("huge", [1e6, 1e30, 1e200])
def test_a_huge_pixel_does_not_disturb_the_others(solver, huge):
    change = solver([[huge, -5, 0]], [np.eye(3)], 1.0)
    assert_allclose(change, [[huge - 1, -4, 0]], atol=1e-4)


@both_solvers
@pytest.mark.parametrize(
    ("covariance", "tau", "message"),
    [
        (np.eye(3), 1.0, "shape"),
        (np.eye(2), [1.0, 2.0], "one for each"),
        (np.eye(2), -1.0, "negative"),
        (np.ones((2, 2)), 1.0, "positive definite"),
        (np.full((2, 2), np.nan), 1.0, "positive definite"),
    ],
)
def test_bad_input_is_named(solver, covariance, tau, message):
    with pytest.raises(InputError, match=message):
        solver([[1.0, 2.0]], [covariance], tau)
