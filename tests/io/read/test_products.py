"""Files as each product's documentation describes them, and real samples."""

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
from affine import Affine
from forms import FLAGS, assert_same_map, assert_same_stack, filled, scene
from helpers import sarcd
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.control import GroundControlPoint
from rasterio.warp import transform as project
from rasters import CRS, DATES, FROM_INTENSITY, TRANSFORM, speckle, write_raster, write_series

from sarcd_xr import open_result, open_stack
from sarcd_xr.errors import InputError, ReadError, SarcdWarning
from sarcd_xr.io.read.joining import mosaic
from sarcd_xr.io.read.stack import survey

OPERA = "OPERA_L2_RTC-S1_T137-29231{}-IW2_{{}}T01585{}Z_{}T120333Z_S1C_30_v1.0_{}.tif"
TU_WIEN = "SIG0_{{}}T0508{}__VV_D022_E051N018T3_EU020M_V0M2R4_S1BIWGRDH_TUWIEN.tif"
MISSING = np.isnan(scene())
WRONG = np.full_like(scene(), 3)


def below(rows):
    return TRANSFORM * Affine.translation(0, rows)


def opera(folder):
    for burst, rows in enumerate((slice(0, 20), slice(16, 32))):
        place = {"transform": below(rows.start)}
        for made, values in (("20250830", filled(scene(), 5)), ("20230101", WRONG)):
            name = OPERA.format(burst, 3 * burst, made, "{}").replace("_{}.tif", "_")
            write_series(folder, values[:, rows], name + "VV.tif", nodata=np.nan, **place)
            write_series(folder, 2 * MISSING[:, rows].astype("u1"), name + "mask.tif", **place)


def hyp3(code, unit):
    def write(folder):
        name = f"S1D_IW_{{0}}T161201_DVP_RTC30_G_g{code}uned_FD6A"
        stored = filled(FROM_INTENSITY[unit](scene()), 0)
        write_series(folder, stored, f"{name}/{name}_VV.tif", nodata=0)
        for layer in ("dem", "area", "inc_map", "ls_map", "rgb"):
            write_series(folder, WRONG, f"{name}/{name}_{layer}.tif")
        write_series(folder, WRONG.astype("u1"), f"{name}/{name}.png")

    return write


def planetary_computer(folder):
    stored = filled(scene(), -32768)
    stored[0][MISSING[0]] = 0
    name = "S1A_IW_GRDH_1SDV_{0}T122412_{0}T122437_033640_03E60A_rtc/measurement/iw-vv.rtc.tiff"
    write_series(folder, stored, name, nodata=-32768, crs=CRS, transform=TRANSFORM)


def s1tiling(folder):
    name = "s1a_33NWB_vv_DES_007_{}txxxxxx"
    write_series(folder, filled(scene(), 0), name + ".tif")
    write_series(folder, (~MISSING).astype("u1"), name + "_BorderMask.tif")


def pyrosar(ending, fill):
    def write(folder):
        name = f"S1A__IW___A_{{}}T173017_VV_grd_mli_geo_norm{ending}.tif"
        write_series(folder, filled(10 * np.log10(scene()), fill), name)

    return write


def pyrosar_with_extras(folder):
    name = "S1A__IW___A_{}T173017_"
    write_series(folder, filled(10 * np.log10(scene()), 0), name + "VV_gamma0-rtc_db.tif")
    for layer in ("VV_NESZ", "VH_NEGZ", "layoverShadowMask", "scatteringArea", "gammaSigmaRatio"):
        write_series(folder, WRONG, f"{name}{layer}.tif")


def tu_wien(folder):
    stored = filled(np.round(100 * np.log10(scene())), -9999).astype("i2")
    for second, rows in (("07", slice(0, 0)), ("32", slice(0, 9)), ("57", slice(9, 32))):
        part = np.full_like(stored, -9999)
        part[:, rows] = stored[:, rows]
        write_series(folder, part, TU_WIEN.format(second), nodata=-9999)
    write_raster(folder / TU_WIEN.format("07").format("20200301"), np.full_like(stored[0], -9999))


