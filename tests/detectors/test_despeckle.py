import pickle

import numpy as np
import pytest
import xarray as xr
from dask.base import tokenize
from helpers import fitted, series, speckle
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import sarcd_xr
from sarcd_xr.algorithms.speckle.looks import spatial_looks, speckle_correlation
from sarcd_xr.algorithms.speckle.patches import PATCH, patch_mean
from sarcd_xr.detectors.common.despeckling.despecklers import despeckler
from sarcd_xr.errors import InputError
from sarcd_xr.geo.georef import placement

FILTERS = ["boxcar", "nonlocal", "multitemporal"]


def db(values):
    return 10 * np.log10(np.asarray(values))


def slow_patch_mean(values, guide, radius, alike, unlike):
    padded, taps = np.pad(guide, 2, constant_values=np.nan), np.outer(PATCH, PATCH)
    pixels = np.argwhere(np.isfinite(values))
    out = np.full(values.shape, np.nan)
    for y, x in pixels:
        near = pixels[((pixels - (y, x)) ** 2).sum(axis=1) <= radius * (radius + 1)]
        weights = []
        for v, u in near:
            squares = (padded[y : y + 5, x : x + 5] - padded[v : v + 5, u : u + 5]) ** 2
            distance = np.average(np.nan_to_num(squares, nan=alike), weights=taps)
            weights.append(np.clip((unlike - distance) / (unlike - alike), 0, 1) ** 2)
        out[y, x] = np.average(values[tuple(near.T)], weights=weights)
    return out


@pytest.mark.kernel
@given(st.integers(1, 8), st.integers(1, 12), st.integers(1, 3), st.integers(0, 99))
def test_kernel_matches_reference(height, width, radius, seed):
    values = speckle((height, width), 2, seed)
    values[values < 0.25] = np.nan
    arguments = values, np.log(values), radius, 0.3, 1.5
    np.testing.assert_allclose(patch_mean(*arguments), slow_patch_mean(*arguments), rtol=1e-4)


@pytest.mark.parametrize("looks", [1, 4.4])
@pytest.mark.parametrize("method", FILTERS)
def test_keeps_the_mean_beside_missing_data(method, looks):
    values = speckle((5, 96, 96), looks)
    values[:, :, 40:50] = values[2, :30] = np.nan
    out = series(values).sarcd.despeckle(method=method).values
    np.testing.assert_array_equal(np.isnan(out), np.isnan(values))
    assert abs(db(np.nanmean(out) / np.nanmean(values))) < 0.1
    assert abs(db(np.nanmean(out[:, :, [39, 50]]))) < 0.3
    assert np.nanstd(out) < np.nanstd(values) / 4


@pytest.mark.parametrize("method", FILTERS)
def test_tiles_leave_no_seam(method):
    stack = series(speckle((2, 110, 100), 1) * speckle((110, 100), 2, seed=1))
    whole = stack.sarcd.despeckle(method=method)
    tiled = stack.chunk(x=33).sarcd.despeckle(method=method, tile=50)
    np.testing.assert_array_equal(tiled, whole)


@given(st.sampled_from(FILTERS), st.integers(1, 9), st.integers(1, 9), st.integers(-40, 40))
def test_any_size_and_scale(method, height, width, power):
    values, scale = speckle((3, height, width), 1), np.float32(2.0**power)
    out = series(values).sarcd.despeckle(method=method)
    assert (out > 0).all()
    scaled = series(values * scale).sarcd.despeckle(method=method)
    np.testing.assert_allclose(scaled / scale, out, rtol=1e-3)


def test_keeps_edges_and_points():
    truth = np.ones((64, 64))
    truth[:, 32:] = 10
    values = truth * speckle((1, 64, 64), 4.4)
    values[0, 20, 12] = 100
    out = series(values).sarcd.despeckle().values[0]
    assert out[20, 12] == 100
    assert out[20, 13] < 1.5
    assert np.abs(db(out / truth)[:, 30:34].mean(axis=0)).max() < 1


def test_a_passing_ship_leaves_no_ghost():
    values = speckle((6, 40, 40), 1)
    values[2, 20, 20] = 1000
    out = series(values).sarcd.despeckle().values[:, 20, 20]
    assert out[2] > 500
    assert np.delete(out, 2).max() < 3


def test_auto_gains_from_a_series():
    truth = speckle((64, 64), 2, seed=1)
    stack = series(truth * speckle((8, 64, 64), 4.4))
    auto, alone = (stack.sarcd.despeckle(method=method) for method in ("auto", "nonlocal"))
    assert fitted(auto)["method"] == "multitemporal"
    assert db(auto / truth).std() < db(alone / truth).std()


@pytest.mark.parametrize("blur", [0, 0.8])
def test_looks_and_correlation_of_one_image(blur):
    parts = np.random.default_rng(0).normal(size=(8, 200, 200))
    image = (ndimage.gaussian_filter(parts, (0, blur, blur)) ** 2).mean(axis=0, keepdims=True)
    assert spatial_looks([image]) == pytest.approx(4, rel=0.1)
    assert speckle_correlation([image]) == pytest.approx(0.45 if blur else 0, abs=0.1)


def test_images_come_back_in_their_own_shape(tmp_path):
    image = series(speckle((1, 20, 30), 1))
    np.save(tmp_path / "a.npy", image.values)
    bands = xr.concat([image, 2 * image], "pol").assign_coords(pol=["vv", "vh"])
    for obj in (image, image[0], image[0].T, sarcd_xr.open_image(tmp_path / "a.npy"), bands):
        out = obj.sarcd.despeckle(unit="intensity")
        assert (out.dims, out.shape, out.dtype) == (obj.dims, obj.shape, np.float32)


def test_amplitude_and_complex_become_intensity_once():
    values = speckle((2, 30, 30), 1)
    expected = series(values).sarcd.despeckle()
    amplitude = series(np.sqrt(values)).drop_attrs()
    out = amplitude.sarcd.despeckle(unit="amplitude")
    np.testing.assert_allclose(out, expected, rtol=1e-3)
    np.testing.assert_allclose((1j * amplitude).sarcd.despeckle(), expected, rtol=1e-3)
    for unit in (None, "amplitude"):
        again = out.sarcd.despeckle(method="boxcar", size=1, unit=unit)
        np.testing.assert_array_equal(again, out)


@pytest.mark.parametrize("method", FILTERS)
def test_filters_travel(method):
    filter_ = despeckler(method, looks=1, dates=5)
    assert tokenize(pickle.loads(pickle.dumps(filter_))) == tokenize(filter_)


@pytest.mark.parametrize(
    "options",
    [{"size": 3}, {"method": "boxcar", "size": 4}, {"method": "multitemporal"}],
)
def test_bad_options(options):
    with pytest.raises(InputError):
        series(speckle((1, 8, 8), 1)).sarcd.despeckle(**options)


def test_real_series_is_written_with_its_crs(data, tmp_path):
    stack = sarcd_xr.open_stack(data / "series/opera_rtc/T137-292319-IW2").isel(time=slice(5))
    stack.sarcd.despeckle().sarcd.write(tmp_path / "out.zarr")
    out = sarcd_xr.open_result(tmp_path / "out.zarr")
    assert placement(out, out.vv) == placement(stack, stack.vv)
    for name in ("vv", "vh"):
        assert abs(db(out[name].mean() / stack[name].mean())) < 0.2
