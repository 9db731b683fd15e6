"""Choosing a place and a period, dating files, and joining and reopening cubes."""

from datetime import date

import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.warp import transform_bounds
from rasters import CRS, DATES, TRANSFORM, cube, speckle, write_raster, write_series

from sarcd_xr import open_stack
from sarcd_xr.errors import InputError, SarcdWarning, StoreError
from sarcd_xr.io.read.stack import survey
from sarcd_xr.tiling.sources import direct_source

BOX = (500_022, 3_999_962, 500_058, 3_999_988)  # rows 1 to 3, columns 2 to 5
NOON = DATES + np.timedelta64(12, "h")


def placed(values, name="vv"):
    return cube(values, name, units="intensity").rio.write_crs(CRS).to_dataset()


@pytest.fixture(params=["tif", "zarr", "nc"])
def source(request, tmp_path):
    ds = placed(speckle()).assign_coords(time=NOON).isel(time=[2, 0, 1])
    path = tmp_path / f"in.{request.param}"
    if request.param == "tif":
        write_series(path, speckle(), "{}T120000_vv_power.tif")
    elif request.param == "zarr":
        ds.to_zarr(path, consolidated=False)
    else:
        ds.to_netcdf(path)
    return path


@pytest.mark.parametrize("bbox", [BOX, transform_bounds(CRS, "EPSG:4326", *BOX)])
def test_bbox_and_time_keep_the_stack_directly_readable(source, bbox):
    ds = open_stack(source, bbox=bbox, time="2020-01-13/2020")
    assert_array_equal(ds.vv, speckle()[1:, 1:4, 2:6])
    assert_array_equal(direct_source(ds.vv.data)[1:, 1:, :2], speckle()[2:, 2:4, 2:4])
    assert ds.rio.crs == CRS
    assert ds.rio.transform() == TRANSFORM * Affine.translation(2, 1)
    assert_array_equal(ds.x, 500_025 + 10 * np.arange(4))


def test_box_around_the_world_or_within_a_pixel(source):
    assert_array_equal(open_stack(source, bbox=(-180, -90, 180, 90)).vv, speckle())
    dot = open_stack(source, bbox=(500_021, 3_999_981, 500_022, 3_999_982))
    assert_array_equal(dot.vv, speckle()[:, 1:2, 2:3])
    assert dot.rio.transform() == TRANSFORM * Affine.translation(2, 1)


def test_periods_include_both_ends(source):
    periods = [
        ("2020-01", [0, 1, 2]),
        (2020, [0, 1, 2]),
        ("20200113", [1]),
        ("../2020-01-13", [0, 1]),
        (slice("2020-01-13", None), [1, 2]),
        ((date(2020, 1, 1), np.datetime64("2020-01-13")), [0, 1]),
        ("2020-01-01T13:00+01:00/2020-01-13T11:59", [0]),
    ]
    for time, expected in periods:
        assert_array_equal(open_stack(source, time=time).time, NOON[expected])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bbox": (36, 3, 37, 4)}, r"Nothing lies within.*covers \(3\.0"),
        ({"bbox": (1, 2, 3)}, "four numbers"),
        ({"bbox": (4, 36, 3, 37)}, "four numbers"),
        ({"time": "2019"}, "run from 2020-01-01 to 2020-01-25"),
        ({"time": "2021/2020"}, "ends before"),
        ({"time": "spring"}, "not a date"),
        ({"times": DATES}, "Leave it out"),
    ],
)
def test_bad_selection(source, options, message):
    with pytest.raises(InputError, match=message):
        open_stack(source, **options)


def test_bbox_picks_one_place_of_a_mixed_folder(tmp_path):
    write_series(tmp_path, speckle(), "here_{}.tif")
    write_series(tmp_path, speckle(seed=1), "away_{}.tif", crs="EPSG:32617")
    ds, report = survey(tmp_path, "intensity", bbox=(2, 35, 4, 37))
    assert_array_equal(ds.backscatter, speckle())
    assert [reason for _, reason in report.skipped] == ["outside bbox"] * 3


