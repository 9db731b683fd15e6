"""HDF5, archives, SNAP's tag, Earth Engine's exports and other ways in which images are packed."""

import json
import zipfile

import h5py
import numpy as np
import pytest
import rioxarray  # noqa: F401
import shapely
import tifffile
import xarray as xr
import zarr
from affine import Affine
from forms import assert_same_stack, filled, scene
from numpy.testing import assert_allclose, assert_array_equal
from rasters import CRS, DATES, TRANSFORM, cube, write_raster, write_series
from stac_server import make_item

import sarcd_xr
from sarcd_xr import open_stack
from sarcd_xr.errors import InputError, ReadError, SarcdWarning
from sarcd_xr.geo.moments import date_in
from sarcd_xr.io.clean import limits
from sarcd_xr.io.clean.normalize import normalize
from sarcd_xr.io.read import archives
from sarcd_xr.io.read.sensors import gather
from sarcd_xr.io.store.guard import check_file
from sarcd_xr.io.store.layout import Store

DAYS = [str(day)[:10].replace("-", "") for day in DATES]
MISSING, DB = np.isnan(scene()), 10 * np.log10(scene())
SUBSWATH = np.where(MISSING, 0, 1 + (np.arange(40) > 20)).astype("u1")


def hdf5(path, group, axes, layers):
    with h5py.File(path, "w") as file:
        centres = {"x": 500_005 + 10.0 * np.arange(40), "y": 3_999_995 - 10.0 * np.arange(32)}
        for name, values in ({axes.format(d): c for d, c in centres.items()} | layers).items():
            file[f"{group}/{name}"] = values
        file[f"{group}/projection"] = np.uint32(32631)


def test_nisar_gcov(tmp_path):
    for day, image, mask in zip(DAYS, filled(scene(), 5), SUBSWATH, strict=True):
        layers = {"HHHH": image, "HVHV": image / 4, "HHHV": image * 1j, "mask": mask}
        name = f"NISAR_L2_PR_GCOV_008_136_D_037_2005_DHDH_A_{day}T050000_X05009.h5"
        hdf5(tmp_path / name, "science/LSAR/GCOV/grids/frequencyA", "{}Coordinates", layers)
    stack = open_stack(tmp_path)
    assert list(stack) == ["hh", "hv"] and set(stack.orbit.values) == {"D136"}
    assert (stack.rio.crs, stack.rio.transform()) == (CRS, TRANSFORM)
    assert_same_stack(stack.hh)


@pytest.mark.parametrize(("name", "attrs"), [("HHHH", {}), ("hh", {"_FillValue": 255})])
def test_a_mask_of_subswaths_is_not_inverted(name, attrs):
    image = cube(filled(scene(), 5), units="intensity")
    assert_same_stack(normalize(xr.Dataset({name: image, "mask": cube(SUBSWATH, **attrs)})).hh)


def test_opera_cslc_and_another_hdf5(tmp_path):
    slc = (scene() ** 0.5 * np.exp(2j)).astype("c8")
    for day, image in zip(DAYS, slc, strict=True):
        name = f"OPERA_L2_CSLC-S1_T027-056725-IW1_{day}T050000Z_20240625T090210Z_S1A_VV_v1.1.h5"
        hdf5(tmp_path / name, "data", "{}_coordinates", {"VV": image, "flattening_phase": DB[0]})
    assert_array_equal(open_stack(tmp_path).vv, slc)
    hdf5(tmp_path / "other.h5", "elsewhere", "{}", {})
    with pytest.raises(InputError, match=r"other\.h5 is not a geocoded NISAR.*group="):
        open_stack(tmp_path / "other.h5")


def zipped(folder, archive):
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as out:
        for path in folder.rglob("*"):
            out.write(path, path.relative_to(folder.parent))
    return archive


def test_hyp3_archives_also_beside_what_was_unpacked(tmp_path, monkeypatch):
    (folder := tmp_path / "in").mkdir()
    for at, (day, image) in enumerate(zip(DAYS, filled(scene(), 0), strict=True)):
        name = f"S1A_IW_{day}T050000_DVP_RTC30_G_gpuned_A1B2"
        home = (tmp_path if at else folder) / name
        for layer in ("VV", "inc_map"):
            write_raster(home / f"{name}_{layer}.tif", image)
        zipped(home, folder / f"{name}.zip")
    for source in (folder, folder / "*.zip", sorted(folder.glob("*.zip"))):
        assert_same_stack(open_stack(source).vv)
    with pytest.raises(sarcd_xr.errors.StoreError, match="holds the input"):
        check_file(Store(folder / f"{name}.zip"), True, open_stack(folder))
    with monkeypatch.context() as patch, pytest.raises(InputError, match="unpacks to"):
        patch.setattr(archives, "LARGEST_ARCHIVE", 100)
        open_stack(folder / f"{name}.zip")
    (folder / f"{name}.zip").write_bytes((folder / f"{name}.zip").read_bytes()[:900])
    with pytest.raises(ReadError, match=f"{name}.zip lacks.*Fetch it again"):
        open_stack(folder)


