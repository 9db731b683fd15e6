import json

import numpy as np
import pytest
import xarray as xr
from helpers import fitted, series, speckle
from scipy import ndimage, stats

import sarcd_xr
from sarcd_xr.algorithms.speckle import calibration
from sarcd_xr.algorithms.speckle.spectrum import halves
from sarcd_xr.detectors.common.despeckling.recentring import recentred
from sarcd_xr.errors import InputError
from sarcd_xr.simulate import complex_pair

variants = pytest.mark.parametrize("uncertainty", ["patch", "pixel"])


@variants
def test_finds_weak_changes(uncertainty):
    pair, truth = complex_pair()
    result = pair.sarcd.cfar(uncertainty=uncertainty)
    scores = sarcd_xr.evaluate(result, truth)
    assert scores["recall"] > 0.8
    assert scores["precision"] > 0.75
    assert ((result.score > 0) == result.change).all()
    assert np.median(abs(result.change_db.values[truth.change.values])) == pytest.approx(6, abs=1)


@variants
def test_false_alarms_in_smooth_and_textured_areas(uncertainty):
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(320, 240)), 1.5)
    land = np.hstack([np.ones((320, 240)), np.exp(texture / texture.std())])
    pair, _ = complex_pair(reflectivity=land, changes=0)
    # The sieve only drops alarms, and would hide a threshold that is too low or too high.
    result = pair.sarcd.cfar(uncertainty=uncertainty, sieve=False)
    assert max(half.mean() for half in np.hsplit(result.change.values, 2)) <= 0.01
    assert 0.02 < pair.sarcd.cfar(like=result, pfa=0.2).change.mean() <= 0.2


@variants
def test_real_pairs_without_change(data, uncertainty):
    image = np.load(sorted((data / "slc/stripmap").glob("test_*.npy"))[0]).astype(np.complex64)
    split = xr.DataArray(np.stack(halves(recentred(image[None])[0])), dims=("time", "y", "x"))
    for pair in (split, sarcd_xr.open_stack(data / "slc/iw_amsterdam")):
        assert pair.sarcd.cfar(uncertainty=uncertainty).change.mean() <= 0.02


@variants
def test_seamless_lazy_and_scale_free(uncertainty, no_compute):
    pair = complex_pair(shape=(43, 333))[0].vv
    pair[0, :11, 100:130] = np.nan
    whole = pair.sarcd.cfar(uncertainty=uncertainty)
    assert (whole.valid == pair.notnull().all("time")).all()
    assert (whole.score.notnull() == whole.valid).all()
    with no_compute():
        tiled = (pair * 1e4).chunk(x=50).sarcd.cfar(like=whole, tile=101)
    np.testing.assert_allclose(tiled.score, whole.score, atol=0.02)


def test_the_sieve_drops_faint_specks_and_keeps_strong_points_and_lines():
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(96, 160)), 1.5)
    pair, _ = complex_pair(reflectivity=np.exp(texture / texture.std()), changes=0)
    truth = np.zeros(texture.shape, bool)
    truth[20, 20:140] = truth[50:53, 40:43] = truth[70:73, 100:103] = True
    pair.vv.values[1, truth] *= 10
    plain = pair.sarcd.cfar(sieve=False, pfa=0.05)
    assert pair.sarcd.cfar(like=plain).change.equals(plain.change)
    sieved = pair.sarcd.cfar(like=plain, sieve=True)
    assert pair.sarcd.cfar(like=sieved, tile=48).change.equals(sieved.change)
    kept, found = sieved.change.values, plain.change.values
    assert not (kept & ~found).any()
    assert kept[truth].sum() >= 0.95 * found[truth].sum() > truth.sum() / 2
    assert kept[~truth].sum() < found[~truth].sum() / 2


def test_a_result_from_before_the_sieve_stays_without_it(tmp_path):
    pair = complex_pair(shape=(64, 64), changes=4, side=6, change_db=6)[0]
    plain = pair.sarcd.cfar(sieve=False, pfa=0.3)
    record = json.loads(plain.attrs["sarcd"])
    del record["given"]["sieve"]
    old = plain.assign_attrs(sarcd=json.dumps(record | {"version": "0.1.0"}))
    assert pair.sarcd.cfar(like=old).change.equals(plain.change)
    assert pair.sarcd.cfar(like=old, sieve=True).change.sum() < plain.change.sum()
    old.sarcd.report(tmp_path / "page.html")
    assert "sieve=False" in (tmp_path / "page.html").read_text("utf-8")


def test_the_papers_solver_agrees():
    pair = complex_pair(shape=(24, 40), changes=1, side=10, change_db=15)[0]
    fast, paper = (pair.sarcd.cfar(solver=solver) for solver in ("numba", "irls"))
    assert fast.change.sum() > 50
    assert (fast.change != paper.change).sum() <= 1


def test_periods_average_their_dates():
    land = np.ones((96, 96))
    changed = land * np.where(np.arange(96) < 48, 10**0.15, 1)
    dates = [complex_pair(reflectivity=r, changes=0, seed=n)[0].vv.values
             for n, r in enumerate([land, land, changed, changed])]  # fmt: skip
    stack = xr.DataArray(np.concatenate(dates), dims=("time", "y", "x"))
    stack[1, 40:] = np.nan
    many = stack.sarcd.cfar(before=slice(0, 3), after=slice(4, 7))
    assert many.valid.all()
    assert many.change[:, :44].mean() > max(0.9, stack.sarcd.cfar().change[:, :44].mean())
    assert many.change[:, 56:].mean() < 0.03


def test_uncalibrated_threshold_is_the_chi_square():
    result = complex_pair(shape=(32, 32))[0].sarcd.cfar(calibrate=False)
    assert fitted(result)["tau"] == pytest.approx(stats.chi2.isf(0.01, 64) / 2)


def test_calibration_follows_the_sample_and_errs_high_beyond_it():
    law = stats.chi2(10)
    tail = calibration.describe_tail(law.rvs(20_000, random_state=0), 64)
    assert calibration.level_at(tail, 0.01) == pytest.approx(law.isf(0.01), rel=0.03)
    assert calibration.level_at(tail, 1e-7) > law.isf(1e-7)


def own_filter(image):
    return ndimage.gaussian_filter(image, 3)


@pytest.mark.parametrize("despeckle", ["nonlocal", own_filter])
def test_uncertainty_on_any_despeckler(despeckle, tmp_path):
    pair, truth = complex_pair(change_db=12)
    with pytest.raises(InputError, match="Train one"):
        pair.sarcd.cfar(despeckle=despeckle)
    path = pair.sarcd.train(tmp_path / "u", method="uncertainty", despeckle=despeckle, steps=10)
    result = pair.sarcd.cfar(despeckle=despeckle, weights=path)
    assert sarcd_xr.evaluate(result, truth)["recall"] > 0.7
    assert result.change.values[~ndimage.binary_dilation(truth.change, iterations=8)].mean() < 0.02


def test_intensity_is_pointed_to_threshold():
    with pytest.raises(InputError, match=r"needs complex.*threshold"):
        series(speckle((2, 20, 20), 1)).sarcd.cfar()
