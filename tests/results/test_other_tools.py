"""Results in GDAL, netCDF4 and rioxarray."""

import json
import warnings
from itertools import product
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from affine import Affine
from helpers import in_ns
from rasterio.env import GDALVersion

import sarcd_xr
from sarcd_xr.errors import InputError, SarcdError, StoreError
from sarcd_xr.geo.georef import grid_coords
from sarcd_xr.simulate import scatterer_series

with warnings.catch_warnings():
    # Its wheels warn of NumPy's binary layout, which NumPy itself calls harmless.
    warnings.simplefilter("ignore", RuntimeWarning)
    import netCDF4


@pytest.fixture(scope="module")
def stack():
    stack = scatterer_series(shape=(40, 48), dates=10)[0]
    stack.vv[5:, 3:12, 6:20] *= 0.05
    return stack.assign_coords(time=stack.time.values.astype("datetime64[s]"))


@pytest.fixture(scope="module")
def result(stack):
    return stack.sarcd.decompose()


@pytest.fixture(scope="module")
def store(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("stored") / "r.zarr"
    result.sarcd.write(path)
    return path


def triangle(data):
    west, south, east, north = data.rio.bounds()
    ring = [(west, north), (east - 90, north), (west, south + 50), (west, north)]
    return data.rio.clip([{"type": "Polygon", "coordinates": [ring]}])


def assert_gdal_sees(name, image):
    """Every pixel is where its coordinates say, has its value, and is data."""
    with rasterio.open(name) as raster:
        x, y = np.meshgrid(image.x, image.y)
        columns, rows = ~raster.transform * (x, y)
        np.testing.assert_allclose([rows % 1, columns % 1], 0.5, atol=1e-3)
        seen = raster.read(1, masked=True)[rows.astype(int), columns.astype(int)]
        assert raster.crs == image.rio.crs
    assert not np.ma.is_masked(seen)
    np.testing.assert_array_equal(seen, image)


CUTS = {
    "whole": lambda data: data,
    "window": lambda data: data.isel(y=slice(2, 30), x=slice(9, 40)),
    "strided": lambda data: data.isel(y=slice(1, None, 2), x=slice(None, None, 3)),
    "flipped": lambda data: data.sortby("y"),
    "box": lambda data: data.rio.clip_box(*np.add(data.rio.bounds(), [40, 70, -20, -30])),
    "clip": triangle,
}


@pytest.mark.parametrize(
    ("source", "cut"),
    [*product(["memory"], CUTS), *product(["open_result", "open_zarr"], ["window", "clip"])],
)
def test_to_netcdf_after_a_cut(result, store, source, cut, tmp_path):
    if source != "memory":
        is_ours = source == "open_result"
        result = (
            sarcd_xr.open_result(store) if is_ours else xr.open_zarr(store, decode_coords="all")
        )
    part = CUTS[cut](result[["change", "kind", "change_time"]])
    part.to_netcdf(tmp_path / "p.nc")
    assert "GeoTransform" not in part.spatial_ref.attrs, "GDAL 3.12 would read it upside down"
    for name in ("change", "kind"):
        assert_gdal_sees(f"NETCDF:{tmp_path}/p.nc:{name}", part[name])
    with netCDF4.Dataset(tmp_path / "p.nc") as file:
        missing = np.ma.getmaskarray(file["change_time"][:])
    np.testing.assert_array_equal(missing, part.change_time.isnull())
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "p.nc", decode_coords="all"), part)


def test_a_cut_of_filtered_images_keeps_its_place(stack, tmp_path):
    part = CUTS["window"](stack.sarcd.despeckle(method="boxcar")).isel(time=0)
    part.to_netcdf(tmp_path / "p.nc")
    assert_gdal_sees(f"NETCDF:{tmp_path}/p.nc:vv", part.vv)


@pytest.mark.parametrize("cut", ["whole", "clip"])
def test_rioxarray_writes_every_variable(result, cut, tmp_path):
    part = CUTS[cut](result)
    for name, array in part.items():
        array.rio.to_raster(tmp_path / f"{name}.tif")
        if array.dtype.kind in "biu":
            assert_gdal_sees(tmp_path / f"{name}.tif", array)
    days = rioxarray.open_rasterio(tmp_path / "change_time.tif", masked=True)[0]
    since = part.change_time - np.datetime64("1970-01-01")
    np.testing.assert_array_equal(days, since / np.timedelta64(1, "D"))


def test_rioxarray_keeps_a_no_data_value_of_the_user(result, tmp_path):
    result.kind.rio.write_nodata(1).rio.to_raster(tmp_path / "kind.tif")
    with rasterio.open(tmp_path / "kind.tif") as raster:
        assert raster.nodata == 1


