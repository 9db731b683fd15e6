"""`pfa` of `decompose` holds where pixels vary more than speckle."""

import numpy as np
import pytest
from helpers import fitted, series, speckle
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import sarcd_xr
from sarcd_xr.algorithms.series.dispersion import dispersions


@pytest.mark.kernel
@given(st.integers(0, 1000), st.integers(4, 20))
def test_dispersion_is_the_deviance_around_a_clear_step(seed, dates):
    values = speckle(dates, 20, seed).astype(float)
    values[dates // 2 :] *= 30
    parts = np.split(values, [dates // 2])
    deviance = sum(np.log(part.mean() / part).sum() for part in parts)
    expected = deviance / (dates - 2) / (np.log(20) - special.digamma(20))
    gappy = np.insert(values, 1, np.nan).astype(np.float32)[:, None]
    assert dispersions(gappy, 20)[0][0] == pytest.approx(expected, rel=1e-3, abs=1e-4)


def test_pure_speckle_keeps_its_penalties():
    assert fitted(series(speckle((20, 64, 64), 4.4)).sarcd.decompose())["dispersion"] is None


@pytest.mark.parametrize("max_changes", [1, 3])
def test_restless_ground_is_not_change_but_a_scatterer_is(max_changes):
    rng = np.random.default_rng(0)
    db = rng.normal(0, 1, (30, 80, 80)) * rng.choice([0, 0, 0, 2], (80, 80))
    db[12:, ::10, ::10] += 12
    result = series(speckle(db.shape, 10) * 10 ** (db / 10)).sarcd.decompose(
        max_changes=max_changes
    )
    assert (result.n_changes[::10, ::10] == 1).mean() > 0.95
    assert (result.change.sum() - 64) / 6400 < 3e-3


@pytest.mark.parametrize("burst", range(4))
def test_shuffled_real_series(data, burst):
    stack = sarcd_xr.open_stack(sorted((data / "series/opera_rtc").glob("T*"))[burst]).vv.load()
    # Ships and vehicles: 10 dB over the pixel's usual level on one date.
    relative = stack / stack.median(("y", "x"))
    one_off = relative.max("time") > 10 * relative.median("time")
    shares = []
    for seed in range(4):
        shuffled = stack.copy(data=np.random.default_rng(seed).permutation(stack.values))
        shares.append((shuffled.sarcd.decompose().change & ~one_off).mean())
    assert np.mean(shares) <= 2e-3
