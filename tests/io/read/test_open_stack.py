import pickle

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
import zarr
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from rasters import CRS, DATES, FROM_INTENSITY, TRANSFORM, cube, speckle, write_raster, write_series

from sarcd_xr import open_stack
from sarcd_xr.errors import InputError, ReadError, SarcdError, SarcdWarning
from sarcd_xr.io.clean.normalize import normalize


def assert_placed(ds, transform=TRANSFORM):
    assert ds.rio.crs == CRS
    assert ds.rio.transform() == transform


@pytest.fixture(params=["zarr2", "zarr3", "netcdf"])
def save(request, tmp_path):
    def to_store(obj, stem="cube", **options):
        if request.param == "netcdf":
            obj.to_netcdf(path := tmp_path / f"{stem}.nc", **options)
        else:
            options |= {"zarr_format": int(request.param[-1]), "consolidated": False}
            obj.to_zarr(path := tmp_path / f"{stem}.zarr", **options)
        return path

    return to_store


@pytest.mark.parametrize("unit", FROM_INTENSITY)
def test_folder_becomes_lazy_placed_intensity(tmp_path, unit, no_compute):
    write_series(tmp_path, FROM_INTENSITY[unit](speckle()))
    with no_compute():
        ds = open_stack(tmp_path, unit)
    assert ds.backscatter.dims == ("time", "y", "x")
    assert ds.backscatter.chunks is not None
    assert ds.backscatter.values.dtype == np.float32
    assert ds.attrs["source_unit"] == unit
    assert_array_equal(ds.time, DATES)
    assert_allclose(pickle.loads(pickle.dumps(ds)).backscatter, speckle(), 1e-5)
    assert_placed(ds)


@pytest.mark.parametrize("unit", ["intensity", "db"])
def test_guessed_unit_warns(tmp_path, unit):
    write_series(tmp_path, FROM_INTENSITY[unit](speckle()))
    with pytest.warns(SarcdWarning, match=f"{unit}.*unit="):
        ds = open_stack(tmp_path)
    assert_allclose(ds.backscatter, speckle(), 1e-5)


def test_unit_and_scale_come_from_the_file(tmp_path):
    def describe(raster):
        raster.units, raster.scales = ["dB"], [0.01]

    stored = np.round(1000 * np.log10(speckle())).astype(np.int16)
    stored[0, 0, :2] = -32768, 0
    write_series(tmp_path, stored, edit=describe, nodata=-32768)
    expected = np.where(stored == -32768, np.nan, 10 ** (stored / 1000))
    assert_allclose(open_stack(tmp_path).backscatter, expected, 1e-5)


@pytest.mark.parametrize("unit", FROM_INTENSITY)
@pytest.mark.parametrize(
    ("fill", "declared"),
    [(7, 7), (np.nan, np.nan), (0, None), (-9999, None), (np.inf, None), (-3.4e38, -3.4e38)],
)
def test_no_data_becomes_nan(tmp_path, unit, fill, declared):
    stored = FROM_INTENSITY[unit](speckle())
    stored[1, :2] = fill
    write_series(tmp_path, stored, nodata=declared)
    expected = speckle()
    expected[1, :2] = np.nan
    assert_allclose(open_stack(tmp_path, unit).backscatter, expected, 1e-5)


def test_lowest_float_as_no_data_does_not_spoil_the_guess(tmp_path):
    stored = speckle().astype(np.float64)
    stored[:, :4] = fill = np.finfo(np.float64).min
    write_series(tmp_path, stored, nodata=fill)
    with pytest.warns(SarcdWarning, match="read as intensity"):
        ds = open_stack(tmp_path)
    assert_allclose(ds.backscatter, np.where(stored > 0, stored, np.nan))


def test_polarisations_are_variables_and_side_files_are_ignored(tmp_path):
    write_series(tmp_path, speckle(), "{}_VV.tif")
    write_series(tmp_path, speckle(seed=1), "{}_VH.tif")[1].unlink()
    write_series(tmp_path, speckle(seed=2), "{}_incidence_angle.tif")
    (tmp_path / "notes.txt").write_text("hello")
    ds = open_stack(tmp_path, "intensity")
    assert list(ds.data_vars) == ["vv", "vh"]
    assert_array_equal(ds.vv, speckle())
    assert_array_equal(ds.vh[::2], speckle(seed=1)[::2])
    assert ds.vh[1].isnull().all()


