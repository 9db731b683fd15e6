"""`decompose` reaches the minimum of the documented energy."""

import numpy as np
import pytest
import reference_decomposition as reference
from helpers import series, speckle
from hypothesis import given, settings
from hypothesis import strategies as st

import sarcd_xr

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
    penalties=st.sampled_from([(0, 0), (1, 0.5), (4, 3)]),
    variation=st.sampled_from(["log", "amplitude"]),
    solver=st.sampled_from(["numba", "pymaxflow"]),
)
@settings(max_examples=80)
def test_matches_brute_force(seed, shape, missing, looks, smoothness, penalties, variation, solver):
    stack = tiny_stack(seed, shape, missing)
    model = {"looks": looks, "target_penalty": penalties[0], "change_penalty": penalties[1]}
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
