import itertools
import subprocess
import sys
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sarcd_xr.algorithms.mincut import SOLVERS, augment, label_energy, minimize_labels
from sarcd_xr.algorithms.mincut.potts import potts_cut
from sarcd_xr.errors import InputError

LIMIT = 2**27


def random_problem(seed, shape, top_cost, top_step, missing):
    rng = np.random.default_rng(seed)
    costs = rng.integers(0, top_cost + 1, shape, dtype=np.int32)
    top_step = min(top_step, LIMIT // 4 // max(shape[2] - 1, 1))
    steps = rng.integers(0, top_step + 1, shape[2] - 1, dtype=np.int32)
    return costs, steps, rng.random(shape[:2]) >= missing


def speckle_problem(mean, samples, smoothness, penalty=4.8, levels=64):
    """The costs of a background under constant scatterers, given the temporal mean."""
    valid = mean > 0
    log_mean = np.log(np.where(valid, mean, np.median(mean[valid])))
    lattice = np.linspace(log_mean.min(), log_mean.max(), levels)
    log_ratio = log_mean[..., None] - lattice
    costs = samples * (np.expm1(log_ratio) - log_ratio)
    costs = np.where(log_ratio > 0, np.minimum(costs, penalty), costs)
    steps = np.rint(2**18 * smoothness * np.diff(lattice)).astype(np.int32)
    return np.rint(np.minimum(2**18 * costs, 4 * steps.sum() + 1)).astype(np.int32), steps, valid


def speckled_fields(size, samples, field=16):
    rng = np.random.default_rng(0)
    decibels = np.kron(rng.uniform(-20, 0, (size // field,) * 2), np.ones((field, field)))
    decibels += (rng.random((size, size)) < 0.01) * rng.uniform(10, 25, (size, size))
    return 10 ** (decibels / 10) * rng.gamma(samples, 1 / samples, (size, size))


def brute_force(costs, steps, valid):
    """The least energy and the pointwise maximum of the labellings that reach it."""
    pixels = [tuple(pixel) for pixel in np.argwhere(valid)]
    choices = np.array(list(itertools.product(range(costs.shape[2]), repeat=len(pixels))), int)
    height = np.array([0, *itertools.accumulate(map(int, steps))])
    energy = np.zeros(len(choices), np.int64)
    for i, pixel in enumerate(pixels):
        energy += costs[pixel][choices[:, i]]
        for j, other in enumerate(pixels[:i]):
            if abs(pixel[0] - other[0]) + abs(pixel[1] - other[1]) == 1:
                energy += abs(height[choices[:, i]] - height[choices[:, j]])
    labels = np.zeros(valid.shape, np.int32)
    labels[valid] = choices[energy == energy.min()].max(axis=0)
    return energy.min(), labels


def assert_solvers_agree(costs, steps, valid):
    before = costs.copy()
    expected = minimize_labels(costs, steps, valid, solver="pymaxflow")
    np.testing.assert_array_equal(minimize_labels(costs, steps, valid), expected, strict=True)
    np.testing.assert_array_equal(costs, before)


def problems(shapes):
    return st.builds(
        random_problem,
        st.integers(0, 2**32),
        shapes,
        st.sampled_from([3, 1, 0, 20, 1000, LIMIT]),
        st.sampled_from([1, 0, 3, 200, LIMIT]),
        st.sampled_from([0, 0.1, 0.4]),
    )


TINY = [(2, 3, 4), (3, 3, 3), (3, 4, 2), (2, 2, 9), (1, 5, 5), (5, 1, 5), (1, 1, 7), (2, 2, 1)]


@pytest.mark.kernel
@pytest.mark.parametrize("solver", SOLVERS)
@settings(max_examples=200)
@given(problem=problems(st.sampled_from(TINY)))
def test_finds_the_highest_minimiser(solver, problem):
    energy, expected = brute_force(*problem)
    labels = minimize_labels(*problem, solver=solver)
    np.testing.assert_array_equal(labels, expected, strict=True)
    assert label_energy(*problem, labels) == energy


@pytest.mark.kernel
@settings(max_examples=200)
@given(problems(st.tuples(st.integers(1, 40), st.integers(1, 40), st.integers(2, 12))))
def test_solvers_agree_on_random_costs(problem):
    assert_solvers_agree(*problem)


@pytest.mark.kernel
@settings(max_examples=100)
@given(problems(st.tuples(st.integers(1, 20), st.integers(1, 20), st.integers(2, 12))))
def test_augmenting_paths_are_exact_without_a_starting_flow(problem):
    with mock.patch("sarcd_xr.algorithms.mincut.diffuse._MAX_SWEEPS", 0):
        assert_solvers_agree(*problem)


@pytest.mark.kernel
@pytest.mark.parametrize("levels", [2, 3, 300])
def test_extreme_costs_do_not_overflow(levels):
    costs, steps, valid = random_problem(0, (9, 9, levels), 1, 0, 0.1)
    assert_solvers_agree(costs * LIMIT, steps + LIMIT // 4 // (levels - 1), valid)
    steps[levels // 2 - 1] = LIMIT // 4
    assert_solvers_agree(costs * LIMIT, steps, valid)


@pytest.mark.kernel
@pytest.mark.parametrize(("samples", "smoothness"), [(5, 1.6), (13, 2.4), (57, 8), (2000, 2.4)])
def test_solvers_agree_on_speckle(samples, smoothness):
    mean = speckled_fields(48, samples)
    mean[10:20, 5:30] = 0
    assert_solvers_agree(*speckle_problem(mean, samples, smoothness))


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_solvers_agree_on_a_real_tile(data):
    import rasterio

    dates = []
    for path in sorted((data / "series/jeddah_port").glob("*.tif")):
        with rasterio.open(path) as source:
            dates.append(source.read(1)[108:172, 238:302].astype(float) ** 2)
    assert_solvers_agree(*speckle_problem(np.mean(dates, axis=0), len(dates), 1.6))


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_empty_mask_gives_label_zero(solver):
    assert not minimize_labels(*random_problem(0, (3, 4, 5), 9, 2, 1), solver=solver).any()


def test_a_graph_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=1000))
    with pytest.raises(InputError, match="smaller tiles"):
        minimize_labels(*random_problem(0, (8, 8, 8), 9, 2, 0), solver="pymaxflow")


def test_bad_problems_are_refused():
    costs, steps, valid = random_problem(0, (3, 4, 5), 9, 2, 0)
    with pytest.raises(InputError, match="Unknown solver"):
        minimize_labels(costs, steps, valid, solver="other")
    with pytest.raises(InputError, match="do not match"):
        minimize_labels(costs, steps[1:], valid)
    with pytest.raises(InputError, match="integers"):
        minimize_labels(costs / 2, steps, valid)
    with pytest.raises(InputError, match="negative"):
        minimize_labels(costs, steps - 9, valid)


def test_the_default_solver_does_not_import_pymaxflow():
    code = "import sys, sarcd_xr.algorithms.mincut.native; print('maxflow' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.kernel
@settings(max_examples=150)
@given(problems(st.tuples(*[st.integers(1, 9)] * 2, st.integers(2, 9))), st.integers(-1, 60))
def test_pushing_completes_whatever_the_paths_leave(problem, steps):
    with mock.patch.multiple(augment, _STEPS_PER_NODE=0, _LEAST_STEPS=steps):
        assert_solvers_agree(*problem)


@pytest.mark.parametrize("spread_db", [6, 8, 12])
def test_rough_ground_is_solved_exactly_by_pushing(spread_db):
    mean = 10 ** (spread_db * np.random.default_rng(1).normal(size=(48, 48)) / 10)
    with (
        mock.patch.object(augment, "finish_flow", wraps=augment.finish_flow) as pushed,
        mock.patch.object(augment, "_LEAST_STEPS", 0),
    ):
        assert_solvers_agree(*speckle_problem(mean, 88, 2.4, levels=96))
    assert pushed.called


@given(st.integers(0, 999), st.integers(1, 2), st.floats(0.05, 1))
def test_potts_cut_gives_the_best_map(seed, count, weight):
    sides = np.random.default_rng(seed).normal(0, 1.5, (count, 2, 3))
    sides[:, 0, 0] = np.nan
    gains = np.insert(np.nan_to_num(np.clip(sides, -2, 2)), count - 1, 0, axis=0)
    energies = {}
    for labels in np.ndindex((count + 1,) * 5):
        labels = np.reshape((count - 1, *labels), (2, 3))
        steps = (np.nansum(abs(np.diff(labels + 0 * sides[0], axis=axis))) for axis in (0, 1))
        energy = weight * sum(steps) - np.take_along_axis(gains, labels[None], 0).sum()
        energies.setdefault((labels != count - 1).tobytes(), []).append(energy)
    found = min(energies[potts_cut(list(sides), weight, 2).tobytes()])
    assert found < min(map(min, energies.values())) + 0.01