def digital_earth_africa(folder):
    for day, image, missing in zip(("01", "13", "25"), filled(scene(), 5), MISSING, strict=True):
        name = f"s1_rtc_0101B0_N13E025_2020_01_{day}"
        write_raster(folder / f"{name}_VV.tif", image, nodata=np.nan)
        write_raster(folder / f"{name}_MASK.tif", 1 + missing.astype("u1"))
        write_raster(folder / f"{name}_ANGLE.tif", WRONG[0])


def earth_engine(folder):
    def describe(raster):
        raster.descriptions = ("angle", "VV")
        raster.units = ("deg", "dB")

    write_series(folder, np.stack([WRONG, 10 * np.log10(scene())], 1), edit=describe)


def write_envi(path, values):
    path.parent.mkdir(parents=True, exist_ok=True)
    values.astype(">f4").tofile(path)
    path.with_suffix(".hdr").write_text(
        f"ENVI\nsamples = {values.shape[1]}\nlines = {values.shape[0]}\nbands = 1\n"
        "header offset = 0\nfile type = ENVI Standard\ndata type = 4\ninterleave = bsq\n"
        f"byte order = 1\nband names = {{ {path.stem} }}\n"
    )


SNAP_DATES = ("mst_01Jan2020", "slv1_13Jan2020", "slv2_25Jan2020")


def snap_envi(unit):
    def write(folder):
        for date, image in zip(SNAP_DATES, FROM_INTENSITY[unit](scene()), strict=True):
            name = f"Sigma0_VV_{date}" + "_db" * (unit == "db")
            write_envi(folder / f"stack_20200101.data/{name}.img", filled(image, 0))
        (folder / "stack_20200101.dim").write_text("<Dimap_Document/>")

    return write


def snap_geotiff(folder):
    write_raster(folder / "stack.tif", filled(scene(), 0))
    bands = "".join(f"<BAND_NAME>Sigma0_VV_{date}</BAND_NAME>" for date in SNAP_DATES)
    (folder / "stack.dim").write_text(f"<Dimap_Document>{bands}</Dimap_Document>")


def slc(form):
    def write(folder):
        phase = np.exp(1j * np.random.default_rng(1).uniform(0, 6, MISSING.shape))
        values = (np.sqrt(filled(scene(), 0)) * phase).astype("c8")
        folder.mkdir()
        for day, date, image in zip(("01", "13", "25"), SNAP_DATES, values, strict=True):
            if form == "npy":
                np.save(folder / f"202001{day}_vv.npy", image)
            elif form == "tiff":
                write_raster(folder / f"202001{day}_vv.tiff", image)
            else:
                write_envi(folder / f"s.data/i_VV_{date}.img", image.real)
                write_envi(folder / f"s.data/q_VV_{date}.img", image.imag)

    return write


def untidy(folder):
    stored = filled(scene(), np.inf)
    stored[stored < 0.01] *= -1
    for day, image in zip(("01", "13", "25"), stored, strict=True):
        path = folder / f"Año {day}" / f"POWER 2020-01-{day} VV.TIF"
        write_raster(path, image, driver="GTiff", crs=CRS, transform=TRANSFORM)
        path.with_suffix(".TIF.aux.xml").write_text("<PAMDataset/>")
        path.with_name(f"._{path.name}").write_text("resource fork")


