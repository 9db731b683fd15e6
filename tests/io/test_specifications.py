"""Inputs are read as their specifications say, and what is not backscatter is not read."""

import errno
import json
import ntpath
import time
from email.utils import formatdate
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from affine import Affine
from rasters import DATES, TRANSFORM, cube, speckle, write_raster, write_series
from stac_server import make_item, serve

import sarcd_xr
from sarcd_xr.errors import InputError, SarcdWarning, StoreError
from sarcd_xr.geo.georef import placement
from sarcd_xr.io.read import archives
from sarcd_xr.io.remote import Remote, _retry_after
from sarcd_xr.io.store import inputs, lock
from sarcd_xr.io.store.integrity import Whole
from sarcd_xr.io.store.layout import Store
from sarcd_xr.tiling import retry

VALUES = speckle()


@pytest.mark.parametrize(
    ("pattern", "kind"),
    [
        ("20191220_{}.geo.cc.tif", "coherence"),
        ("coh_IW2_VV_{}.tif", "coherence"),
        ("S1AA_20191220T0101_{}T0101_VVP012_INT80_corr.tif", "coherence"),
        ("20191220_{}_unw_phase.tif", "phase"),
        ("{}_VV_lv_theta.tif", "angle"),
        ("{}_incidence_angle.tif", "angle"),
        ("{}_NESZ_VV.tif", "noise"),
        ("{}_C13_imag.tif", "covariance"),
    ],
)
def test_other_layers_are_refused_by_their_kind(tmp_path, pattern, kind):
    write_series(tmp_path, VALUES, pattern)
    with pytest.raises(InputError, match=f"name .* is [^/]*{kind}"):
        sarcd_xr.open_stack(tmp_path)


@pytest.mark.parametrize("pattern", ["phase_1_{}_VV.tif", "{}_VV_corr.tif", "{}_noise_free_VV.tif"])
def test_ordinary_names_are_not(tmp_path, pattern):
    write_series(tmp_path, VALUES, f"power_{pattern}")
    np.testing.assert_array_equal(sarcd_xr.open_stack(tmp_path).vv, VALUES)


def test_variables_that_are_no_backscatter():
    with pytest.raises(InputError, match="is interferometric coherence"):
        cube(VALUES, "coherence").sarcd.inspect()
    with pytest.warns(SarcdWarning, match="as you ask"):
        cube(VALUES, "coherence").sarcd.inspect(unit="intensity")
    names = ("C11", "C13_real", "C23_imag", "C33")
    matrix = xr.Dataset({name: cube(VALUES) for name in names})
    assert set(matrix.sarcd.inspect(unit="intensity").polarisation) == {"C11", "C33"}


def test_noise_layers_months_and_integers(tmp_path):
    for layer, values in (("hh-g-lin", VALUES), ("np-hh", VALUES / 50)):
        write_series(tmp_path / "nrb", values, f"s1a-iw-nrb-{{}}t054010-33xwg-{layer}.tif")
    np.testing.assert_array_equal(sarcd_xr.open_stack(tmp_path / "nrb").hh, VALUES)
    for month, image in enumerate(VALUES, 1):
        write_raster(tmp_path / f"by/2024/0{month}/01/VV.tif", (image * 2e4).astype("u2"))
    with pytest.warns(SarcdWarning, match="whole numbers.*amplitude"):
        assert list(sarcd_xr.open_stack(tmp_path / "by").time.dt.month) == [1, 2, 3]


def test_overlapping_bursts_give_their_inner_pixels(tmp_path):
    bursts = np.full((2, 90, 50), np.nan, "f4")
    bursts[0, :60], bursts[1, 40:] = 0.1, 0.2
    times = DATES[0] + np.array([3600, 3603, 9**6, 9**6 + 3], "m8[s]")
    for n, moment in enumerate(times):
        write_raster(tmp_path / f"power_{str(moment)[:19].replace(':', '')}_VV.tif", bursts[n % 2])
    slices = xr.DataArray(
        np.tile(bursts, (2, 1, 1)), {"time": times}, ("time", "y", "x"), "power_vv"
    )
    normalize = sarcd_xr.io.clean.normalize.normalize
    forms = [slices, slices.chunk(y=25), slices.chunk(y=25) * 1]
    expected = np.where(np.arange(90) < 50, *np.float32([0.1, 0.2]))
    for stack in (sarcd_xr.open_stack(tmp_path), *map(normalize, forms)):
        np.testing.assert_array_equal(stack.vv[1, :, 7], expected)
        np.testing.assert_array_equal(stack.vv[0, 48:53, 9], expected[48:53])


