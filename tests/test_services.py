"""The product against a real S3 server and a real SLURM."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
import services
import xarray as xr
from archives import WEST, assert_same_trees, update_sites, write_archive
from helpers import sarcd
from processes import wait_until
from rasters import write_raster

import sarcd_xr
from sarcd_xr.errors import StoreError
from sarcd_xr.io.store import lock as store_lock
from sarcd_xr.io.store.layout import Store

seaweedfs, slurm = services.seaweedfs, services.slurm

PIPELINES = Path(__file__).parents[1] / "pipelines"

# The command line, killed when two tiles are stored. The first call only marks the run.
KILLED = """
import os, signal, threading
from sarcd_xr.cli import main
from sarcd_xr.io.store.layout import Store

finish_tile, finished, lock = Store.finish_tile, [], threading.Lock()

def finish_then_die(*args):
    with lock:
        finished.append(finish_tile(*args))
        if len(finished) == 3:
            os.kill(os.getpid(), signal.SIGKILL)

Store.finish_tile = finish_then_die
main()
"""

# A pipeline that keeps a task on every worker, and lists their jobs, until the file `go` exists.
# It then runs the script that its arguments name.
HELD = """
import json, os, sys, time
from pathlib import Path
from common import run_script
from distributed import default_client

def hold(go):
    while not go.exists():
        time.sleep(0.1)

client, go = default_client(), Path("go").absolute()
client.wait_for_workers(4)
held = client.map(hold, [go] * 4, pure=False)
while not go.exists():
    jobs = client.run(os.getenv, "SLURM_JOB_ID", on_error="ignore")
    Path("listed").write_text(json.dumps(list(jobs.values())))
    Path("listed").replace("workers.json")
    time.sleep(0.25)