FORMS = {
    "OPERA": opera,
    "HyP3 power": hyp3("p", "intensity"),
    "HyP3 dB": hyp3("d", "db"),
    "HyP3 amplitude": hyp3("a", "amplitude"),
    "Planetary Computer": planetary_computer,
    "S1Tiling": s1tiling,
    "pyroSAR -99": pyrosar("_db", -99),
    "pyroSAR 0": pyrosar("_db", 0),
    "pyroSAR with extras": pyrosar_with_extras,
    "TU Wien": tu_wien,
    "Digital Earth Africa": digital_earth_africa,
    "Earth Engine": earth_engine,
    "SNAP ENVI": snap_envi("intensity"),
    "SNAP ENVI dB": snap_envi("db"),
    "SNAP GeoTIFF": snap_geotiff,
    "SLC npy": slc("npy"),
    "SLC TIFF": slc("tiff"),
    "SLC i and q": slc("iq"),
    "untidy": untidy,
}


@pytest.mark.parametrize("form", FORMS)
def test_product_gives_the_clean_result(tmp_path, form):
    FORMS[form](folder := tmp_path / "in")
    ds = open_stack(folder)
    assert list(ds.data_vars) == ["vv"]
    assert_array_equal(ds.time.values.astype("M8[D]"), DATES)
    assert_same_stack(abs(ds.vv) ** 2 if form.startswith("SLC") else ds.vv)
    sarcd("threshold", folder, *FLAGS, "-o", tmp_path / "out.zarr")
    assert_same_map(open_result(tmp_path / "out.zarr"))


@pytest.mark.parametrize("form", ["OPERA", "HyP3 dB", "S1Tiling", "Digital Earth Africa"])
def test_every_file_of_a_folder_as_a_shell_lists_them(tmp_path, form):
    FORMS[form](tmp_path)
    (tmp_path / "README.md.txt").write_text("hello")
    assert_same_stack(open_stack(sorted(p for p in tmp_path.rglob("*") if p.is_file())).vv)


def test_db_that_the_name_does_not_tell_is_guessed_aloud(tmp_path):
    pyrosar("", -99)(tmp_path)
    with pytest.warns(SarcdWarning, match="read as db.*unit="):
        assert_same_stack(open_stack(tmp_path).vv)


@pytest.mark.parametrize("encoding", ["ISO-8859-1", "UTF-16"])
def test_dimap_header_gives_the_time_and_is_named_if_damaged(tmp_path, encoding):
    write_raster(tmp_path / "a.tif", speckle()[0])
    text = (
        f'<?xml version="1.0" encoding="{encoding}"?>\r\n<Dimap_Document name="é">'
        "<PRODUCT_SCENE_RASTER_START_TIME>03-FEB-2018 17:30:09.5</PRODUCT_SCENE_RASTER_START_TIME>"
        "<BAND_NAME>Sigma0_VH</BAND_NAME></Dimap_Document>"
    )
    (tmp_path / "a.dim").write_text(text, encoding)
    assert open_stack(tmp_path / "a.dim").vh.time == np.datetime64("2018-02-03T17:30:09")
    (tmp_path / "a.dim").write_text(text[:90], encoding)
    with pytest.raises(ReadError, match=r"a\.dim"):
        open_stack(tmp_path)


def test_complex_integers(tmp_path):
    values = np.array([[3 + 4j, 0], [-5j, 7]], "c8")
    profile = {"count": 1, "height": 2, "width": 2, "crs": CRS, "transform": TRANSFORM}
    with rasterio.open(tmp_path / "a.tif", "w", dtype="complex_int16", **profile) as raster:
        raster.write(values, 1)
    assert_array_equal(open_stack(tmp_path).backscatter[0], np.where(values == 0, np.nan, values))


def test_report_accounts_for_every_file(tmp_path):
    opera(tmp_path)
    _, report = survey(tmp_path, time="2020-01-10/..")
    reasons = dict(report.skipped)
    assert report.products == ["OPERA RTC-S1"]
    assert sorted([*report.files, *reasons]) == sorted(map(str, tmp_path.iterdir()))
    assert len(report.files) == 8
    kinds = {reason.split(" of ")[0] for reason in reasons.values()}
    assert kinds == {"side layer", "duplicate", "outside time"}


