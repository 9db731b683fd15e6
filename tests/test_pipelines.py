"""Each script in pipelines/ runs on a local cluster and writes the right map."""

import json
import runpy
import sys
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import geopandas
import numpy as np
import pytest
import rasterio
from archives import EAST, WEST, stac_items, write_archive
from distributed import Client, LocalCluster
from rasterio.warp import transform_bounds
from rasters import write_raster
from stac_server import make_item, serve

import sarcd_xr
from sarcd_xr.errors import SarcdError

PIPELINES = Path(__file__).parents[1] / "pipelines"
DECOMPOSE = PIPELINES / "decompose_archive.py"
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=1, threads_per_worker=2, **LOOPBACK) as local:
        yield local


@pytest.fixture
def run(cluster, monkeypatch, capsys):
    """Run a script as its command would, by default on the cluster. Returns what it printed."""

    def run(name, *arguments, scheduler=cluster.scheduler_address):
        joining = ["--scheduler", scheduler] if scheduler else []
        monkeypatch.setattr(sys, "argv", [name, *joining, *map(str, arguments)])
        monkeypatch.syspath_prepend(PIPELINES)
        tasks = cluster.scheduler.n_tasks
        runpy.run_path(str(PIPELINES / name), run_name="__main__")
        assert not scheduler or cluster.scheduler.n_tasks > tasks
        return capsys.readouterr().out

    return run


def save(path, image):
    return write_raster(path, image.values, crs=image.rio.crs, transform=image.rio.transform())


def save_dates(folder, series):
    days = series.time.dt.strftime("%Y%m%d").values
    return [save(folder / f"{day}_VV.tif", image) for day, image in zip(days, series, strict=True)]


def change_band(path):
    with rasterio.open(path) as raster:
        return raster.read(raster.descriptions.index("change") + 1) == 1


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """A folder of dates, and their decomposition without a cluster."""
    series, truth = sarcd_xr.simulate.scatterer_series(shape=(48, 48), dates=12, changing=0.02)
    folder = tmp_path_factory.mktemp("archive")
    save_dates(folder, series.vv)
    expected = series.sarcd.decompose()
    assert sarcd_xr.evaluate(expected, truth)["kappa"] > 0.8
    return SimpleNamespace(folder=folder, expected=expected)


@pytest.fixture
def job(archive, tmp_path):
    """The arguments of decompose_archive.py."""
    return [archive.folder, tmp_path / "stack.zarr", tmp_path / "out.zarr", "--unit", "intensity"]


def assert_decomposed(archive, tmp_path):
    result = sarcd_xr.open_result(tmp_path / "out.zarr")
    for name in ("kind", "change_time"):
        np.testing.assert_array_equal(result[name], archive.expected[name])


def test_an_archive_is_decomposed_and_the_command_can_be_repeated(run, archive, job, tmp_path):
    appeared, gone = (int((archive.expected.kind == kind).sum()) for kind in (2, 3))
    for _ in range(2):
        printed = run("decompose_archive.py", *job, "--map", tmp_path / "out.tif")
        assert f"{appeared} scatterers appeared and {gone} disappeared" in printed
    assert_decomposed(archive, tmp_path)
    np.testing.assert_array_equal(change_band(tmp_path / "out.tif"), archive.expected.change)


def flood_items(folder, pair):
    """Two dry passes and the flood, and between them a much brighter pass of another orbit."""
    dry, wet = pair.vv
    passes = [("01", 137, dry), ("07", 44, dry * 30), ("13", 137, dry), ("25", 137, wet)]
    for day, track, image in passes:
        asset = {"href": save(folder / f"{day}.tif", image).name}
        properties = {"sat:orbit_state": "ascending", "sat:relative_orbit": track}
        assets = {"vv": asset | {"raster:bands": [{"unit": "intensity"}]}}
        yield make_item(day, f"2024-01-{day}T17:00:00Z", assets, properties)


@pytest.mark.filterwarnings("ignore:.*the same image")
@pytest.mark.parametrize("token", [None, "letmein"])
def test_a_flood_is_mapped_from_one_orbit_of_a_catalogue(run, tmp_path, monkeypatch, token):
    pytest.importorskip("odc.stac")
    pair, truth = sarcd_xr.simulate.flood_pair(shape=(128, 128))
    signer = SimpleNamespace(sign=lambda url: f"{url}?sig={token}")
    monkeypatch.setitem(sys.modules, "planetary_computer", signer)
    bbox = transform_bounds(pair.rio.crs, "EPSG:4326", *pair.rio.bounds())
    options = ["--collection", "rtc", "--bbox", *bbox, "--after", "2024-01-25"]
    options += ["--before", "2024-01-01", "2024-01-20", *["--planetary-computer"] * bool(token)]
    with serve(tmp_path, flood_items(tmp_path, pair)) as server:
        server.configure(token=token)
        run("flood_from_stac.py", server.url, tmp_path / "out", *options)

    flood = sarcd_xr.open_result(tmp_path / "out/flood.zarr").compute()
    assert sarcd_xr.evaluate(flood, truth)["kappa"] > 0.9
    np.testing.assert_allclose(flood.before, pair.vv[0], rtol=1e-5)
    np.testing.assert_array_equal(change_band(tmp_path / "out/flood.tif"), flood.change)
    regions = json.loads((tmp_path / "out/flood.geojson").read_text())["features"]
    area = sum(region["properties"]["area_m2"] for region in regions)
    assert area == pytest.approx(100 * int(flood.change.sum()), rel=0.02)