client.gather(held)
run_script(Path(sys.argv[1]), sys.argv[2:])
"""

SITE = {
    "cores": 2,
    "memory": "6GiB",
    "walltime": "00:50:00",
    "queue": "short",
    "death-timeout": 300,
    "scheduler-options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
    "worker-extra-args": ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"],
}


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    """A folder of twelve GeoTIFFs, in which a field darkens on the seventh date."""
    series = sarcd_xr.simulate.scatterer_series(shape=(96, 96), dates=12, changing=0.02)[0].vv
    series.values[6:, 20:44, 20:44] *= 0.05
    folder = tmp_path_factory.mktemp("scenes")
    for day, image in zip(series.time.dt.strftime("%Y%m%d").values, series.values, strict=True):
        write_raster(folder / f"{day}_VV.tif", image)
    return folder


def commands(source, folder):
    stack, result = f"{folder}/stack.zarr", f"{folder}/breaks.zarr"
    return (
        ["ingest", source, "--unit", "intensity", "-o", stack],
        ["breaks", stack, "--tile", "32", "-o", result],
        ["export", result, "-o", f"{folder}/breaks.tif"],
    )


@pytest.fixture(scope="module")
def local(seaweedfs, scenes, tmp_path_factory):
    """The folder of a local run on the scenes, which are also uploaded."""
    for path in scenes.iterdir():
        seaweedfs.put_file(path, f"sar/scenes/{path.name}")
    folder = tmp_path_factory.mktemp("local")
    for command in commands(scenes, folder):
        sarcd(*command)
    assert sarcd_xr.open_result(folder / "breaks.zarr").change[20:44, 20:44].mean() > 0.5
    return folder


def assert_as_local(files, folder, local):
    for name, read in {"stack": sarcd_xr.open_stack, "breaks": sarcd_xr.open_result}.items():
        xr.testing.assert_equal(read(f"{folder}/{name}.zarr"), read(local / f"{name}.zarr"))
    with (
        rasterio.MemoryFile(files.cat_file(f"{folder}/breaks.tif")) as file,
        file.open() as cog,
        rasterio.open(local / "breaks.tif") as expected,
    ):
        assert cog.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        for name in ("crs", "transform", "descriptions"):
            assert getattr(cog, name) == getattr(expected, name)
        np.testing.assert_array_equal(cog.read(), expected.read())


def test_geotiffs_on_s3_become_the_cog_of_the_local_run(seaweedfs, local):
    for command in commands("s3://sar/scenes/", "s3://sar/whole"):
        sarcd(*command)
    assert_as_local(seaweedfs, "s3://sar/whole", local)


def test_a_killed_run_on_s3_resumes(seaweedfs, local, monkeypatch):
    folder = "s3://sar/killed"
    ingest, breaks, export = commands("s3://sar/scenes/", folder)
    sarcd(*ingest)
    killed = subprocess.run([sys.executable, "-c", KILLED, *breaks], timeout=600, check=False)
    assert killed.returncode == -signal.SIGKILL
    with pytest.raises(StoreError, match="unfinished"):
        sarcd_xr.open_result(f"{folder}/breaks.zarr")
    # SeaweedFS lists an emptied folder for some seconds. The stack is the same once that is gone.
    wait_until(lambda: "sar/killed/stack.zarr/_run" not in seaweedfs.ls(f"{folder}/stack.zarr"))

    finish_tile, finished = Store.finish_tile, []
    monkeypatch.setattr(Store, "finish_tile", lambda *args: finished.append(finish_tile(*args)))
    monkeypatch.setattr(store_lock, "BEAT_SECONDS", 0.3)
    sarcd(*breaks)
    assert len(finished) == 9 - 2
    sarcd(*export)
    assert_as_local(seaweedfs, folder, local)


@pytest.fixture
def daemons(tmp_path):
    with services.Daemons(tmp_path) as started:
        yield started


@pytest.fixture
def launch(slurm, daemons, tmp_path):
    """Start launch_slurm.py for a user whose jobqueue.yaml holds these settings."""

    def launch(site, *arguments):
        file = tmp_path / ".config/dask/jobqueue.yaml"
        file.parent.mkdir(parents=True)
        file.write_text(json.dumps({"jobqueue": {"slurm": site}}))
        words = [sys.executable, PIPELINES / "launch_slurm.py", "--poll", 0.5, *arguments]
        home = {"HOME": str(tmp_path), "OMP_NUM_THREADS": "1"}
        return daemons.start("launcher", *words, env=slurm.environment | home)

    return launch


def request(slurm, job):
    """The name, partition, cores, memory and time limit of a job."""
    return slurm("squeue", "-h", "--states=all", f"--jobs={job}", "--format=%j %P %C %m %l").split()


def test_two_slurm_jobs_do_the_work_and_a_cancelled_one_is_replaced(
    slurm, launch, daemons, scenes, tmp_path
):
    def two_whole_jobs(without=None):
        file = tmp_path / "workers.json"
        jobs = json.loads(file.read_text()) if file.exists() else []
        return len(jobs) == 4 and without not in jobs and set(jobs)

    (tmp_path / "held.py").write_text(HELD)
    pipeline = [PIPELINES / "decompose_archive.py", scenes, "stack.zarr", "out.zarr"]
    options = ["--jobs", 2, "--memory", "8GiB"]
    launcher = launch(SITE, *options, "held.py", *pipeline, "--unit", "intensity")

    cancelled, kept = daemons.wait_until(two_whole_jobs)
    slurm("scancel", cancelled)
    [new] = daemons.wait_until(lambda: two_whole_jobs(without=cancelled)) - {kept}
    assert slurm.jobs("PENDING,RUNNING") == {kept, new}
    for job in (kept, new):
        assert request(slurm, job) == ["sarcd", "short", "2", "8G", "50:00"]
    (tmp_path / "go").touch()

    expected = sarcd_xr.open_stack(scenes, unit="intensity").sarcd.decompose().compute()
    assert launcher.wait(600) == 0, daemons.printed()
    assert f"Job {cancelled} has ended." in (tmp_path / "launcher.log").read_text()
    assert not slurm.jobs("PENDING,RUNNING")
    result = sarcd_xr.open_result(tmp_path / "out.zarr")
    assert expected.change.any()
    for name in ("kind", "change_time"):
        np.testing.assert_array_equal(result[name], expected[name])


def test_jobs_that_cannot_start_a_worker_are_not_submitted_again(slurm, launch, daemons):
    earlier = slurm.jobs("all")
    site = {"scheduler-options": SITE["scheduler-options"], "python": "/bin/false"}
    launcher = launch(site, "--jobs", 1, PIPELINES / "decompose_archive.py")
    assert launcher.wait(300) == 1
    [job] = slurm.jobs("all") - earlier
    assert f"before a worker started. See the logs of jobs {job}." in daemons.printed()
    # This site gives none of these.
    assert request(slurm, job) == ["sarcd", "main", "8", "30G", "4:00:00"]


def test_a_job_that_slurm_refuses_ends_the_launcher(launch, daemons, tmp_path):
    launcher = launch(SITE, "--queue", "absent", PIPELINES / "decompose_archive.py")
    assert launcher.wait(300) == 1
    assert "invalid partition specified: absent" in (tmp_path / "launcher.log").read_text()


def test_sites_in_a_bucket_are_mapped_on_workers_and_exported_there(seaweedfs, tmp_path):
    archive = write_archive(tmp_path / "archive")
    seaweedfs.put(str(archive), "sar/archive", recursive=True)
    sarcd("breaks", archive, "--sites", "grid", "-o", tmp_path / "run")
    sarcd("breaks", "s3://sar/archive/", "--sites", "grid", "--workers", 1, "-o", "s3://sar/run/")
    assert_same_trees(*map(sarcd_xr.open_result, ("s3://sar/run/", tmp_path / "run")))
    assert "is whole" in sarcd("check", "s3://sar/run/")
    sarcd("export", "s3://sar/run/", "-o", "s3://sar/out/a.geojson", "--min-pixels", 100)
    assert len(json.loads(seaweedfs.cat_file("sar/out/a.geojson"))["features"]) == 2
    sarcd("export", "s3://sar/run/", "-o", "s3://sar/out/map.tif")
    seaweedfs.get("sar/out", str(tmp_path / "out"), recursive=True)
    with rasterio.open(tmp_path / "out/map_32631.vrt") as mosaic:
        assert mosaic.read(1)[WEST.clearing].all()


def test_states_in_a_bucket_are_updated_only_where_an_image_is_new(seaweedfs, tmp_path):
    def send():
        for path in (tmp_path / "in").rglob("*.tif"):
            if not seaweedfs.exists(name := f"sar/watched/{path.name}"):
                seaweedfs.put_file(str(path), name)

    update_sites(
        "s3://sar/watched/", "s3://sar/states/", tmp_path / "a.json", tmp_path / "in", send
    )
