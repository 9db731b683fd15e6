"""The shared statistics, against SciPy or a plain reference."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, special, stats

from sarcd_xr.stats import DB_PER_LOG, gamma, robust, tails
from sarcd_xr.stats.boxes import block_means, box_mean, known_mean
from sarcd_xr.stats.half_height import above_half_height, half_height_log_odds
from sarcd_xr.stats.otsu import otsu
from sarcd_xr.stats.shrinkage import moderated_variance
from sarcd_xr.stats.windows import gaussian, window_mean, window_sum

pytestmark = pytest.mark.kernel
seeds = st.integers(0, 2**16)


def with_gaps(seed, shape):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(shape) < 0.2, np.nan, rng.normal(size=shape)).astype("f4")


def test_decibels():
    assert DB_PER_LOG * np.log(100) == pytest.approx(20)


@given(seeds, st.integers(1, 9), st.floats(0, 1))
def test_nan_quantiles(seed, count, share):
    values = with_gaps(seed, (count, 5))
    values[0], values[:, 4] = 1, np.nan
    (found,) = robust.nan_quantiles(values, [share])
    np.testing.assert_allclose(found[:4], np.nanquantile(values[:, :4], share, axis=0), atol=1e-5)
    assert np.isnan(found[4])


@given(seeds, st.integers(1, 30))
def test_mad_std_is_scipys(seed, count):
    values = with_gaps(seed, (count, 3)).astype(float)
    values[0] = 1
    expected = stats.median_abs_deviation(values, scale="normal", nan_policy="omit")
    np.testing.assert_allclose(robust.mad_std(values - np.nanmedian(values, axis=0)), expected)


@pytest.mark.parametrize("quantile", [0.4, 0.5, 0.8])
def test_robust_spreads_of_normal_values(quantile):
    values = np.random.default_rng(0).normal(0, 3, 100_000)
    assert stats.iqr(values) / robust.IQR_PER_STD == pytest.approx(3, rel=0.02)
    assert np.abs(np.diff(values)).mean() / robust.MEAN_DIFFERENCE_PER_STD == pytest.approx(3, 0.02)
    values[:100] = 1e30
    assert robust.mad_std(values, quantile) == pytest.approx(3, rel=0.02)
    assert robust.mad_std(values[:0], quantile) == 0


@given(seeds, st.floats(-20, 20))
def test_wild_limits_keep_a_ship_and_a_cloud_but_no_fill_value(seed, exponent):
    rng, scale = np.random.default_rng(seed), 10**exponent
    sea = np.r_[rng.exponential(size=100), 1e6, 1e12] * scale
    assert (sea > robust.wild_limits(sea, is_intensity=True)[1]).nonzero()[0].tolist() == [101]
    land = np.r_[rng.normal(100, 5, 100), 255, -9999] * scale
    low, high = robust.wild_limits(land, is_intensity=False)
    assert ((land < low) | (land > high)).nonzero()[0].tolist() == [101]


@pytest.mark.parametrize("count", [0, 20])
def test_nothing_is_wild_beside_a_flat_or_empty_sample(count):
    for is_intensity in (False, True):
        assert robust.wild_limits(np.zeros(count), is_intensity) == (-np.inf, np.inf)


@given(seeds, st.integers(0, 30), st.integers(1, 5), st.integers(1, 5))
def test_otsu_leaves_the_least_variance_within_its_classes(seed, count, low, high):
    values = np.random.default_rng(seed).exponential(size=count)
    splits = [np.split(np.sort(values), [at]) for at in range(low, count - high + 1)]
    found = otsu(values, low, high)
    if not splits:
        assert found is None
        return
    a, b = min(splits, key=lambda parts: sum(part.var() * part.size for part in parts))
    assert found == pytest.approx((a[-1], b[0], a.mean(), b.mean(), a.size / count))


@given(st.floats(0.3, 8))
def test_siegmund_nu_is_near_its_defining_series(x):
    n = np.arange(1, 20_000)
    exact = 2 / x**2 * np.exp(-2 * (special.ndtr(-x * np.sqrt(n) / 2) / n).sum())
    assert tails.siegmund_nu(np.float64(x)) == pytest.approx(exact, rel=0.03)


def test_a_test_is_all_new_or_not_at_all_at_the_extremes():
    np.testing.assert_allclose(tails.new_test_share(np.array([1e-4, 50])), [0, 1], atol=1e-6)


def test_minus_log10():
    found = tails.minus_log10(np.array([0, 1e-3, 2, np.nan]))
    np.testing.assert_allclose(found, [300, 3, 0, np.nan])


def log_likelihood(values, mean=None):
    return stats.expon.logpdf(values, scale=mean or values.mean()).sum()


@given(seeds, st.integers(2, 30), st.floats(-8, 8))
def test_the_glr_and_the_best_step_are_those_of_the_likelihood(seed, dates, step):
    rng = np.random.default_rng(seed)
    values = rng.exponential(size=dates) * np.exp(step * (np.arange(dates) >= rng.integers(dates)))
    ratios, mean = [], values.mean()
    for a, b in (np.split(values, [t]) for t in range(1, dates)):
        ratios.append(log_likelihood(a) + log_likelihood(b) - log_likelihood(values))
        assert gamma.glr(a.size, a.mean(), b.size, b.mean()) == pytest.approx(ratios[-1], abs=1e-9)
        a, b = sorted((a / mean, b / mean), key=np.mean)
        assert gamma.glr_may_exceed(b.size, b.mean(), a.size, a.mean(), ratios[-1] - 1e-9)
    at = 1 + np.argmax(ratios)
    falls = values[:at].mean() > values[at:].mean()
    assert gamma.best_step(values) == (pytest.approx(max(ratios)), at, falls)
    known = log_likelihood(values) - log_likelihood(values, 2.0)
    assert dates * gamma.deviance(mean / 2) == pytest.approx(known)


def test_a_flat_series_has_no_step():
    assert gamma.best_step(np.full(5, 2.0)) == (0, 1, False)


@pytest.mark.parametrize("looks", [1, 4.4, 30])
def test_log_bias(looks):
    assert gamma.log_bias(looks) == pytest.approx(np.log(looks) - stats.loggamma(looks).mean())


def test_a_moderated_variance_gives_students_law():
    rng = np.random.default_rng(0)
    true = 2 * 5 / rng.chisquare(5, 20_000)
    variance = moderated_variance(true * rng.chisquare(3, true.size), 3, 2, 5)
    assert stats.kstest(rng.normal(0, np.sqrt(true / variance)), "t", (8,)).pvalue > 0.01


@given(st.floats(-5, 5), st.floats(0.1, 3), st.floats(0.1, 3))
def test_half_height_log_odds(value, half, deviation):
    expected = np.subtract(*stats.norm.logpdf(value, [2 * half, 0], deviation))
    assert half_height_log_odds(value, half, deviation**2) == pytest.approx(expected, abs=1e-9)


@given(st.floats(0.1, 50), st.integers(5, 15))
def test_half_height_undoes_the_blur_of_an_edge(height, edge):
    region = np.tile(np.arange(20) >= edge, (3, 1))
    blurred = window_mean(height * region, 5)
    np.testing.assert_array_equal(above_half_height(blurred, blurred, 7), region)


@given(seeds, st.sampled_from([1, 4, 5, 40]), st.booleans())
def test_window_sum_and_mean(seed, side, gaps):
    values = with_gaps(seed, (2, 6, 7))
    values = values if gaps else np.nan_to_num(values)
    total, count = np.zeros((2, *values.shape))
    for t, *pixel in np.ndindex(values.shape):
        box = values[t, *(slice(max(p - side // 2, 0), p - side // 2 + side) for p in pixel)]
        total[t, *pixel], count[t, *pixel] = np.nansum(box), np.isfinite(box).sum()
    mean = total / np.where(count, count, np.nan)
    np.testing.assert_array_equal(window_sum(np.isfinite(values), side), count)
    np.testing.assert_allclose(window_mean(values, side, fill=True), mean, atol=1e-5)
    np.testing.assert_allclose(window_mean(values, side), mean + 0 * values, atol=1e-5)
    assert window_mean(values, side).dtype == np.float32


@given(seeds, st.floats(0.5, 2))
def test_a_gaussian_window_is_scipys_away_from_the_edges(seed, sigma):
    values, inner = np.random.default_rng(seed).normal(size=(20, 20)), np.s_[8:-8, 8:-8]
    expected = ndimage.gaussian_filter(values, sigma)
    np.testing.assert_allclose(window_mean(values, gaussian(sigma))[inner], expected[inner])


def test_a_huge_value_neither_overflows_nor_leaves_a_trail():
    values = np.ones((5, 20), "f4")
    values[:, :3] = 3e38
    found = window_mean(values, 3)
    assert np.isfinite(found).all() and (found[:, 4:] == 1).all()


@given(seeds)
def test_known_mean(seed):
    values = with_gaps(seed, (4, 3, 5))
    values[0] = 1
    np.testing.assert_allclose(known_mean(values), np.nanmean(values, axis=0), atol=1e-6)


@given(seeds, st.integers(1, 9), st.integers(1, 9), st.sampled_from([1, 3, 5, 9]))
def test_box_mean(seed, height, width, size):
    values = with_gaps(seed, (2, height, width))
    total, count = (
        ndimage.correlate(a, np.ones((1, size, size)), mode="constant")
        for a in (np.nan_to_num(values), np.isfinite(values) * 1.0)
    )
    expected = total / np.where(count >= size, count, np.nan)
    np.testing.assert_allclose(box_mean(values, size, float(size)), expected, atol=1e-5)


@given(seeds, st.integers(0, 20), st.integers(0, 20))
def test_block_means(seed, top, left):
    values = with_gaps(seed, (1, 9, 11))
    rows, columns = np.indices((9, 11)) + np.reshape([top % 4, left % 4], (2, 1, 1))
    for (i, j), found in np.ndenumerate(block_means(values, (top, left), 4)[0]):
        block = values[0][(rows // 4 == i) & (columns // 4 == j) & np.isfinite(values[0])]
        np.testing.assert_allclose(found, block.mean() if block.size else np.nan, atol=1e-5)