def test_a_region_is_mapped_from_a_catalogue_and_the_command_can_be_repeated(run, tmp_path):
    pytest.importorskip("odc.stac")
    options = ["--collection", "rtc", "--bbox", 2, 45, 10, 46, "--time", "2024/2025"]
    with serve(write_archive(tmp_path), stac_items(tmp_path)) as server:
        for _ in range(2):
            printed = run("region_from_stac.py", server.url, tmp_path / "out", *options)
            assert "3 of 3 sites are mapped" in printed
    assert geopandas.read_file(tmp_path / "out/changes.gpkg")["pixels"].tolist() == [600, 600]
    for scene in (WEST, EAST):
        assert change_band(tmp_path / f"out/map_{scene.crs[5:]}.vrt")[scene.clearing].all()


@pytest.mark.parametrize("trained", [False, True])
def test_optical_is_compared_with_radar(run, tmp_path, trained):
    pair, truth = sarcd_xr.simulate.optical_sar_pair(shape=(160, 160), size=16)
    images = [save(tmp_path / f"{name}.tif", pair[name]) for name in ("optical", "sar")]
    options = ["--unit", "intensity", "--map", tmp_path / "out.tif"]
    if trained:
        options += ["--unchanged", save(tmp_path / "mask.tif", (~truth.change).astype("uint8"))]
    run("optical_against_sar.py", *images, tmp_path / "out.zarr", *options)

    result = sarcd_xr.open_result(tmp_path / "out.zarr")
    assert sarcd_xr.evaluate(result, truth)["auc"] > 0.85
    np.testing.assert_array_equal(change_band(tmp_path / "out.tif"), result.change)


def test_new_acquisitions_update_the_map_and_their_rain_is_no_change(run, tmp_path):
    stack, _ = sarcd_xr.simulate.scatterer_series(shape=(48, 48), dates=24, changing=0)
    series, cleared = stack.vv, np.zeros((48, 48), bool)
    cleared[10:20, 10:20] = True
    series.values[20:] *= np.where(cleared, 0.1, 4).astype("float32")
    maps = tmp_path / "maps"
    arguments = [tmp_path / "incoming", tmp_path / "stack.zarr", maps, "--unit", "intensity"]

    save_dates(tmp_path / "incoming", series[:20])
    assert "Dates added: 20." in run("add_acquisition.py", *arguments)
    assert change_band(maps / "latest.tif").mean() < 0.01

    save_dates(tmp_path / "incoming", series[20:])
    with pytest.warns(sarcd_xr.errors.SarcdWarning, match=r"6\.[0-2] dB.*taken for weather"):
        assert "Dates added: 4." in run("add_acquisition.py", *arguments)
    assert "Dates added: 0." in run("add_acquisition.py", *arguments)
    change = change_band(maps / "latest.tif")
    assert change[cleared].mean() > 0.9
    assert change[~cleared].mean() < 0.01
    dates = sarcd_xr.open_result(maps / "alerts.zarr").change_time.values[cleared]
    assert (dates == series.time.values[20]).mean() > 0.9


@pytest.mark.parametrize("launcher", ["launch_slurm.py", "launch_gateway.py"])
def test_a_launcher_joins_a_running_cluster(run, launcher, archive, job, tmp_path):
    run(launcher, DECOMPOSE, *job)
    assert_decomposed(archive, tmp_path)


def test_a_launcher_starts_a_local_cluster(run, archive, job, tmp_path, monkeypatch):
    # Workers in this process, to spare an import of everything for each core.
    start = mock.Mock(wraps=partial(LocalCluster, processes=False, protocol="tcp://"))
    monkeypatch.setattr("distributed.deploy.LocalCluster", start)
    run("launch_gateway.py", "--local", DECOMPOSE, *job, scheduler=None)
    start.assert_called_once()
    assert_decomposed(archive, tmp_path)


@pytest.fixture
def gateway(cluster, monkeypatch):
    """A dask_gateway whose new cluster is the local one."""
    module = mock.Mock(spec=["Gateway"])
    module.Gateway.return_value = server = mock.Mock(spec=["new_cluster"])
    remote = mock.Mock(spec=["get_client", "scale", "shutdown"])
    remote.get_client.side_effect = lambda: Client(cluster.scheduler_address)

    @contextmanager
    def new_cluster(**options):
        try:
            yield remote
        finally:
            remote.shutdown()

    server.new_cluster.side_effect = new_cluster
    monkeypatch.setitem(sys.modules, "dask_gateway", module)
    return SimpleNamespace(connect=module.Gateway, server=server, cluster=remote)


def test_a_gateway_cluster_does_the_work(run, cluster, gateway, archive, job, tmp_path):
    options = ["--gateway", "http://127.0.0.1", "--workers", 3, "--options", '{"worker_cores": 2}']
    tasks = cluster.scheduler.n_tasks
    run("launch_gateway.py", *options, DECOMPOSE, *job, scheduler=None)

    assert_decomposed(archive, tmp_path)
    assert cluster.scheduler.n_tasks > tasks
    gateway.connect.assert_called_once_with(address="http://127.0.0.1")
    gateway.server.new_cluster.assert_called_once_with(worker_cores=2)
    gateway.cluster.scale.assert_called_once_with(3)
    gateway.cluster.shutdown.assert_called_once_with()


def test_a_gateway_cluster_is_shut_down_after_an_error(run, gateway, job, tmp_path):
    with pytest.raises(SarcdError, match="absent"):
        run("launch_gateway.py", DECOMPOSE, tmp_path / "absent", *job[1:], scheduler=None)
    gateway.cluster.shutdown.assert_called_once_with()


def test_no_cluster_is_started_for_a_missing_script(run, gateway, capsys):
    with pytest.raises(SystemExit):
        run("launch_gateway.py", "absent.py", scheduler=None)
    assert "there is no file absent.py" in capsys.readouterr().err
    gateway.connect.assert_not_called()