@pytest.mark.parametrize("lazy", [False, True])
def test_write_netcdf(stack, result, lazy, tmp_path):
    made = stack.chunk().sarcd.decompose(like=result) if lazy else result
    made.assign_attrs(note={"by": None}).sarcd.write(tmp_path / "r.nc")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["r.nc", "r.nc.aux.xml"]
    saved = xr.load_dataset(tmp_path / "r.nc", decode_coords="all")
    xr.testing.assert_equal(saved, in_ns(result))
    xr.testing.assert_equal(triangle(saved), triangle(in_ns(result)))
    assert_gdal_sees(f"NETCDF:{tmp_path}/r.nc:kind", result.kind)
    with rasterio.open(f"NETCDF:{tmp_path}/r.nc:change") as raster:
        assert raster.colormap(1)[1] == (0xD5, 0x5E, 0x00, 255)
    with netCDF4.Dataset(tmp_path / "r.nc") as file:
        assert file["kind"].flag_values.dtype == file["kind"].dtype
        assert file["x"].standard_name == "projection_x_coordinate"
        assert "_FillValue" not in file["x"].ncattrs()
    with pytest.raises(StoreError, match="exists"):
        made.sarcd.write(tmp_path / "r.nc")


def test_a_geotiff_of_two_bands_has_a_style_that_replaces_none(result, tmp_path):
    result.sarcd.write(tmp_path / "a.tif")
    entries = ElementTree.parse(tmp_path / "a.qml").iter("paletteEntry")
    assert [entry.get("color") for entry in entries] == result.kind.flag_colors.split()
    (tmp_path / "b.qml").write_text("mine")
    result.sarcd.write(tmp_path / "b.tif")
    assert (tmp_path / "b.qml").read_text() == "mine"


def test_no_answer_is_the_fill_value_of_a_finished_store(result, store):
    for name in ("change", "kind", "n_changes"):
        fill = json.loads((store / name / "zarr.json").read_text())["fill_value"]
        assert fill not in range(100)
    xr.testing.assert_equal(xr.open_zarr(store, decode_coords="all"), in_ns(result))
    assert sarcd_xr.open_result(store).change.dtype == bool


@pytest.mark.skipif(not GDALVersion.runtime().at_least("3.12"), reason="GDAL lacks Zarr v3")
def test_gdal_reads_a_store(result, store):
    for name in ("change", "kind", "n_changes"):
        assert_gdal_sees(f'ZARR:"{store}":/{name}', result[name])


def test_one_column_keeps_its_place(result, tmp_path):
    part = result.isel(x=[7])
    part.sarcd.write(tmp_path / "p.tif")
    assert_gdal_sees(tmp_path / "p.tif", part.kind)


def test_a_rotated_grid_may_be_cut_before_and_after(stack, tmp_path):
    whole = Affine(10, 0, 500_000, 0, -10, 5_000_000) * Affine.rotation(25)
    bare = stack.drop_vars(["y", "x", "spatial_ref"])
    rotated = bare.assign_coords(grid_coords((40, 48), "EPSG:32631", whole))
    found = rotated.isel(y=slice(4, None)).sarcd.threshold().isel(x=slice(6, None, 2))
    found.sarcd.write(tmp_path / "r.tif")
    with rasterio.open(tmp_path / "r.tif") as raster:
        np.testing.assert_allclose(raster.xy(3, 5), whole * (16.5, 7.5))
    valid = found.sarcd.align(rotated.isel(x=slice(None, None, 2))).valid.values
    assert valid[4:, 3:].all() and valid.sum() == found.valid.size
    with pytest.raises(InputError, match="evenly"):
        found.isel(x=[0, 1, 5]).sarcd.write(tmp_path / "s.tif")


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
@pytest.mark.parametrize("name", ["a/b", "..", "_run", 3])
def test_a_name_that_cannot_be_stored(result, name, suffix, tmp_path):
    with pytest.raises(InputError, match="rename"):
        result.rename({"score": name}).sarcd.write(tmp_path / f"r.{suffix}")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("mark", ["{", 5, None, {"format_version": "1"}, {"format_version": 1}])
def test_a_damaged_mark(store, mark, tmp_path):
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["sarcd_store"] = mark
    (tmp_path / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(StoreError, match="damaged"):
        sarcd_xr.open_result(tmp_path)


@pytest.mark.parametrize(
    "edit", ["[]", "{", 7, {"given": 3}, {"extent": {"x": 1}}, {"format_version": 2}]
)
def test_a_damaged_or_newer_record(stack, result, edit):
    text = json.dumps(json.loads(result.attrs["sarcd"]) | edit) if isinstance(edit, dict) else edit
    edited = result.assign_attrs(sarcd=text)
    for call in (edited.sarcd.plot, lambda: stack.sarcd.decompose(like=edited)):
        with pytest.raises(SarcdError, match=r"damaged|Upgrade"):
            call()
