"""`decompose` reaches the minimum of the documented energy."""

import numpy as np
import pytest
import reference_decomposition as reference
from helpers import series, speckle
from hypothesis import given, settings
from hypothesis import strategies as st

import sarcd_xr
from sarcd_xr.algorithms.decomposition import gamma, penalties, rice, vectorised
from sarcd_xr.algorithms.decomposition.model import Terms

pytestmark = pytest.mark.kernel


def tiny_stack(seed, shape, missing):
    rng = np.random.default_rng(seed)
    stack = speckle(shape, 2, seed) * rng.choice([1, 1, 12], shape).astype(np.float32)
    stack[rng.random(shape) < missing] = np.nan
    return stack


@given(
    seed=st.integers(0, 999),
    shape=st.sampled_from([(2, 1, 1), (3, 1, 4), (4, 2, 2), (5, 3, 1)]),
    missing=st.sampled_from([0, 0.3]),
    looks=st.sampled_from([1, 4.4]),
    smoothness=st.sampled_from([0, 0.4, 3]),
    costs=st.sampled_from([(0, 0), (1, 0.5), (4, 3)]),
    variation=st.sampled_from(["log", "amplitude"]),
    solver=st.sampled_from(["numba", "pymaxflow"]),
)
@settings(max_examples=80)
def test_matches_brute_force(seed, shape, missing, looks, smoothness, costs, variation, solver):
    stack = tiny_stack(seed, shape, missing)
    model = {"looks": looks, "target_penalty": costs[0], "change_penalty": costs[1]}
    model |= {"levels": [0.2, 0.9, 2.0, 11.0], "smoothness": smoothness, "variation": variation}
    result = series(stack).sarcd.decompose(solver=solver, **model)
    best = reference.brute_force(stack, **model)
    assert reference.energy(stack, result, **model) == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize(("seed", "looks"), [(0, 1), (1, 1), (2, 4.4), (3, 60)])
def test_rice_matches_brute_force(seed, looks):
    stack = tiny_stack(seed, (3, 1, 3), 0.1)
    terms = {"looks": looks, "target_penalty": 1.0, "change_penalty": 0.7}
    model = {"levels": [0.5, 1.5, 6.0], "smoothness": 0.8, **terms}
    result = series(stack).sarcd.decompose(likelihood="rice", **model)
    found = 0.8 * reference.total_variation(result.background)
    for j in range(3):
        pixel = result.isel(y=0, x=j)
        seen = np.isfinite(stack[:, 0, j])
        on = pixel.scatterers.values[seen] > 0
        found += reference.rice_cost(stack[seen, 0, j], on, float(pixel.background), looks)
        found += 1.0 * on.any() + 0.7 * int(pixel.n_changes)
    best = reference.brute_force(stack, law=reference.rice_cost, **model)
    assert found == pytest.approx(best, abs=2e-3)


def test_rice_recovers_diffuse_and_steady_power():
    rng = np.random.default_rng(0)
    echo = np.zeros((40, 12, 12))
    echo[:, 3, 3], echo[15:, 8, 8] = 10, 10
    field = echo + (rng.normal(size=echo.shape) + 1j * rng.normal(size=echo.shape)) / np.sqrt(2)
    result = series(np.abs(field) ** 2).sarcd.decompose(looks=1, likelihood="rice")
    assert float(result.background.median()) == pytest.approx(1, rel=0.13)
    assert (int(result.kind[3, 3]), int(result.kind[8, 8])) == (1, 2)
    assert int(result.change_time[8, 8]) == 15
    assert int(result.change.sum()) == 1
    assert result.scatterers.values[-1, [3, 8], [3, 8]] == pytest.approx(100, rel=0.1)


def assert_solvers_agree(stack):
    ours, theirs = (stack.sarcd.decompose(solver=name) for name in ("numba", "pymaxflow"))
    assert ours.equals(theirs)
    assert ours.change.any()


def test_solvers_agree_on_a_simulated_tile():
    assert_solvers_agree(sarcd_xr.simulate.scatterer_series(shape=(48, 56), dates=13)[0])


def test_solvers_agree_on_real_tiles(data):
    port = sarcd_xr.open_stack(data / "series/jeddah_port", unit="amplitude")
    assert_solvers_agree(port.isel(y=slice(110, 170), x=slice(240, 300)).load())
    town = sarcd_xr.open_stack(data / "series/opera_rtc/T137-292319-IW2")
    assert_solvers_agree(town.isel(y=slice(50), x=slice(50)).load())


@given(st.integers(0, 999), st.sampled_from([0.3, 3, 30]), st.sampled_from([1, 3]))
def test_a_band_of_levels_widens_until_it_holds_the_optimum(seed, smoothness, most):
    stack = tiny_stack(seed, (6, 7, 9), 0.1)
    stack[:, 3, :] *= 1000  # a line, which the band leaves out at first
    options = {"smoothness": smoothness, "target_penalty": 40, "change_penalty": 3, "looks": 2}
    ours, full = (
        series(stack).sarcd.decompose(solver=solver, max_changes=most, **options)
        for solver in ("numba", "pymaxflow")
    )
    np.testing.assert_array_equal(ours.background, full.background)


@given(st.integers(0, 999), st.integers(2, 30), st.sampled_from([1.0, 4.4]))
def test_a_row_at_once_equals_each_pixel_alone(seed, dates, looks):
    row, rng = tiny_stack(seed, (dates, 1, 37), 0)[:, 0], np.random.default_rng(seed)
    factor, level = 1 + rng.random(37), 10 ** rng.uniform(-6, 1, 37)
    table = penalties.change_penalties(0.05, looks, dates)
    terms = Terms(looks, 3.0, table, table[0], 1, factor[None])
    total, suspect = vectorised.may_change(row, factor, terms)
    best = vectorised.best_singles(row, total, level, factor, terms)
    for j, values in enumerate(np.ascontiguousarray(row.T, float)):
        alone = gamma._best_single(values, dates, level[j], terms, factor[j])[0]
        assert best[j] == pytest.approx(alone, rel=1e-10, abs=1e-10)
        assert suspect[j] or not gamma._changes(
            values, dates, terms, factor[j], None, np.empty((dates, 5))
        )


@given(st.integers(0, 999), st.sampled_from([1.0, 4.4]), st.sampled_from([0.01, 0.3, 2]))
def test_rices_bounds_never_hide_the_best_change(seed, looks, level):
    values = speckle((24,), looks, seed) * np.where(np.arange(24) < seed % 24, 1 + seed % 5, 1)
    amplitudes, bessel = np.sqrt(values.astype(float) / level), rice.tabulate(looks)
    terms = Terms(looks, 1.0, np.ones((25, 25)), np.ones(25), 1, np.ones((1, 1)))
    spans = [span for t in range(1, 24) for span in (amplitudes[:t], amplitudes[t:])]
    expected = max(rice._fit_echo(span, bessel)[0] for span in spans) - 1
    power = rice._fit_echo(amplitudes, bessel)[1]
    found = rice._best_change(amplitudes, terms, 1.0, bessel, -np.inf, power)[0]
    assert found == pytest.approx(expected, rel=1e-6, abs=1e-6)
