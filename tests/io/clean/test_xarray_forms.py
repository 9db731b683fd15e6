"""Objects as other libraries make them, given straight to the accessors or saved and opened."""

import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from forms import FLAGS, OPTIONS, assert_same_map, assert_same_stack, filled, scene
from helpers import sarcd
from numpy.testing import assert_array_equal
from rasters import CRS, DATES, TRANSFORM, cube

from sarcd_xr import open_result
from sarcd_xr.errors import InputError, SarcdWarning
from sarcd_xr.io.clean.normalize import normalize


def odc_stac():
    slices = []
    for seconds, rows in ((0, slice(0, 12)), (25, slice(12, None))):
        values = np.full_like(scene(), -32768)
        values[:, rows] = filled(scene(), -32768)[:, rows]
        part = cube(values, nodata=-32768)
        slices.append(part.assign_coords(time=DATES + np.timedelta64(seconds, "s")))
    vv = xr.concat(slices, "time").sortby("time")
    return xr.Dataset({"vh": vv.roll(x=5), "vv": vv}).rio.write_crs(CRS)


def odc_stac_in_degrees():
    ds = odc_stac().drop_vars("spatial_ref").rename(y="latitude", x="longitude")
    degrees = {"latitude": 36 - np.arange(32) / 1e4, "longitude": 3 + np.arange(40) / 1e4}
    return ds.assign_coords(degrees).rio.write_crs(4326)


def stackstac():
    values = np.stack([scene()[:, ::-1], scene()], 1).astype(float)
    coords = {
        "time": DATES,
        "band": ["vh", "vv"],
        "y": 4_000_000 - 10.0 * np.arange(32),
        "x": 500_000 + 10.0 * np.arange(40),
        "id": ("time", np.array(["a", "b", None], object)),
        "sar:polarizations": np.array({"VV", "VH"}, object),
        "sat:orbit_state": "ascending",
        "epsg": 32631,
    }
    attrs = {"crs": "epsg:32631", "transform": TRANSFORM, "resolution": 10, "spec": object()}
    return xr.DataArray(values, coords, ("time", "band", "y", "x"), "stackstac-1f3a", attrs)


def xee(y="y", x="x"):
    db = cube(10 * np.log10(scene()))
    ds = xr.Dataset({"VV": db, "VH": db.roll(x=5), "angle": db * 0 + 39}, attrs={"crs": CRS})
    return ds if x == "x" else ds.rename(y=y, x=x).transpose("time", x, y)


def openeo():
    vv = cube(scene(), grid_mapping="crs", units="").rename(time="t")
    crs = xr.DataArray(np.array(b"", "S1"), attrs={"crs_wkt": odc_stac().rio.crs.to_wkt()})
    return xr.Dataset({"crs": crs, "VV": vv, "VH": vv.roll(x=5)})


def snap(*bands):
    dates = ("mst_01Jan2020", "slv1_13Jan2020", "slv2_25Jan2020")
    images = {
        name.format(date): (("y", "x"), filled(image, 0).astype(">f4"))
        for name, values in bands
        for date, image in zip(dates, values, strict=True)
    }
    return xr.Dataset(dict(reversed(images.items())))


def zoned():
    local = pd.DatetimeIndex(DATES, tz="UTC").tz_convert("America/Lima")
    return cube(scene()).assign_coords(time=local)


AMPLITUDE = np.sqrt(scene())
FORMS = {
    "odc-stac": odc_stac,
    "odc-stac in degrees": odc_stac_in_degrees,
    "stackstac": stackstac,
    "xee": xee,
    "xee lon lat": lambda: xee("lat", "lon"),
    "xee X Y": lambda: xee("Y", "X"),
    "openEO": openeo,
    "SNAP": lambda: snap(("Sigma0_VV_{}", scene())),
    "SNAP dB": lambda: snap(("Sigma0_VV_{}_db", 10 * np.log10(scene()))),
    "SNAP i and q": lambda: snap(("i_VV_{}", 0.6 * AMPLITUDE), ("q_VV_{}", -0.8 * AMPLITUDE)),
    "unsorted": lambda: cube(scene())[[2, 0, 1]],
    "time zone": zoned,
    "infinite": lambda: cube(filled(scene(), -np.inf)),
    "negative noise": lambda: cube(np.where(scene() < 0.01, -scene(), scene())),
}
guesses_unit = pytest.mark.filterwarnings("ignore:The unit is not known")


@guesses_unit
@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_accessor_gives_the_clean_result(form, lazy):
    obj = FORMS[form]()
    obj = obj.chunk({d: 1 if d in ("t", "time") else 20 for d in obj.dims}) if lazy else obj
    ds = normalize(obj)
    assert_array_equal(ds.time, DATES)
    assert_same_stack(abs(ds.vv) ** 2 if ds.vv.dtype.kind == "c" else ds.vv)
    assert_same_map(obj.sarcd.threshold(**OPTIONS))


@guesses_unit
@pytest.mark.parametrize("form", ["odc-stac", "xee X Y", "openEO", "SNAP dB"])
def test_saved_object_on_the_command_line(tmp_path, form):
    FORMS[form]().to_netcdf(tmp_path / "in.nc")
    sarcd("threshold", tmp_path / "in.nc", *FLAGS, "-o", tmp_path / "out.zarr")
    assert_same_map(open_result(tmp_path / "out.zarr"))


@guesses_unit
@pytest.mark.parametrize("form", ["odc-stac", "stackstac", "xee X Y", "openEO"])
def test_result_is_placed(form):
    result = FORMS[form]().sarcd.threshold(**OPTIONS)
    assert (result.rio.crs, result.rio.transform()) == (CRS, TRANSFORM)


def test_unknown_unit_is_guessed_with_one_warning():
    with pytest.warns(SarcdWarning, match="read as db.*unit=") as caught:
        xee().sarcd.threshold(**OPTIONS)
    assert len(caught) == 1


def test_ascending_y_keeps_its_coordinates():
    result = cube(scene(), units="intensity").sortby("y").sarcd.threshold(**OPTIONS)
    assert_same_map(result.sortby("y", ascending=False))


@pytest.mark.parametrize(("valid", "invalid", "fill"), [(0, 2, 255), (1, 2, 0)])
def test_mask_variable_of_opera_and_digital_earth_africa(valid, invalid, fill):
    mask = cube(np.where(np.isnan(scene()), invalid, valid).astype("u1"), nodata=fill)
    ds = xr.Dataset({"vv": cube(filled(scene(), 5), units="intensity"), "mask": mask})
    assert_same_map(ds.sarcd.threshold(**OPTIONS))


def test_tenths_of_a_db_are_refused_with_the_fix():
    loaded = cube(filled(np.round(100 * np.log10(scene())), -9999).astype("i2"), nodata=-9999)
    for form in (loaded, loaded.where(loaded != -9999)):
        with pytest.raises(InputError, match="too low for dB"):
            normalize(form)
    assert_same_stack(normalize(loaded.where(loaded != -9999) / 10, unit="db").vv)
