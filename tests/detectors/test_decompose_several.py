"""Scatterers that switch on and off several times."""

import numpy as np
import pytest
import reference_decomposition as reference
from hypothesis import given, settings
from hypothesis import strategies as st

from sarcd_xr.algorithms.decomposition import Model, check_model, decompose, penalties
from sarcd_xr.algorithms.decomposition.solve import _Problem
from sarcd_xr.errors import InputError

LEVELS = (0.05, 0.3, 1.0, 4.0, 20.0)


def speckle(rng, looks, shape):
    return rng.gamma(looks, 1 / looks, shape).astype(np.float32)


def blinking(rng, looks, shape, rate=0.4):
    on = np.cumsum(rng.random(shape) < rate, axis=0) % 2
    stack = speckle(rng, looks, shape) * 10 ** (on * rng.uniform(0, 1.5, shape[1:]))
    return np.where(rng.random(shape) < 0.1, np.nan, stack).astype(np.float32)


def default_model(looks, dates, max_changes, pfa=1e-3):
    return Model(
        looks,
        tuple(10 ** (np.arange(-20, 41) / 20)),
        penalties.smoothness(pfa, looks, dates),
        penalties.target_penalty(pfa, looks, dates),
        pfa=pfa,
        max_changes=max_changes,
    )


def energy(stack, out, model):
    u = out["background"] + out["scatterers"]
    return (
        model.looks * np.nansum(np.log(u) + stack / u)
        + model.target_penalty * (out["kind"] > 0).sum()
        + model.change_penalty * out["n_changes"].sum()
        + model.smoothness * reference.total_variation(out["background"])
    )


@pytest.mark.kernel
@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 2**31),
    dates=st.integers(2, 8),
    looks=st.sampled_from([1.0, 4.4, 30.0]),
    max_changes=st.sampled_from([2, 3, 6, 100, None]),
    target_penalty=st.sampled_from([0.0, 2.0]),
    change_penalty=st.sampled_from([0.0, 0.3, 1.5]),
    solver=st.sampled_from(["numba", "pymaxflow"]),
)
def test_energy_is_the_least_of_all_patterns_and_backgrounds(seed, dates, solver, **terms):
    stack = blinking(np.random.default_rng(seed), terms["looks"], (dates, 1, 3))
    model = Model(levels=LEVELS, smoothness=0.5, **terms)
    out = decompose(stack, model, solver=solver)
    least = reference.brute_force(stack, levels=LEVELS, smoothness=0.5, **terms)
    assert energy(stack, out, model) == pytest.approx(least, abs=1e-3)
    assert out["n_changes"].max() <= (terms["max_changes"] or dates)


@pytest.mark.kernel
@pytest.mark.parametrize("max_changes", [4, None])
@pytest.mark.parametrize(("looks", "change_penalty"), [(1.0, 1.0), (4.4, 3.0), (30.0, 0.5)])
def test_the_bounds_lose_nothing_on_long_series(looks, change_penalty, max_changes):
    stack = blinking(np.random.default_rng(0), looks, (40, 1, 12), rate=0.2)
    terms = {"looks": looks, "target_penalty": 1.0, "change_penalty": change_penalty}
    terms["max_changes"] = max_changes
    for pixel in np.split(stack, 12, axis=2):
        costs = reference.long_pixel_costs(pixel.ravel(), LEVELS, **terms)
        for levels, least in [(LEVELS, costs.min()), *zip(zip(LEVELS), costs, strict=True)]:
            model = Model(levels=levels, smoothness=0.0, **terms)
            assert energy(pixel, decompose(pixel, model), model) == pytest.approx(least, abs=1e-2)


@pytest.mark.parametrize("max_changes", [3, 5, None])
@pytest.mark.parametrize("steady", [False, True])
@pytest.mark.parametrize("looks", [1.0, 4.4])
def test_a_scatterer_that_comes_goes_and_returns_counts_three(looks, steady, max_changes):
    rng = np.random.default_rng(1)
    stack, power = speckle(rng, looks, (60, 60, 60)), 10**1.5
    on, spots = np.r_[15:30, 45:60], np.s_[1::3, 1::3]
    if steady:
        bright = rng.noncentral_chisquare(2 * looks, 2 * looks * power, (30, 20, 20)) / (2 * looks)
    else:
        bright = (1 + power) * speckle(rng, looks, (30, 20, 20))
    stack[on, *spots] = bright
    out = decompose(stack, default_model(looks, 60, max_changes))
    assert (out["n_changes"][spots] == 3).mean() >= 0.98
    assert (out["kind"][spots] == 4).mean() >= 0.98
    assert (out["change_index"][spots] == 15).mean() >= 0.8
    assert out["change"].sum() - out["change"][spots].sum() <= 3


@pytest.mark.parametrize("max_changes", [2, None])
@pytest.mark.parametrize("dates", [3, 8, 60, 200])
@pytest.mark.parametrize("looks", [1.0, 30.0])
def test_pfa_bounds_the_pixels_where_a_change_can_win(looks, dates, max_changes):
    stack = speckle(np.random.default_rng(2), looks, (dates, 100, 150))
    summary = _Problem(stack, default_model(looks, dates, max_changes, 0.02)).summary
    assert 0.01 < (summary.floor < summary.mean).mean() < 0.022


@pytest.mark.parametrize("pfa", [0.2, 0.5])
@pytest.mark.parametrize("dates", [3, 6])
def test_a_large_pfa_holds_on_short_series(dates, pfa):
    stack = speckle(np.random.default_rng(5), 1.0, (dates, 100, 100))
    summary = _Problem(stack, default_model(1.0, dates, None, pfa)).summary
    assert pfa / 3 < (summary.floor < summary.mean).mean() < pfa


def test_pfa_holds_for_constant_scatterers_with_gaps():
    rng = np.random.default_rng(3)
    stack = speckle(rng, 1.0, (30, 150, 150))
    stack[:, ::2, ::2] *= 30
    stack[rng.random(stack.shape) < 0.3] = np.nan
    change = decompose(stack, default_model(1.0, 30, None, 0.02))["change"]
    assert change[::2, ::2].mean() <= 0.02
    assert change.mean() <= 0.02


def test_certified_pixels_equal_the_whole_image():
    stack = blinking(np.random.default_rng(4), 4.4, (20, 24, 24), rate=0.15)
    model = default_model(4.4, 20, None)
    whole = decompose(stack, model)
    part = decompose(stack[:, :16], model, cut_sides=(False, True, False, False))
    sure = part["certified"]
    assert sure.mean() > 0.5
    assert (part["kind"][sure] == 4).any()
    for name in ("background", "n_changes", "change_index"):
        np.testing.assert_array_equal(part[name][sure], whole[name][:16][sure])


@pytest.mark.parametrize("max_changes", [2, None])
def test_rice_refuses_several_changes(max_changes):
    with pytest.raises(InputError, match="max_changes=1"):
        check_model(Model(1.0, LEVELS, 1.0, 1.0, max_changes=max_changes, likelihood="rice"))