def test_newer_production_wins_though_its_extent_differs(tmp_path):
    write_series(tmp_path, WRONG, OPERA.format(0, 0, "20230101", "VV"), transform=below(1))
    write_series(tmp_path, scene(), OPERA.format(0, 0, "20250101", "VV"))
    assert_same_stack(open_stack(tmp_path).vv)


def test_series_of_level_1_images_is_refused(tmp_path):
    for day in (1, 13):
        points = [GroundControlPoint(r, c, c + day / 99, r) for r in (0, 6) for c in (0, 8)]
        path = tmp_path / f"S1A_IW_GRDH_1SDV_202001{day:02}T004042/measurement/iw-vv.tiff"
        write_raster(path, np.ones((6, 8), "u2"), gcps=points, crs="EPSG:4326")
    with pytest.raises(InputError, match=r"not co-registered.*SNAP, HyP3"):
        open_stack(tmp_path)


def test_neighbouring_utm_zone_is_resampled(tmp_path):
    (x,), (y,) = project(CRS, "EPSG:32632", [770_000], [4_000_000])
    ramp = 1 + np.arange(1600, dtype="f4").reshape(40, 40)
    other = Affine(10, 0, x, 0, -10, y)
    write_raster(tmp_path / "20200101.tif", ramp, transform=Affine(10, 0, 770_000, 0, -10, 4e6))
    write_raster(tmp_path / "20200113.tif", ramp, transform=other, crs="EPSG:32632")
    image = open_stack(tmp_path, "intensity").backscatter[1].compute()
    rows, columns = np.nonzero(image.notnull().values)
    there = project(CRS, "EPSG:32632", image.x.values[columns], image.y.values[rows])
    at = np.floor(~other * np.array(there)).astype(int)
    assert abs(len(rows) - ramp.size) < 40
    assert_array_equal(image.values[rows, columns], ramp[at[1], at[0]])


@pytest.mark.parametrize("second", ["20200101T050020", "20200113T050000"])
def test_two_continents_are_refused_with_the_limit(tmp_path, second):
    write_raster(tmp_path / "20200101T050000.tif", speckle()[0])
    write_raster(tmp_path / f"{second}.tif", speckle()[0], crs="EPSG:32617")
    with pytest.raises(InputError, match=r"different places.*limit is 200,000.*bbox="):
        open_stack(tmp_path, "intensity")


def test_many_files_open_without_reading_pixels(tmp_path, monkeypatch):
    content = write_raster(tmp_path / "20200101_vv.tif", speckle((32, 32))).read_bytes()
    for day in np.datetime64("2020-01-01") + np.arange(1, 1000).astype("m8[D]"):
        (tmp_path / f"{day}_vv.tif").write_bytes(content)
    monkeypatch.setattr(mosaic, "_stored", lambda *_: pytest.fail("pixels were read"))
    assert open_stack(tmp_path, "intensity").vv.shape == (1000, 32, 32)


@pytest.mark.parametrize("suffix", ["tif", "png", "npy", "img"])
@pytest.mark.parametrize("share", [0, 0.01, 0.7])
def test_truncated_file_is_named(tmp_path, suffix, share):
    write = {"npy": np.save, "img": write_envi}.get(suffix, write_raster)
    for day, image in zip((20200101, 20200113), 500 * speckle((2, 90, 90)), strict=True):
        write(
            path := tmp_path / f"{day}.{suffix}", image.astype("u1") if suffix == "png" else image
        )
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ReadError, match=f"20200113.{suffix}"):
        open_stack(tmp_path, "intensity").compute()


