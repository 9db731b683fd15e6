import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sarcd_xr.algorithms.series import Settings, omnibus, pixel_breaks, rules, scan

pytestmark = pytest.mark.kernel
seeds = st.integers(0, 10**6)


def plain_contrast(intensity, orbit, start, stop):
    """Pillai's trace of one pixel's clipped fourth roots, times the freedom, summed over orbits."""
    total = 0.0
    for group in set(orbit):
        dates = np.flatnonzero((orbit == group) & ~np.isnan(intensity[0]))
        roots = intensity[:, dates].astype(float) ** 0.25
        z = roots / roots.mean(axis=1, keepdims=True) - 1
        limit = rules.BREAKS.clip * z.std(axis=1, ddof=1, keepdims=True)
        z, inside = np.minimum(z, limit), (start <= dates) & (dates < stop)
        if 0 < inside.sum() < dates.size:
            gap = z[:, inside].mean(axis=1) - z[:, ~inside].mean(axis=1)
            weight = inside.sum() * (~inside).sum() / dates.size
            total += weight * gap @ np.linalg.solve(np.atleast_2d(np.cov(z)), gap)
    return total


@given(seeds, st.integers(1, 2), st.integers(1, 2), st.integers(20, 30))
def test_scan_equals_the_plain_statistic(seed, pols, orbits, dates):
    rng = np.random.default_rng(seed)
    intensity = rng.gamma(2, size=(pols, dates, 260)).astype(np.float32)
    intensity[:, rng.integers(dates, size=2), -1] = np.nan
    orbit, pixel = np.arange(dates) % orbits, intensity[..., -1]
    found, known = scan.scan(np.log(intensity), orbit, 3, 2)[:, -1], ~np.isnan(pixel[0])
    assert list(found[scan.DATES :]) == [known.sum(), pols * orbits, orbits]
    rows = (scan.STEP, scan.EPIDEMIC, scan.BRIEF)
    for row, spans, least in zip(rows, scan.candidate_spans(dates, 3, 2), (3, 3, 2), strict=True):
        best = max(
            plain_contrast(pixel, orbit, a, b)
            for a, b in spans
            if min(known[:a].sum() if a else 3, known[a:b].sum(), known[b:].sum()) >= least
        )
        assert found[row] == pytest.approx(best, rel=0.02)


@pytest.mark.parametrize("looks", [1.0, 4.4, 50.0])
def test_omnibus_of_two_dates_is_the_ratio_test(looks):
    chances = np.array([0.1, 1e-2, 1e-3, 1e-4])
    pair = np.array([[np.ones(4), stats.f.isf(chances / 2, 2 * looks, 2 * looks)]], np.float32)
    assert 10 ** -omnibus.screen(pair, np.zeros(2, int), looks) == pytest.approx(chances, rel=0.2)


@given(seeds, st.sampled_from(["robust", "omnibus"]), st.integers(10, 40))
def test_one_break_is_where_a_plain_search_puts_it(seed, method, date):
    intensity = np.random.default_rng(seed).gamma(20, size=(1, 50))
    intensity[:, date:] /= 10
    logs = np.log(intensity[0])
    costs = [logs[:t].var() * t + logs[t:].var() * (50 - t) for t in range(1, 50)]
    found = pixel_breaks(intensity, np.zeros(50, int), Settings(method, 1e-6, 20.0, 3.0, 3, None))
    assert list(found) == [1 + np.argmin(costs)]


@given(seeds, st.sampled_from(["robust", "omnibus"]), st.integers(1, 4), st.floats(0, 0.9))
def test_breaks_obey_their_limits_on_any_series(seed, method, shortest, gaps):
    rng = np.random.default_rng(seed)
    intensity = np.exp(rng.normal(size=(2, 40)).cumsum(axis=1))
    intensity[rng.random((2, 40)) < gaps] = np.nan
    settings = Settings(method, 0.1, 4.0, 1.0, shortest, 3)
    found = pixel_breaks(intensity, rng.permutation(40) % 3, settings)
    known = ~np.isnan(intensity).all(axis=0)
    assert len(found) <= 3
    assert known[found].all()
    assert not len(found) or min(part.sum() for part in np.split(known, found)) >= shortest


@given(seeds, st.integers(1, 3), st.integers(1, 2))
def test_a_gap_in_one_pixel_changes_no_bit_of_its_neighbours(seed, pols, orbits):
    logs = np.random.default_rng(seed).normal(size=(pols, 24, 16)).astype("f4")
    whole = scan.scan(logs, orbit := np.arange(24) % orbits, 3, 2)
    logs[0, 5, 0] = np.nan
    np.testing.assert_array_equal(scan.scan(logs, orbit, 3, 2)[:, 1:], whole[:, 1:])