def test_bbox_across_the_antimeridian(tmp_path):
    write_series(tmp_path, speckle(), crs="EPSG:4326", transform=Affine(1, 0, 176, 0, -1, 6))
    ds = open_stack(tmp_path, "intensity", bbox=(178, 0, -179, 6))
    assert_array_equal(ds.backscatter, speckle()[..., 2:5])


def test_times_date_files_and_cubes(tmp_path):
    for number, image in zip((2, 9, 10), speckle(), strict=True):
        for polarisation in ("vv", "vh"):
            write_raster(tmp_path / f"tifs/scene{number}_{polarisation}.tif", image)
    cube(speckle()).drop_vars("time").to_netcdf(tmp_path / "cube.nc")
    for source in (tmp_path / "tifs", tmp_path / "cube.nc"):
        ds = open_stack(source, "intensity", times=["2020-01-25", date(2020, 1, 13), "20200101"])
        assert_array_equal(ds.time, DATES)
        assert_array_equal(ds.vv, speckle()[::-1])
        with pytest.raises(InputError, match="one date for each"):
            open_stack(source, "intensity", times=DATES[:2])


@pytest.mark.parametrize("named", [True, False])
def test_one_netcdf_per_polarisation(tmp_path, named):
    placed(speckle(), "VV" if named else "sigma0").to_netcdf(tmp_path / "s1_vv.nc")
    vh = placed(speckle(seed=1), "VH" if named else "sigma0")
    vh.isel(time=[0, 2]).to_netcdf(tmp_path / "s1_vh.nc")
    ds = open_stack(tmp_path)
    assert_array_equal(ds.vv, speckle())
    assert_array_equal(ds.vh[::2], speckle(seed=1)[::2])
    assert ds.vh[1].isnull().all()
    vh.assign_coords(x=vh.x + 1000).to_netcdf(tmp_path / "elsewhere_vh.nc")
    with pytest.raises(InputError, match="one grid"):
        open_stack([tmp_path / "s1_vv.nc", tmp_path / "elsewhere_vh.nc"])


def test_cubes_and_rasters_are_not_mixed(tmp_path):
    placed(speckle()).to_netcdf(tmp_path / "cube.nc")
    with pytest.raises(InputError, match=r"cube\.nc is a Zarr or NetCDF.*\.tif is a raster"):
        open_stack([tmp_path / "cube.nc", *write_series(tmp_path, speckle())])


def test_saved_stack_is_not_converted_twice(tmp_path):
    write_series(tmp_path / "tifs", np.sqrt(speckle()))
    ds = open_stack(tmp_path / "tifs", "amplitude")
    ds.to_netcdf(tmp_path / "saved.nc")
    with pytest.warns(SarcdWarning, match="not converted again"):
        assert_allclose(open_stack(tmp_path / "saved.nc", "amplitude").backscatter, speckle(), 1e-6)
    mark = {"format_version": 1, "kind": "stack", "run": "", "state": "complete"}
    stored = ds.isel(time=[2, 0, 1]).assign_attrs(sarcd_store=mark).compute()
    stored.to_zarr(tmp_path / "own.zarr", consolidated=False)
    again = open_stack(tmp_path / "own.zarr", "amplitude")
    xr.testing.assert_equal(again, ds)
    assert direct_source(again.backscatter.data) is not None


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format_version": 99}, "Upgrade"), ({"state": "running"}, "unfinished")],
)
def test_newer_or_unfinished_store_is_refused(tmp_path, change, message):
    mark = {"format_version": 1, "kind": "stack", "run": "", "state": "complete"} | change
    placed(speckle()).assign_attrs(sarcd_store=mark).to_zarr(
        tmp_path / "s.zarr", consolidated=False
    )
    with pytest.raises(StoreError, match=message):
        open_stack(tmp_path / "s.zarr")
