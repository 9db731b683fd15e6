"""Servers that fail, stall or sign their URLs, and the settings that reach them."""

import asyncio
import gc
import io
import json
import pickle
import shutil

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
import zarr
from affine import Affine
from helpers import speckle
from stac_server import make_item, serve

import sarcd_xr
from sarcd_xr.errors import ReadError, SarcdError, SarcdWarning, StalledError, TileError
from sarcd_xr.io.remote import Hdf5File, Remote, forget
from sarcd_xr.tiling import retry

DAYS = ("2024-01-01", "2024-01-13", "2024-01-25")
NAMES = [f"power_{day}_VV.tif" for day in DAYS]
VALUES = 0.1 * speckle((3, 300, 300), 8)


def tif(path, values):
    place = {"crs": "EPSG:32633", "transform": Affine(30, 0, 5e5, 0, -30, 5e6), "tiled": True}
    with rasterio.open(path, "w", "GTiff", *values.shape, 1, dtype=values.dtype, **place) as out:
        out.write(values, 1)
    return str(path)


@pytest.fixture
def web(tmp_path, monkeypatch):
    monkeypatch.setattr(retry, "PAUSES", (0.01,) * 4)
    for name, values in zip(NAMES, VALUES, strict=True):
        tif(tmp_path / name, values)
    with serve(tmp_path) as server:
        server.urls = [f"{server.url}/{name}" for name in NAMES]
        pairs = zip(DAYS, server.urls, strict=True)
        server.configure(
            items=[make_item(day, f"{day}T05:00:00Z", {"vv": url}) for day, url in pairs]
        )
        yield server


OPENERS = {
    "files": lambda web: sarcd_xr.open_stack(web.urls),
    "stac": lambda web: sarcd_xr.open_stac(web.url),
}
each_reader = pytest.mark.parametrize("opener", OPENERS.values(), ids=OPENERS)


@each_reader
@pytest.mark.parametrize("status", [429, 500, 503])
def test_one_failure_of_a_search_a_header_or_a_window_is_retried(web, opener, status):
    web.configure(once={"/search": status, NAMES[1]: status})
    stack = opener(web)
    web.configure(once={NAMES[2]: status})
    np.testing.assert_array_equal(stack.vv, VALUES)
    assert all(line.split("?")[0].endswith(("/", "/search", ".tif")) for line in web.requests())


@each_reader
@pytest.mark.parametrize("status", [403, 404, 503])
def test_a_failure_is_not_remembered(web, opener, status):
    web.configure(fail={NAMES[1]: status})
    with pytest.raises(ReadError, match=NAMES[1]):
        opener(web)
    web.configure(fail={})
    np.testing.assert_array_equal(opener(web).vv, VALUES)


def test_retry_after_is_obeyed(web, monkeypatch):
    pauses = []
    monkeypatch.setattr(retry.time, "sleep", pauses.append)
    web.configure(fail={NAMES[0]: 429})
    with pytest.raises(ReadError):
        sarcd_xr.open_stack(web.urls[:1])
    assert pauses == [1.0] * 4


@each_reader
def test_a_stalled_server_is_given_up(web, opener, monkeypatch):
    monkeypatch.setattr(retry, "TIMEOUT", 1)
    monkeypatch.setattr(retry, "STALL_TIMEOUT", 1.5)
    web.configure(fail={NAMES[0]: "stall"})
    with pytest.raises(StalledError, match=r"stopped answering.*repeat the call"):
        opener(web)


@pytest.fixture(params=["raster", "image", "zarr", "own zarr", "netcdf"])
def remote_array(request, web, tmp_path):
    """Lazy values on the server, and the end of the one address that their first tile needs."""
    cube = xr.Dataset({"vv": (("time", "y", "x"), VALUES, {"units": "intensity"})})
    if request.param == "raster":
        return sarcd_xr.open_stack(web.urls, "intensity").vv, NAMES[0]
    if request.param == "image":
        return sarcd_xr.open_image(web.urls[0]), NAMES[0]
    if request.param == "netcdf":
        cube.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
        uncached = {"block_size": 4096}
        return sarcd_xr.open_stack(
            f"{web.url}/a.nc", "intensity", storage_options=uncached
        ).vv, "a.nc"
    if request.param == "zarr":
        cube.chunk().to_zarr(tmp_path / "a.zarr", zarr_format=2)
        return sarcd_xr.open_stack(f"{web.url}/a.zarr").vv, "vv/0.0.0"
    sarcd_xr.ingest(cube, tmp_path / "a.zarr")
    return sarcd_xr.open_stack(f"{web.url}/a.zarr").vv, "vv/c/0/0/0"