def test_tiles_across_the_antimeridian_and_of_two_exports(tmp_path):
    for n, west in enumerate((179.992, -180)):
        place = {"crs": "EPSG:4326", "transform": Affine(1e-3, 0, west, 0, -1e-3, -16)}
        write_series(tmp_path / "a", VALUES, f"power_{n}_{{}}_VV.tif", **place)
        for name, image in zip(("wet", "dry"), VALUES, strict=False):
            moved = TRANSFORM @ Affine.translation(8 * n, 0)
            write_raster(tmp_path / f"power_{name}-{0:010}-{8 * n:010}.tif", image, transform=moved)
    np.testing.assert_array_equal(sarcd_xr.open_stack(tmp_path / "a").vv, np.tile(VALUES, 2))
    stack = sarcd_xr.open_stack([tmp_path / "power_wet*", tmp_path / "power_dry*"])
    np.testing.assert_array_equal(stack.backscatter, np.tile(VALUES[:2], 2))


def test_the_fill_value_of_floats_is_no_data():
    values = VALUES.copy()
    values[0, 0, :2] = 9.97e36, np.finfo("f4").min
    assert cube(values).sarcd.inspect(unit="intensity").valid[0] == pytest.approx(46 / 48)


def test_geozarr_and_groups(tmp_path):
    place = {"proj:code": "EPSG:32631", "spatial:transform": list(TRANSFORM)[:6]}
    bare = cube(VALUES, units="intensity").drop_vars(["y", "x"]).to_dataset()
    bare.assign_attrs(place).to_zarr(tmp_path / "a.zarr", consolidated=False)
    stack = sarcd_xr.open_stack(tmp_path / "a.zarr").isel(x=slice(2, None))
    _, crs, transform = placement(stack, stack.vv)
    assert "UTM zone 31N" in crs and transform == TRANSFORM @ Affine.translation(2, 0)
    bare.to_zarr(tmp_path / "b.zarr", group="measurements", consolidated=False)
    with pytest.raises(InputError, match=r"only groups.*terrain"):
        sarcd_xr.open_stack(tmp_path / "b.zarr")


def gslc(folder):
    path = folder / "NISAR_L2_PR_GSLC_005_077_A_024_4005_DHDH_A_20251103T124615_001.h5"
    with h5py.File(path, "w") as file:
        grid = file.create_group("science/LSAR/GSLC/grids/frequencyA")
        grid["HH"], grid["projection"] = VALUES[0].astype("c8"), 32631
    return path


def test_credentials_stay_with_their_host(tmp_path, monkeypatch):
    (portal := tmp_path / "portal").mkdir()
    names = [write_raster(tmp_path / "power_VV.tif", VALUES[0]).name, gslc(tmp_path).name, "a.zarr"]
    sarcd_xr.ingest(cube(VALUES, units="intensity"), tmp_path / "a.zarr")
    with serve(tmp_path) as files, serve(portal) as front:
        front.configure(redirect=files.url)
        for headers in ({"Authorization": "Bearer SECRET"}, {"X-Api-Key": "SECRET"}):
            for name in names:
                options = {"headers": headers}
                sarcd_xr.open_stack(f"{front.url}/{name}", storage_options=options).load()
            _retry_after(Remote(f"{front.url}/{names[0]}", options))
        assert "SECRET" in (portal / "server.headers").read_text()
        assert "SECRET" not in (tmp_path / "server.headers").read_text()
        files.configure(token="abc")
        np.testing.assert_array_equal(sarcd_xr.open_stack(f"{files.url}/a.zarr?sig=abc").vv, VALUES)
        (tmp_path / "netrc").write_text("machine 127.0.0.1 login a password b\n")
        monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
        files.configure(token=None, login="Basic YTpi")
        assert sarcd_xr.open_stack(f"{files.url}/{names[1]}").load().orbit == "A077"


