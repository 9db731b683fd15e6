"""The level of unchanged ground."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sarcd_xr.stats.level import shorth, unchanged_db, unchanged_level

seeds = st.integers(0, 2**16)


def ratios(seed, share, change, spread, count=4000):
    rng = np.random.default_rng(seed)
    return rng.normal(0, spread, count) + change * (rng.random(count) < share)


@given(seeds, st.floats(0, 0.4), st.floats(-5, 5))
def test_the_shorth_ignores_a_minority_and_follows_a_shift(seed, share, shift):
    values = ratios(seed, share, -2, 0.2)
    centre, error = shorth(values)
    assert abs(centre) < 0.02
    assert shorth(np.r_[values + shift, np.nan]) == pytest.approx((centre + shift, error))


def test_the_error_of_the_shorth_is_its_spread_over_samples():
    centres, errors = np.transpose([shorth(ratios(seed, 0, 0, 1, 400)) for seed in range(300)])
    assert errors.mean() == pytest.approx(centres.std(), rel=0.2)
    assert np.isnan(shorth(np.ones(15))).all()


@given(seeds, st.floats(0, 0.7), st.sampled_from([-1.5, 1.5]))
def test_the_unchanged_mode_need_not_be_the_main_one(seed, share, change):
    assert abs(unchanged_level(ratios(seed, share, change, 0.1))) < 0.05


@given(seeds)
def test_only_dry_land_may_be_a_minor_mode(seed):
    dark = ratios(seed, 0.9, -2, 0.1)
    assert unchanged_level(dark) == pytest.approx(-2, abs=0.1)
    assert unchanged_db(5 * dark, flooded=True) == pytest.approx(0, abs=0.4)
    assert unchanged_db(-5 * dark, flooded=True) == pytest.approx(10, abs=0.4)


@given(seeds, st.floats(0, 0.9), st.floats(-3, 3))
def test_a_pairs_gain_is_found_under_a_flood_of_any_size(seed, share, gain):
    assert unchanged_db(ratios(seed, share, -10, 0.7) + gain, True) == pytest.approx(gain, abs=0.3)


@pytest.mark.parametrize("count", [1, 99, 100, 500_000])
def test_few_or_equal_ratios(count):
    assert unchanged_db(np.full(count, -2.0, "f4")) == pytest.approx(-2)