def test_empty_dates_are_dropped_if_cheap_to_tell_and_else_harmless(tmp_path):
    write_series(tmp_path, scene())
    nothing = np.full((32, 40), np.nan, "f4")
    tag = {"STATISTICS_VALID_PERCENT": "0"}
    write_raster(tmp_path / "20200102.tif", nothing, lambda r: r.update_tags(1, **tag))
    write_raster(tmp_path / "20200103.tif", np.zeros((300, 300), "f4"), compress="deflate")
    ds, report = survey(tmp_path, "intensity")
    assert_same_stack(ds.backscatter)
    assert [reason for _, reason in report.skipped] == ["empty", "empty"]
    write_raster(tmp_path / "20200104.tif", nothing)
    sarcd("threshold", tmp_path, "--unit", "intensity", *FLAGS, "-o", tmp_path / "out.zarr")
    assert_same_map(open_result(tmp_path / "out.zarr"))


def test_tu_wien_sample(data):
    ds = open_stack(data / "series/tuwien_vh").compute()
    assert ds.vh.notnull().any(("y", "x")).sum() == ds.sizes["time"] == 107
    assert abs(float((10 * np.log10(ds.vh)).mean()) + 16) < 1


def test_opera_bursts_become_one_mosaic(data):
    ds = open_stack(data / "series/opera_rtc", time="2021/2030")
    assert ds.sizes["time"] == 31
    for burst in (data / "series/opera_rtc").iterdir():
        one = open_stack(burst).vv[-1]
        assert_array_equal(ds.vv[-1].sel(y=one.y, x=one.x), one)


def test_amsterdam_is_a_complex_pair(data):
    ds = open_stack(data / "slc/iw_amsterdam").compute()
    assert (ds.vv.shape, ds.vv.dtype) == ((2, 84, 338), np.complex64)
    assert np.diff(ds.time)[0] == np.timedelta64(12, "D")
    assert np.corrcoef(abs(ds.vv.fillna(0).values).reshape(2, -1))[0, 1] > 0.5


def test_pyrosar_sample_mixes_places_and_passes(data):
    folder = data / "products/pyrosar_db"
    with pytest.raises(InputError, match=r"different places.*mix passes \(A, D\)"):
        open_stack(folder)
    with rasterio.open(min(folder.iterdir())) as raster:
        ds = open_stack(folder, bbox=raster.bounds)
        assert_allclose(ds.vv[0], 10 ** (raster.read(1, masked=True).filled(np.nan) / 10), 1e-5)
    assert list(ds.orbit.values) == ["A", "D"]


@pytest.mark.parametrize("name", ["", "slc.dim", "slc.tif", "slc.data"])
def test_zeros_of_the_snap_sample_are_no_data(data, name):
    folder = data / "products/snap_dimap_geotiff"
    ds = open_stack(folder / name)
    for variable, band in (("vv", "C11"), ("vh", "C22")):
        stored = np.fromfile(folder / f"slc.data/{band}.img", ">f4").reshape(ds.vv.shape)
        assert (stored == 0).any()
        assert_array_equal(ds[variable], np.where(stored == 0, np.nan, stored))


def test_earth_engine_sample(data):
    with pytest.warns(SarcdWarning, match="read as db"):
        ds = open_stack(data / "products/gee_db_sen1floods11", times=["2019-09-17"])
    assert ds.time == np.datetime64("2019-09-17")
    assert 0 < ds.vh.mean() < ds.vv.mean() < 1


@pytest.mark.parametrize("ending", ["", "-cog"])
def test_level_1_measurement_is_amplitude(tmp_path, ending):
    name = f"s1a-iw-grd-vv-20211116t003212-20211116t003237-040589-04d094-001{ending}.tiff"
    write_raster(tmp_path / name, np.array([[0, 300]], "u2"))
    assert_array_equal(open_stack(tmp_path).vv, [[[np.nan, 90_000]]])


def test_level_1_sample(data):
    folder = data / "products/grd_uint16_aws"
    ds = open_stack(folder)
    assert list(ds.time.values) == [np.datetime64("2018-07-16T00:40:42")]
    with rasterio.open(next(folder.rglob("iw-vv.tiff"))) as raster:
        numbers = raster.read(1).astype(float)
    assert_allclose(ds.vv[0], np.where(numbers == 0, np.nan, numbers**2), 1e-6)