def test_a_collection_is_asked_for_the_period_and_tells_its_polarisation(tmp_path):
    asset = {"GEC": write_raster(tmp_path / "power.tif", VALUES[0])}
    told = {"sar:polarizations": ["HH"], "sat:relative_orbit": 35}
    page = {
        "type": "FeatureCollection",
        "features": [make_item("a", "2024-01-05T05:00:00Z", asset, told)],
    }
    (tmp_path / "items").write_text(json.dumps(page))
    with serve(tmp_path) as server:
        extent = {"spatial": {"bbox": [[0, 0, 1, 1]]}, "temporal": {"interval": [[None, None]]}}
        about = {"id": "c", "description": "", "license": "other", "extent": extent}
        about |= {"links": [{"rel": "items", "href": f"{server.url}/items"}], "type": "Collection"}
        page["features"][0]["assets"]["GEC"]["href"] = f"{server.url}/power.tif"
        (tmp_path / "items").write_text(json.dumps(page))
        (tmp_path / "c").write_text(json.dumps(about | {"stac_version": "1.0.0"}))
        stack = sarcd_xr.open_stac(f"{server.url}/c", time="2024-01")
        assert any("datetime=2024-01-01" in line for line in server.requests())
    assert list(stack) == ["hh"] and stack.orbit == "035"


@pytest.mark.parametrize(
    "setting", ["endpoint_url = {}", "services = s\n[services s]\ns3 =\n  endpoint_url = {}"]
)
def test_what_gdal_is_told(tmp_path, monkeypatch, setting):
    (tmp_path / "config").write_text("[profile work]\n" + setting.format("http://127.0.0.1:1"))
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    file = Remote("s3a://bucket/a.tif", {"profile": "work"})
    assert file.gdal_options()["AWS_S3_ENDPOINT"] == "127.0.0.1:1" and file.gdal_url[:3] == "s3:"
    told = Remote("gs://bucket/a.tif", {"token": "anon"}).gdal_options()
    assert told["GS_NO_SIGN_REQUEST"] == "YES" and "AWS_SESSION_TOKEN" not in told


def test_retry_after_as_a_date():
    backoff = retry.Backoff("a", lambda: formatdate(time.time() + 20, usegmt=True))
    assert 10 < backoff.pause_after(OSError("503")) <= 20


def test_a_lease_without_conditional_writes(monkeypatch):
    store = Store("memory://unconditional/a.zarr")
    plain = store.fs.pipe_file

    def pipe_file(path, value, mode="overwrite"):
        if mode == "create":
            raise OSError(errno.ENOSYS, "not implemented")
        plain(path, value)

    monkeypatch.setattr(store.fs, "pipe_file", pipe_file, raising=False)
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.05)
    with (
        lock.exclusive(store),
        pytest.raises(StoreError, match="Another run"),
        lock.exclusive(store),
    ):
        pass


def test_a_lost_chunk_is_told_to_a_pipeline_that_reads_synchronously():
    store = Whole(zarr.storage.MemoryStore(), "a")
    store.inner = SimpleNamespace(get_sync=lambda key, **_: None)
    with pytest.raises(StoreError, match="not whole"):
        store.get_sync("change/c/0/0")


def test_the_paths_of_windows_and_macos(tmp_path, monkeypatch):
    (tmp_path / "a.zip").touch()
    assert archives.split(f"{tmp_path}/a.zip\\b\\c.tif") == (f"{tmp_path}/a.zip", "b/c.tif")
    (tmp_path / "café").mkdir()
    (tmp_path / "Café").mkdir()
    (tmp_path / "CAFE\u0301").symlink_to(tmp_path / "café")  # as macOS takes that name
    assert inputs._lies_in(f"{tmp_path}/café/a.tif", f"{tmp_path}/CAFE\u0301")
    assert not inputs._lies_in(f"{tmp_path}/café/a.tif", f"{tmp_path}/Café")
    monkeypatch.setattr(inputs, "os", SimpleNamespace(path=ntpath))
    assert inputs._lies_in("C:\\Data\\in.zarr\\vv", "c:/data/IN.zarr")
    assert not inputs._lies_in("C:\\Data\\in.zarr2", "c:/data/in.zarr")


def test_networks_take_turns_on_mps(monkeypatch):
    pytest.importorskip("torch")
    from concurrent.futures import ThreadPoolExecutor

    from sarcd_xr.nets import inference

    monkeypatch.setattr(inference, "_load", lambda *_: None)
    with inference._running(None, "mps:0"), ThreadPoolExecutor(1) as pool:
        assert not pool.submit(inference._mps.acquire, False).result()