def test_unnamed_bands_need_names(tmp_path):
    write_series(tmp_path, np.stack([speckle(), speckle(seed=1)], 1))
    with pytest.raises(InputError, match="bands="):
        open_stack(tmp_path, "intensity")
    assert_array_equal(open_stack(tmp_path, "intensity", bands=["vv", "vh"]).vh, speckle(seed=1))


def test_glob_list_and_dated_subfolders_are_sorted_by_date(tmp_path):
    paths = write_series(tmp_path / "a [é]", speckle())
    write_series(tmp_path / "b", speckle(), "{}/image.tif")
    for source in (paths[::-1], tmp_path / "a [é]", f"{tmp_path}/a*/*.tif", tmp_path / "b"):
        ds = open_stack(source, "intensity")
        assert_array_equal(ds.time, DATES)
        assert_array_equal(ds.backscatter, speckle())


def test_shifted_extents_are_aligned(tmp_path):
    shifted = TRANSFORM * Affine.translation(-2, 1)
    write_raster(tmp_path / "20200101.tif", speckle()[0])
    write_raster(tmp_path / "20200113.tif", speckle()[1], transform=shifted)
    expected = np.full((2, 7, 10), np.nan)
    expected[0, :6, 2:], expected[1, 1:, :8] = speckle()[:2]
    ds = open_stack(tmp_path, "intensity")
    assert_array_equal(ds.backscatter, expected)
    assert_array_equal(ds.backscatter[::-1, 5:1:-2, 3], expected[::-1, 5:1:-2, 3])
    assert_placed(ds, TRANSFORM * Affine.translation(-2, 0))


@pytest.mark.parametrize("transform", [TRANSFORM, TRANSFORM * Affine.rotation(30)])
@pytest.mark.parametrize("shape", [(3, 1, 1), (3, 6, 8)])
def test_transform_survives_rotation_and_one_pixel(tmp_path, transform, shape):
    write_series(tmp_path, speckle(shape), transform=transform)
    ds = normalize(open_stack(tmp_path, "intensity"))
    assert_array_equal(ds.backscatter, speckle(shape))
    terms = map(float, ds.spatial_ref.attrs["GeoTransform"].split())
    assert Affine.from_gdal(*terms).almost_equals(transform)


def test_rewritten_file_gets_a_new_dask_name(tmp_path):
    paths = write_series(tmp_path, speckle())
    name = open_stack(tmp_path, "intensity").backscatter.data.name
    assert open_stack(tmp_path, "intensity").backscatter.data.name == name
    write_raster(paths[0], speckle()[1], compress="deflate")
    assert open_stack(tmp_path, "intensity").backscatter.data.name != name


@pytest.mark.parametrize("channels", [1, 3])
def test_undated_pictures_keep_the_order_of_the_list(tmp_path, channels):
    grey = np.random.default_rng(0).integers(0, 256, (3, 6, 8), np.uint8)
    grey[0, 0, 0] = 0
    paths = [
        write_raster(tmp_path / f"{name}.png", np.stack([image] * channels))
        for name, image in zip("cab", grey, strict=True)
    ]
    ds = open_stack(paths)
    assert_array_equal(ds.time, [0, 1, 2])
    assert_array_equal(ds.backscatter, np.maximum(grey, 0.5) ** 2)
    with pytest.raises(InputError, match="list of files"):
        open_stack(tmp_path)


def test_undated_file_among_dated_ones_is_left_out(tmp_path):
    write_series(tmp_path, speckle())
    write_raster(tmp_path / "mean.tif", speckle()[0])
    with pytest.warns(SarcdWarning, match="mean.tif"):
        assert open_stack(tmp_path, "intensity").sizes["time"] == 3


@pytest.mark.parametrize(
    ("shape", "profile", "message"),
    [
        ((6, 8), {"transform": TRANSFORM * Affine.translation(99, 0)}, "do not overlap"),
        ((6, 8), {"crs": None}, "has a CRS"),
        ((6, 8), {"crs": None, "transform": None}, "georeferenced"),
    ],
)
def test_files_that_cannot_be_aligned(tmp_path, shape, profile, message):
    write_series(tmp_path, speckle())
    write_raster(tmp_path / "20210101.tif", speckle(shape), **profile)
    with pytest.raises(InputError, match=message):
        open_stack(tmp_path, "intensity")