def dimap(day, bands):
    infos = "".join(
        f"<Spectral_Band_Info><BAND_NAME>{name}</BAND_NAME><PHYSICAL_UNIT>{unit}</PHYSICAL_UNIT>"
        "</Spectral_Band_Info>"
        for name, unit in bands.items()
    )
    start = f"<PRODUCT_SCENE_RASTER_START_TIME>{day[6:]}-JAN-2020 05:00:00.5"
    return f"<Dimap_Document>{start}</PRODUCT_SCENE_RASTER_START_TIME>{infos}</Dimap_Document>"


@pytest.mark.parametrize("big", [False, True])
def test_snap_names_its_bands_in_a_private_tag(tmp_path, big):
    for n, (day, image) in enumerate(zip(DAYS, filled(DB, 0), strict=True)):
        text = dimap(day, {"elevation": "meters", "Sigma0_VH": "intensity_db"})
        tifffile.imwrite(
            tmp_path / f"subset_{9 - n}.tif", np.stack([image * 0 + 9, image]), bigtiff=big,
            byteorder=">", photometric="minisblack", extratags=[(65000, "s", 0, text)],
            planarconfig="separate",
        )  # fmt: skip
    assert_same_stack(open_stack(tmp_path).vh)


def test_snap_dimap_in_archives(tmp_path):
    for day, image in zip(DAYS, filled(scene() ** 0.5, 0), strict=True):
        write_raster(tmp_path / day / "a.data/Gamma0_VV.img", image, driver="ENVI")
        (tmp_path / day / "a.dim").write_text(dimap(day, {"Gamma0_VV": "amplitude"}))
        zipped(tmp_path / day, tmp_path / f"product{day[-2:]}.zip")
    assert_same_stack(open_stack(tmp_path / "*.zip").vv)


@pytest.mark.parametrize("labels", [["0_VV", "1_VV", "10_VV"], ["VV", "VV_1", "VV_2"]])
def test_earth_engine_numbers_its_bands_and_splits_its_files(tmp_path, labels):
    def describe(raster):
        raster.descriptions = labels[::-1]

    for top in (0, 16):
        place = TRANSFORM * Affine.translation(0, top)
        path = tmp_path / f"db-{top:010}-{0:010}.tif"
        write_raster(path, DB[::-1, top : top + 16], describe, transform=place)
    assert_same_stack(open_stack(tmp_path).vv)
    assert_array_equal(open_stack(tmp_path, times=DATES).time, DATES)
    bands = xr.Dataset({n: (("y", "x"), v) for n, v in zip(labels[::-1], DB[::-1], strict=True)})
    assert_same_stack(normalize(bands, unit="db").vv)