def test_our_reads_are_retried_inside_any_graph(web, remote_array):
    array, end = remote_array
    forget(f"/vsicurl/{web.url}")
    web.configure(once={end: 503})
    np.testing.assert_allclose((array + 0).compute(), VALUES[: len(array)], rtol=1e-5)


@pytest.mark.parametrize(("status", "most"), [(503, 10), (403, 2)])
def test_a_tile_that_keeps_failing_costs_few_requests(web, remote_array, tmp_path, status, most):
    array, end = remote_array
    forget(f"/vsicurl/{web.url}")
    web.configure(fail={end: status})
    earlier = len(web.requests())
    with pytest.raises(TileError, match="rows 0:"):
        array.rename("values").sarcd.write(tmp_path / "out.zarr")
    assert 0 < sum(line.endswith(end) for line in web.requests()[earlier:]) <= most


def test_a_zarr_server_may_be_flaky_ask_for_a_pause_or_stall(web, tmp_path, monkeypatch):
    sarcd_xr.ingest(web.urls, tmp_path / "a.zarr")
    web.configure(flaky=0.1)
    stack = sarcd_xr.open_stack(f"{web.url}/a.zarr")
    stack.sarcd.write(tmp_path / "b.zarr")
    np.testing.assert_array_equal(sarcd_xr.open_result(tmp_path / "b.zarr").vv, VALUES)

    pauses, sleep = [], asyncio.sleep
    web.configure(flaky=0, once={"vv/c/0/0/0": 429})
    monkeypatch.setattr(asyncio, "sleep", lambda seconds: pauses.append(seconds) or sleep(0))
    stack.compute()
    assert 1.0 in pauses

    monkeypatch.setattr(retry, "TIMEOUT", 1)
    monkeypatch.setattr(retry, "STALL_TIMEOUT", 1.5)
    stack = sarcd_xr.open_stack(f"{web.url}/a.zarr")
    web.configure(fail={"vv/c/0/0/0": "stall"})
    with pytest.raises(StalledError, match="stopped answering"):
        stack.sarcd.write(tmp_path / "c.zarr")


@pytest.mark.parametrize("status", [503, "slow down"])
def test_the_retries_of_s3_libraries_do_not_multiply_ours(web, status):
    access = {"anon": True, "endpoint_url": web.url}
    web.configure(fail={"zarr.json": status})
    for opener in (sarcd_xr.open_stack, sarcd_xr.open_result):
        earlier = len(web.requests())
        with pytest.raises(SarcdError):
            opener("s3://bucket/a.zarr", storage_options=access)
        assert sum(line.endswith("zarr.json") for line in web.requests()[earlier:]) == 5


def test_an_expired_signature_is_renewed_and_is_the_same_run(web, tmp_path):
    token = ["first"]
    web.configure(token="first")
    stack = sarcd_xr.open_stac(web.url, sign=lambda url: f"{url}?sig={token[0]}")
    signed = sarcd_xr.open_stack([f"{url}?sig=first" for url in web.urls])
    web.configure(token="second")
    token[0] = "second"
    np.testing.assert_array_equal(stack.vv, VALUES)
    again = sarcd_xr.open_stack([f"{url}?sig=second" for url in web.urls])
    assert again.vv.data.name == signed.vv.data.name
    again.sarcd.threshold().sarcd.write(tmp_path / "a.zarr")
    assert not any(b"second" in f.read_bytes() for f in (tmp_path / "a.zarr").rglob("*.json"))


def test_a_mask_that_fails_is_not_taken_for_none(web, tmp_path):
    stem = "OPERA_L2_RTC-S1_T115-245714-IW1_20240101T050000Z_20240301T010229Z_S1A_30_v1.0"
    name = (stem + "_{}.tif").format
    tif(tmp_path / name("VV"), VALUES[0])
    tif(tmp_path / name("mask"), np.full((300, 300), 2, "uint8"))
    image, mask = (f"{web.url}/{name(layer)}" for layer in ("VV", "mask"))
    web.configure(fail={"mask.tif": 503})
    with pytest.raises(ReadError, match="mask"):
        sarcd_xr.open_stack([image])
    web.configure(fail={"mask.tif": 403})
    with pytest.warns(SarcdWarning, match="refuses the mask"):
        sarcd_xr.open_stack([image])
    web.configure(fail={})
    assert sarcd_xr.open_stack([f"{image}?sig=a", f"{mask}?sig=b"]).vv.isnull().all()
    assert not any("mask.tif?sig=a" in line for line in web.requests())


