"""Gathering images from different sensors on one grid."""

import json
import pickle

import dask.array
import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from sarcd_xr import open_image
from sarcd_xr.errors import InputError, SarcdWarning
from sarcd_xr.io.read.sensors import gather
from sarcd_xr.io.read.training import training_mask
from sarcd_xr.tiling.sources import direct_source

RGB = np.random.default_rng(0).integers(0, 256, (3, 20, 30), dtype=np.uint8)
POWER = np.random.default_rng(1).gamma(4, 0.02, (20, 30)).astype(np.float32)


def image(values, **attrs):
    return xr.DataArray(values, dims=("band", "y", "x")[-values.ndim :], attrs=attrs)


def placed(values, step=10.0, west=500_000.0):
    rows, columns = (np.arange(size) + 0.5 for size in values.shape[-2:])
    coords = {"y": 5_000_000 - step * rows, "x": west + step * columns}
    return image(values).assign_coords(coords).rio.write_crs(32631)


def run(obj, *others, **options):
    return gather(obj, others, **{"sensors": None, "var": None, "unit": None} | options)


def stored_lazily(array):
    return array.copy(data=dask.array.from_array(Storage(array.values), chunks=16))


class Storage:
    def __init__(self, values):
        self.values, self.reads = values, []
        self.shape, self.dtype, self.ndim = values.shape, values.dtype, values.ndim

    def __getitem__(self, key):
        self.reads.append(self.values[key].size)
        return self.values[key]


BACKINGS = pytest.mark.parametrize("backing", [lambda a: a, lambda a: a.chunk(16), stored_lazily])


@BACKINGS
@pytest.mark.parametrize(
    "form",
    [
        lambda a: a,
        lambda a: a.transpose("y", "x", "band"),
        lambda a: a.rename(y="lat", x="lon"),
        lambda a: a.expand_dims("time"),
        lambda a: a.assign_coords(band=["red", "green", "blue"]),
        lambda a: a.assign_coords(band=["red", "green", "blue"]).to_dataset("band"),
    ],
)
def test_layouts(form, backing):
    optical = form(image(RGB))
    optical = optical.map(backing) if isinstance(optical, xr.Dataset) else backing(optical)
    found = run(optical, backing(image(RGB[0])))
    assert (found.sensors, found.units) == (("optical", "sar"), (None, "amplitude"))
    assert [array.dtype for array in found.arrays] == [np.float32] * 2
    assert_array_equal(found.arrays[0], RGB)
    assert_array_equal(found.arrays[1], np.maximum(RGB[:1], 0.5) ** 2)


def test_radar_units_and_optical_packing():
    optical = image(np.arange(600).reshape(20, 30), nodata=1, scale_factor=0.5)
    others = [image(10 * np.log10(POWER)), image(1j * np.sqrt(POWER))]
    with pytest.warns(SarcdWarning, match="db"):
        found = run(optical, others, sensors=["optical", "sar", "SAR"])
    assert found.units == (None, "db", "complex")
    assert_array_equal(found.arrays[0][0, 0, :3], [0, np.nan, 1])
    assert_allclose(np.concatenate(found.arrays[1:]), [POWER, POWER], rtol=1e-5)


@BACKINGS
def test_grey_picture_with_alpha(backing):
    alpha = np.where(RGB[1] > 30, 255, 0).astype(np.uint8)
    found = run(image(RGB), backing(image(np.stack([RGB[0]] * 3 + [alpha]))))
    assert found.arrays[1].shape == (1, 20, 30)
    assert_array_equal(np.isnan(found.arrays[1][0]), alpha == 0)


def test_near_infrared_is_not_alpha():
    assert len(run(image(RGB[[0, 1, 2, 1]]), image(RGB[0])).arrays[0]) == 4


def test_like_reads_nothing():
    storages = [Storage(RGB), Storage(np.stack([10 * np.log10(POWER)] * 3))]
    pair = [image(dask.array.from_array(storage, chunks=16)) for storage in storages]
    first = run(*pair, unit="db")
    units, bands = json.loads(json.dumps([first.units, first.bands]))
    for storage in storages:
        storage.reads.clear()
    again = run(*pair, assumed_units=units, assumed_bands=bands)
    assert not any(size for storage in storages for size in storage.reads)
    source = pickle.loads(pickle.dumps(direct_source(again.arrays[1])))
    assert_allclose(source[:, 2:9, 3:5], POWER[None, 2:9, 3:5], rtol=1e-5)


@BACKINGS
def test_series_gives_first_and_last_date(backing):
    time = np.array(["2020-03-01", "2020-01-01", "2020-02-01"], "datetime64[ns]")
    vv = xr.DataArray(np.stack([3 * POWER, POWER, 2 * POWER]), {"time": time}, ("time", "y", "x"))
    series = xr.Dataset({"vv": backing(vv), "vh": backing(vv / 4), "angle": image(POWER)})
    found = run(series, unit="intensity")
    assert found.sensors == ("sar", "sar")
    assert_allclose(found.arrays[1], [3 * POWER, 3 * POWER / 4])
    assert_allclose(run(series, unit="intensity", var="VH").arrays[0], [POWER / 4])


