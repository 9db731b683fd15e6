"""`decompose` with its defaults: false alarms, power, missing data, tiling, real scenes."""

import json
import subprocess
import sys

import numpy as np
import pytest
from helpers import fitted, series, speckle

import sarcd_xr
from sarcd_xr.errors import InputError
from sarcd_xr.simulate import scatterer_series


@pytest.mark.parametrize("dates", [5, 20, 200])
@pytest.mark.parametrize("looks", [1, 4.4, 10])
def test_false_alarms_stay_under_pfa(dates, looks):
    stack, truth = scatterer_series(
        shape=(160, 160), dates=dates, looks=looks, constant=0.2, changing=0, contrast_db=(1, 25)
    )
    result = stack.sarcd.decompose(pfa=0.01)
    assert fitted(result)["looks"] == pytest.approx(looks, rel=0.03)
    for kind in (0, 1):
        assert result.change.values[truth.kind == kind].mean() <= 0.015
    assert stack.sarcd.decompose().change.mean() <= 1.5e-3


@pytest.mark.parametrize("looks", [1, 4.4])
def test_the_papers_false_alarms_are_even_over_time(looks):
    result = series(speckle((21, 400, 400), looks)).sarcd.decompose(pfa=0.1, pool=1, max_changes=1)
    counts = np.bincount(result.change_time.values[result.change].astype(int))[1:]
    assert counts.sum() > 1000
    assert counts.max() < 1.5 * counts.mean()
    assert counts.min() > 0.6 * counts.mean()


def test_scatterers_get_their_kind_and_date():
    stack, truth = scatterer_series(dates=20, looks=4.4, changing=0.02)
    result = stack.sarcd.decompose()
    changed = truth.change.values
    assert (result.kind == truth.kind).values[changed].mean() >= 0.95
    assert (result.change_time == truth.change_time).values[changed].mean() >= 0.93
    assert (result.kind.values[truth.kind == 1] == 1).mean() >= 0.98
    assert float(abs(10 * np.log10(result.background / truth.background)).median()) < 0.3
    assert (result.change == (result.score > 0)).all()
    assert (result.change == result.change_time.notnull()).all()


def test_amplitude_variation_has_a_working_default():
    stack, truth = scatterer_series(shape=(96, 96), changing=0.02)
    result = stack.sarcd.decompose(variation="amplitude")
    assert (result.kind == truth.kind).values[truth.change].mean() >= 0.93


def test_result_format():
    stack, _ = scatterer_series(shape=(20, 30), dates=6)
    result = stack.sarcd.decompose(pfa=0.01)
    assert {name: array.dtype.kind for name, array in result.items()} == {
        "change": "b", "score": "f", "valid": "b", "background": "f", "scatterers": "f",
        "before": "f", "after": "f", "kind": "u", "change_time": "M",
        "last_unchanged": "M", "n_changes": "i",
    }  # fmt: skip
    assert result.score.dtype == np.float32
    assert result.scatterers.dims == ("time", "y", "x")
    assert result.rio.crs == stack.rio.crs
    assert result.rio.transform() == stack.rio.transform()
    record = json.loads(result.attrs["sarcd"])
    assert (record["method"], record["format_version"]) == ("decompose", 1)
    assert (record["version"], record["given"]["pfa"]) == (sarcd_xr.__version__, 0.01)
    assert result.equals(stack.vv.sarcd.decompose(pfa=0.01))


@pytest.mark.kernel
def test_missing_dates_and_no_data():
    stack = speckle((12, 20, 20), 8)
    stack[6:, 4, 4] *= 100
    stack[[0, 6, 7], 4, 4] = np.nan
    stack[3] = np.nan
    stack[:, :, 12:] = np.nan
    stack[1:, 0, 0] = np.nan
    model = {"looks": 8, "levels": np.geomspace(0.1, 10, 41)}
    result = series(stack).sarcd.decompose(**model)
    assert (int(result.kind[4, 4]), int(result.change_time[4, 4])) == (2, 8)
    assert int(result.last_unchanged[4, 4]) == 5
    assert not result.valid[0, 0]
    assert not result.valid[:, 12:].any()
    assert not result.change.values[~result.valid].any()
    assert (result.score.isnull() == ~result.valid).all()
    assert result.isel(x=slice(12)).equals(series(stack[..., :12]).sarcd.decompose(**model))