def test_the_endpoint_and_the_credentials_travel_with_a_path(monkeypatch):
    told = {
        "AWS_ENDPOINT_URL": "http://127.0.0.1:9",
        "AWS_ACCESS_KEY_ID": "id",
        "AWS_SECRET_ACCESS_KEY": "secret",
    }
    with monkeypatch.context() as patch:
        for name, value in told.items():
            patch.setenv(name, value)
        sent = pickle.dumps(Remote("s3://bucket/a.tif"))
        assert "key" not in Remote("s3://bucket/a.tif", {"anon": True}).options
    path = pickle.loads(sent)
    expected = {
        "AWS_S3_ENDPOINT": "127.0.0.1:9",
        "AWS_HTTPS": "NO",
        "AWS_SECRET_ACCESS_KEY": "secret",
    }
    assert expected.items() <= path.gdal_options().items()
    assert path.fsspec_options()["endpoint_url"] == told["AWS_ENDPOINT_URL"]
    assert "secret" not in f"{path!r} {path.identity}"


def test_items_that_span_a_period_or_describe_their_assets(tmp_path):
    file, items = tif(tmp_path / "a.tif", np.full((16, 16), -1000, "int16")), []
    for year in (2019, 2020):
        span = {
            "start_datetime": f"{year}-01-01T00:00:00Z",
            "end_datetime": f"{year}-12-31T00:00:00Z",
        }
        items.append(
            make_item(str(year), None, {"vv": file}, span | {"unit": "dB", "raster:scale": 0.01})
        )
    stack = sarcd_xr.open_stac(items, time="2019-06/2020-06")
    np.testing.assert_allclose(stack.vv, np.full((2, 16, 16), 0.1), rtol=1e-5)


@pytest.mark.parametrize(("flags", "fact"), [("spuned", "radiometry"), ("gpufed", "filtering")])
def test_products_that_were_processed_otherwise_are_told(tmp_path, flags, fact):
    for day, code in ((20240101, "gpuned"), (20240113, flags)):
        tif(tmp_path / f"S1A_IW_{day}T161201_DVP_RTC30_G_{code}_FD6A_VV.tif", VALUES[0])
    with pytest.warns(SarcdWarning, match=fact):
        sarcd_xr.open_stack(tmp_path)


def test_nisar_and_alos_names(tmp_path):
    name = "NISAR_L2_PR_GCOV_015_147_A_175_2005_DHDH_A_20240101T104408_X05013_{}.tif".format
    files = [
        tif(tmp_path / name(term), v) for term, v in zip(("HHHH", "HVHV"), VALUES, strict=False)
    ]
    np.testing.assert_array_equal(sarcd_xr.open_stack(files).hv[0], VALUES[1])
    alos = tif(tmp_path / "N00E010_20_sl_HH_F02DAR.tif", np.full((16, 16), 3000, "uint16"))
    np.testing.assert_allclose(sarcd_xr.open_stack([alos]).hh, 9e6 / 10**8.3, rtol=1e-5)
    month = tif(tmp_path / "N00E010_2401_sl_HH_F02DAR.tif", np.full((16, 16), 3000, "uint16"))
    stack = sarcd_xr.open_stack([month], times=["2024-01-01"])
    np.testing.assert_allclose(stack.hh, 9e6 / 10**8.3, rtol=1e-5)


def test_snaps_zarr_keeps_its_place(tmp_path):
    wkt = pyproj.CRS("EPSG:32633").to_wkt("WKT1_GDAL")
    for day, shift in ((20240101, 0), (20240113, 10)):
        folder = tmp_path / f"in/S1A_{day}T050000_TC.znap"
        group = zarr.create_group(folder, zarr_format=2)
        group.create_array("Sigma0_VV", data=VALUES[0, :64, shift : shift + 64])
        coding = {"CrsGeoCoding": {"WKT": wkt, "i2m": [30, 0, 0, -30, 5e5 + 30 * shift, 5e6]}}
        (folder / ".zattrs").write_text(json.dumps({"geocoding": coding}))
    stack = sarcd_xr.open_stack(tmp_path / "in")
    assert stack.sizes["x"] == 74 and stack.x[0] == 500_015
    xr.testing.assert_equal(*(image.drop_vars("time")[:, 10:64] for image in stack.vv))
    shutil.make_archive(str(tmp_path / "zipped" / folder.name), "zip", folder)
    zipped = sarcd_xr.open_stack(tmp_path / "zipped")
    np.testing.assert_array_equal(zipped.vv[0], stack.vv[1].sel(x=zipped.x))


def test_no_garbage_is_collected_while_h5py_waits_for_a_read():
    """Another thread that collected an h5py object would wait for h5py's lock for ever."""

    class File(io.BytesIO):
        def readinto(self, buffer):
            assert not gc.isenabled()
            return super().readinto(buffer)

    assert Hdf5File(File(b"abc")).read(2) == b"ab"
    assert gc.isenabled()