@pytest.mark.parametrize("suffix", ["tif", "nc"])
@pytest.mark.parametrize(
    "names",
    [["pre", "during", "post"], ["a/before/x", "a/peak/x", "a/after/x"], ["s2", "s9", "s10"]],
)
def test_a_list_in_the_order_of_the_alphabet(tmp_path, names, suffix):
    paths = [tmp_path / f"{name}.{suffix}" for name in names]
    for path, image in zip(paths, cube(scene(), None).drop_vars("time"), strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        image.to_netcdf(path) if suffix == "nc" else write_raster(path, image.values)
    assert_same_stack(open_stack(paths, "intensity").backscatter)
    with pytest.warns(SarcdWarning, match="another order"):
        assert_same_stack(open_stack(sorted(paths), "intensity").backscatter)


def test_the_end_of_a_period_is_no_time_of_day():
    assert date_in("2024-01-01_2024-01-31") == np.datetime64("2024-01-01")
    assert date_in("2024-01-01_20-24-01") == np.datetime64("2024-01-01T20:24:01")


def test_copernicus_browser(tmp_path):
    name = "{{}}-00_00_2020-01-31-23_59_Sentinel-1_IW_VV+VH_{}.tiff".format
    write_series(tmp_path / "raw", filled(scene(), 0), name("VH_(Raw)"))
    assert_same_stack(open_stack(tmp_path / "raw").vh)
    shown = np.round(65535 * np.clip(filled(DB, -30) / 20 + 1, 0, 1)).astype("u2")
    write_series(tmp_path / "shown", shown, name("VV_-_decibel_gamma0"))
    with pytest.warns(SarcdWarning, match="stretch for display"):
        stack = open_stack(tmp_path / "shown")
    assert_allclose(stack.vv, np.clip(filled(scene(), 0), 0.01, 1), rtol=1e-3)


def test_capella_and_alos(tmp_path):
    for n, (day, image) in enumerate(zip(DAYS, filled(scene() ** 0.5, 0), strict=True)):
        about = json.dumps({"collect": {"image": {"scale_factor": 3e-5 * (n + 1)}}})
        path = tmp_path / f"c/CAPELLA_C09_SP_GEO_HH_{day}050000_{day}050025.tif"
        stored = np.round(image / (3e-5 * (n + 1))).astype("u2")
        write_raster(
            path, stored, lambda r, text=about: r.update_tags(TIFFTAG_IMAGEDESCRIPTION=text)
        )
        name = f"a/N00E010_{15 + n}_{{}}_F02DAR.tif".format
        write_raster(tmp_path / name("sl_HH"), np.round(10**4.15 * image + MISSING[0]).astype("u2"))
        write_raster(tmp_path / name("mask"), np.where(MISSING[0], 150, 255).astype("u1"))
        write_raster(tmp_path / name("date"), stored)
    for folder in "ca":
        assert_allclose((stack := open_stack(tmp_path / folder)).hh, scene(), rtol=2e-3)
    assert list(stack.time.dt.year) == [2015, 2016, 2017]


def test_envi_files_of_any_suffix(tmp_path):
    write_series(tmp_path, scene(), "power_{}.dat", driver="ENVI")
    (tmp_path / "notes.dat").write_text("no image")
    assert_same_stack(open_stack(tmp_path / "*.dat").backscatter)


def test_clouds_are_no_data(tmp_path):
    classes = np.arange(32 * 40).reshape(32, 40) % 12
    bands = np.stack([np.full((32, 40), 900), classes]).astype("u2")
    path = write_raster(
        tmp_path / "s2.tif", bands, lambda r: setattr(r, "descriptions", ("B04", "SCL"))
    )
    radar = cube(scene(), units="intensity")[0].rio.write_crs(CRS)
    optical = gather(sarcd_xr.open_image(path), (radar,), sensors=None, var=None, unit=None).arrays[
        0
    ]
    assert_array_equal(np.isnan(optical), [np.isin(classes, (0, 1, 3, 8, 9, 10))])


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"", "empty"), (b"<!DOCTYPE html>Log in", "web page"), (b"words", "no format")],
)
def test_a_file_that_is_no_image_is_told_for_what_it_is(tmp_path, content, cause):
    (tmp_path / "20200101.tif").write_bytes(content)
    for call in (open_stack, sarcd_xr.open_image):
        with pytest.raises(ReadError, match=f"20200101.tif.*{cause}"):
            call(tmp_path / "20200101.tif")


def test_input_past_a_limit_is_refused_from_its_header(tmp_path, monkeypatch):
    text = (
        '<VRTDataset rasterXSize="2000000" rasterYSize="9"><VRTRasterBand band="1"/></VRTDataset>'
    )
    (tmp_path / "a.vrt").write_text(text)
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file.create_dataset("x", (10**10,), "f8", chunks=(9,)).make_scale()
    zarr.create_group(tmp_path / "a.zarr").create_array(
        "x", shape=(10**10,), dtype="f8", dimension_names=["x"]
    )
    for name in ("a.vrt", "a.nc", "a.zarr"):
        with pytest.raises(InputError, match="limit is 1,000,000 a side"):
            open_stack(tmp_path / name)
    monkeypatch.setattr(limits, "MOST_DATES", 2)
    with pytest.raises(InputError, match="3 dates"):
        open_stack(write_series(tmp_path / "many", scene()))


@pytest.mark.filterwarnings("ignore:The unit is not known")
def test_an_area_serves_files_items_and_ingest(tmp_path):
    paths = write_series(tmp_path, scene(), "{}_VV.tif")
    items = [make_item(p.stem, f"{d}Z", {"vv": str(p)}) for d, p in zip(DATES, paths, strict=True)]
    area = shapely.Polygon([(500_100, 3_999_900), (500_301, 3_999_900), (500_100, 3_999_699)])
    sarcd_xr.ingest(paths, tmp_path / "a.zarr", area=area)
    expected = open_stack(paths, area=area).vv
    assert expected.notnull().sum() == 3 * 210
    for stack in (sarcd_xr.open_stac(items, area=area), open_stack(tmp_path / "a.zarr")):
        assert_array_equal(stack.vv, expected)