def test_bad_sources_are_named(tmp_path):
    with pytest.raises(ReadError, match="no image"):
        open_stack(tmp_path)
    with pytest.raises(ReadError, match="Nothing is found"):
        open_stack(tmp_path / "absent.zarr")
    with pytest.raises(InputError, match="not empty"):
        open_stack([])
    with pytest.raises(InputError, match="needs no opening"):
        open_stack(cube(speckle()).to_dataset())
    with pytest.raises(InputError, match="unit='watts'"):
        open_stack(tmp_path, "watts")
    (tmp_path / "empty.zarr").mkdir()
    for name in ("20200101.tif", "cube.nc"):
        (tmp_path / name).write_text("not an image")
    for name in ("20200101.tif", "cube.nc", "empty.zarr"):
        with pytest.raises(ReadError, match=name):
            open_stack(tmp_path / name)


@pytest.mark.parametrize("unit", FROM_INTENSITY)
def test_cube_keeps_unit_no_data_and_place(save, unit, no_compute):
    values = speckle()
    values[1, :2] = np.nan
    stored = cube(FROM_INTENSITY[unit](values), "Sigma0_VV", units=unit).rio.write_crs(CRS)
    stored.encoding["_FillValue"] = 7.0
    path = save(stored.to_dataset())
    with no_compute():
        ds = open_stack(path)
    assert ds.vv.chunks is not None
    assert_allclose(ds.vv, values, 1e-5)
    assert_array_equal(ds.time, DATES)
    assert_placed(ds)


def test_packed_cube_keeps_zero_db(save):
    db = np.round(10 * np.log10(speckle()), 2)
    db[0, 0, :2] = 0, np.nan
    packing = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -32768}
    path = save(cube(db, units="dB").to_dataset(), encoding={"vv": packing})
    assert_allclose(open_stack(path).vv, 10 ** (db / 10), 1e-5)


@pytest.mark.parametrize("unit", FROM_INTENSITY)
def test_saved_stack_opens_unchanged(tmp_path, save, unit):
    write_series(tmp_path / "tifs", FROM_INTENSITY[unit](speckle()))
    ds = open_stack(tmp_path / "tifs", unit)
    again = open_stack(save(ds))
    xr.testing.assert_equal(again, ds)
    assert_placed(again)


def test_cube_per_date_is_joined(save):
    ds = cube(speckle(), units="intensity").rio.write_crs(CRS).to_dataset()
    paths = [save(ds.isel(time=date), f"part{date}") for date in (2, 0, 1)]
    for source in (paths, paths[0].parent):
        joined = open_stack(source)
        assert_array_equal(joined.vv, speckle())
        assert_placed(joined)


def test_undated_cubes_need_a_list(save):
    images = cube(speckle(), None).drop_vars("time")
    paths = [save(image, f"part{9 + date}") for date, image in enumerate(images)]
    assert_array_equal(open_stack(paths, "intensity").backscatter, speckle())
    with pytest.raises(InputError, match="list of files"):
        open_stack(paths[0].parent, "intensity")


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_without_dimension_names(tmp_path, version):
    zarr.open_group(tmp_path / "group.zarr", zarr_format=version).create_array("vv", data=speckle())
    zarr.create_array(tmp_path / "array.zarr", data=speckle(), zarr_format=version)
    with pytest.raises(InputError, match="named dimensions"):
        open_stack(tmp_path / "group.zarr")
    with pytest.raises(SarcdError, match=r"array\.zarr"):
        open_stack(tmp_path / "array.zarr")


def test_cube_without_a_spatial_dimension(save):
    with pytest.raises(InputError, match=r"'x' dimension.*rename"):
        open_stack(save(cube(speckle()).isel(x=0).to_dataset()))


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_jeddah(data):
    folder = data / "series/jeddah_port"
    ds = open_stack(folder, "amplitude")
    assert ds.backscatter.shape == (5, 512, 1030)
    assert ds.time[0] == np.datetime64("2019-04-28")
    assert ds.rio.crs is None
    with rasterio.open(folder / "20190510.tif") as raster:
        amplitude = raster.read(1).astype(float)
    assert_allclose(ds.backscatter[1], np.where(amplitude > 0, amplitude**2, np.nan), 1e-6)


@pytest.mark.parametrize("burst", ["292319-IW1", "292319-IW2", "292320-IW2", "292323-IW2"])
def test_opera(data, burst):
    folder = data / f"series/opera_rtc/T137-{burst}"
    ds = open_stack(folder)
    assert list(ds.data_vars) == ["vv", "vh"]
    assert ds.vv.shape == (31, 100, 100)
    with rasterio.open(max(folder.glob("*_VH.tif"))) as raster:
        stored = raster.read(1)
        assert_array_equal(ds.vh[-1], np.where(stored == 0, np.nan, stored))
        assert (ds.rio.crs, ds.rio.transform()) == (raster.crs, raster.transform)