def test_named_variables():
    ds = xr.Dataset({"a": placed(RGB), "b": placed(POWER)})
    found = run(ds, "b", "a", sensors=("sar", "optical"), unit="intensity")
    assert [len(array) for array in found.arrays] == [1, 3]
    assert found.template.rio.crs == ds.rio.crs


@BACKINGS
def test_reducing_averages_intensity(backing):
    found = run(
        placed(RGB[:, :10, :15], step=20), backing(placed(np.sqrt(POWER))), unit="amplitude"
    )
    assert_allclose(found.arrays[1][0], POWER.reshape(10, 2, 15, 2).mean((1, 3)), rtol=1e-5)


@BACKINGS
def test_equal_shapes_in_different_places(backing):
    moved = run(placed(RGB), backing(placed(POWER, west=500_050)), unit="intensity").arrays[1][0]
    assert np.isnan(moved[:, :5]).all()
    assert_array_equal(moved[:, 5:], POWER[:, :-5])


@pytest.mark.parametrize("drop", [[], ["spatial_ref"]])
def test_south_up(drop):
    upright = placed(POWER).drop_vars(drop)
    found = run(upright, upright[::-1], sensors="optical")
    assert_allclose(found.arrays[1][0], POWER, rtol=1e-5)


def test_other_crs_agrees_with_rioxarray_in_any_window():
    rows, columns = np.mgrid[:300, :280]
    first = placed((2 + np.sin(rows / 20) * np.cos(columns / 30)).astype(np.float32))
    other = first.rio.reproject(4326, nodata=np.nan)
    whole = run(first, other, sensors="optical").arrays[1]
    assert np.isfinite(whole[0, 2:-2, 2:-2]).all()
    assert np.nanmean(np.abs(whole[0] - other.rio.reproject_match(first).values)) < 0.02
    assert_array_equal(run(first, other.chunk(100), sensors="optical").arrays[1], whole)
    lazy = run(
        first, other.copy(data=dask.array.from_array(Storage(other.values))), sensors="optical"
    )
    assert_array_equal(direct_source(lazy.arrays[1])[:, 250:270, 7:], whole[:, 250:270, 7:])


def test_whole_scene_is_read_by_window():
    scene = np.broadcast_to(np.float32(0.1), (17_000, 25_000))
    storage = Storage(scene)
    lazy = dask.array.from_array(storage, chunks=2048, name="scene")
    first = placed(dask.array.zeros((8_000, 12_000), chunks=2048), step=20)
    aligned = run(first, placed(lazy), unit="intensity").arrays[1]
    assert_allclose(direct_source(aligned)[:, 5000:5100, 900:1000], 0.1, rtol=1e-5)
    assert sum(storage.reads) < 1_000_000


@pytest.mark.parametrize(
    ("images", "options", "message"),
    [
        ((image(RGB), image(RGB[0, :9])), {}, r"\(20, 30\).*\(9, 30\)"),
        ((placed(RGB), placed(RGB, west=600_000)), {}, "do not overlap"),
        ((placed(RGB), placed(RGB, west=600_000).drop_vars("spatial_ref")), {}, "write_crs"),
        ((image(RGB),) * 3, {}, "pass sensors="),
        ((image(RGB),) * 2, {"sensors": "lidar"}, "not known"),
        ((image(RGB),) * 2, {"sensors": ["sar"] * 3}, "3 names for 2"),
        ((image(RGB),) * 2, {"var": "vv"}, "no variable"),
        ((image(RGB),), {}, "Two images"),
        ((image(RGB), RGB), {}, "open_image"),
        ((image(RGB), image(RGB).rename(band="time")), {}, "3 dates"),
        ((image(1j * POWER), image(RGB)), {}, "complex"),
    ],
)
def test_clear_errors(images, options, message):
    with pytest.raises(InputError, match=message):
        run(*images, **options)


def test_training_masks(tmp_path):
    template = run(placed(RGB), placed(RGB)).template
    mask = RGB[0] > 99
    placed(mask.astype(np.uint8) * 255).rio.to_raster(tmp_path / "mask.tif")
    finer = placed(mask.repeat(2, 0).repeat(2, 1), step=5)
    with_gaps = image(np.where(mask, 1, np.nan)).chunk(8)
    for form in (mask, mask[None], image(mask).T, with_gaps, finer, tmp_path / "mask.tif"):
        found = training_mask(form, template)
        assert found.dtype == bool
        assert_array_equal(found, mask)
    for wrong in (mask.T, mask[0], image(RGB)):
        with pytest.raises(InputError, match="shape"):
            training_mask(wrong, template)


def test_real_pair(data):
    folder = data / "mixed" / "gloucester_tsx"
    found = run(open_image(folder / "before.png"), open_image(folder / "after.png"))
    assert [array.shape for array in found.arrays] == [(3, 1034, 582), (1, 1034, 582)]
    assert all(direct_source(array) is not None for array in found.arrays)
    assert (found.arrays[1] > 0).all()


def test_like_reads_nothing_of_an_image_without_bands(no_compute):
    optical, radar = (xr.DataArray(v, dims=("y", "x")).chunk(16) for v in (RGB[0], POWER))
    earlier = {"assumed_units": (None, "intensity"), "assumed_bands": [["data"]] * 2}
    with no_compute():
        run(optical, radar, **earlier)
    with pytest.warns(SarcdWarning, match="read as db"):
        assert run(optical, 10 * np.log10(radar), **earlier).units[1] == "db"