def test_a_scene_that_is_mostly_no_data_is_fitted():
    stack = np.full((6, 1500, 1500), np.nan, np.float32)
    stack[:, 1300:1350, 200:250] = speckle((6, 50, 50), 4)
    assert fitted(series(stack).chunk(500).sarcd.decompose())["looks"] == pytest.approx(4, rel=0.1)


@pytest.mark.kernel
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (3, 2)])
def test_a_scatterer_is_found_in_a_tiny_image(shape):
    stack = speckle((10, *shape), 10)
    stack[5:, 0, 0] *= 1000
    assert series(stack).sarcd.decompose(certify=True).kind[0, 0] == 2


def assert_tiling_is_sound(stack):
    whole = stack.sarcd.decompose(tile=4096)
    tiled = stack.sarcd.decompose(tile=64, certify=True)
    same = (whole.background == tiled.background).values
    assert same.mean() >= 0.995
    assert same[tiled.certified].all()
    assert tiled.certified.mean() > 0.9
    bare = stack.sarcd.decompose(tile=16, halo=0, certify=True)
    same = (whole.background == bare.background).values
    assert not same.all()
    assert same[bare.certified].all()


@pytest.mark.parametrize(("dates", "looks"), [(5, 1), (30, 4.4)])
def test_tiles_equal_the_whole_image(dates, looks):
    assert_tiling_is_sound(scatterer_series(shape=(150, 150), dates=dates, looks=looks)[0])


def test_jeddah(data):
    stack = sarcd_xr.open_stack(data / "series/jeddah_port", unit="amplitude").load()
    result = stack.sarcd.decompose()
    yard = result.kind.values[125:155, 255:285]
    assert (yard == 3).mean() > max(0.05, 10 * (result.kind == 3).mean())
    assert (yard == 3).sum() > 10 * (yard == 2).sum()
    assert result.change.mean() < 0.06
    assert_tiling_is_sound(stack.isel(y=slice(100, 260), x=slice(200, 360)))


def test_opera_town(data):
    result = sarcd_xr.open_stack(data / "series/opera_rtc/T137-292319-IW2").sarcd.decompose()
    assert fitted(result)["var"] == "vv"
    assert result.valid.all()
    assert 0 < result.change.mean() < 0.1


@pytest.mark.parametrize(
    ("select", "options", "message"),
    [
        (lambda s: s.isel(time=[0]), {}, "at least 2 dates"),
        (lambda s: s.isel(time=0), {}, "'time'"),
        (lambda s: s.isel(x=0), {}, "dimension"),
        (lambda s: s, {"levels": [2, 1]}, "increasing"),
    ],
)
def test_clear_errors(select, options, message):
    stack, _ = scatterer_series(shape=(8, 8), dates=4)
    with pytest.raises(InputError, match=message):
        select(stack).sarcd.decompose(**options)


def test_imports_wait_until_needed():
    code = """
import sys, sarcd_xr
assert not {"numba", "matplotlib", "zarr", "rasterio", "torch"} & set(sys.modules)
sarcd_xr.simulate.scatterer_series(shape=(8, 8))[0].sarcd.decompose()
assert not {"maxflow", "torch"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("smoothness", [1e5, 1e9, 1e12])
def test_a_huge_smoothness_gives_the_best_flat_background(smoothness):
    stack = series(0.1 * speckle((8, 20, 20), 4))
    options = {"levels": np.geomspace(0.01, 1, 21), "target_penalty": 1e6, "normalize": False}
    result = stack.sarcd.decompose(smoothness=smoothness, **options)
    np.testing.assert_allclose(result.background, 0.1, rtol=1e-5)
