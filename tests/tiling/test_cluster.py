"""A run says what is wrong with its cluster, and Ctrl-C ends it."""

import logging
import os
import shutil
import signal
import subprocess
import threading
from pathlib import Path

import psutil
import pytest
import xarray as xr
from dask import delayed
from distributed import Client
from processes import ENVIRONMENT, dask_cluster, running, wait_until, worker

import sarcd_xr
from sarcd_xr.errors import ClusterError, StoreError
from sarcd_xr.io.store.layout import Store
from sarcd_xr.tiling.run import graphs, watch


def lazy():
    return sarcd_xr.simulate.flood_pair(shape=(64, 64))[0].chunk()


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with dask_cluster(tmp_path_factory.mktemp("cluster"), 0) as found:
        yield found


@pytest.mark.parametrize("version", [None, "0.0.1"])
def test_a_run_waits_for_a_worker_and_checks_the_one_that_joins(
    address, version, tmp_path, monkeypatch, caplog
):
    (tmp_path / "sarcd_xr.py").write_text(
        f"__version__ = {version!r}" if version else "raise ImportError('gone')"
    )
    monkeypatch.setattr(watch, "TROUBLE_SECONDS", 0.5)
    result, ended = lazy().sarcd.threshold(), threading.Event()

    def join_late():
        wait_until(lambda: "has no worker" in caplog.text)
        with worker(address, tmp_path, cwd=tmp_path):
            ended.wait(120)

    with Client(address) as client, caplog.at_level(logging.WARNING, "sarcd_xr"):
        wait_until(lambda: not client.nthreads())
        (thread := threading.Thread(target=join_late)).start()
        try:
            with pytest.raises(
                ClusterError, match=f"worker .*{version or 'cannot import'}.*Install"
            ):
                result.sarcd.write(tmp_path / "a.zarr")
        finally:
            ended.set()
            thread.join()
    assert "the same call does the rest" in caplog.text


def test_a_wait_for_results_that_died_with_their_worker_is_told(
    address, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(watch, "TROUBLE_SECONDS", 0.5)
    result, gather = lazy().sarcd.threshold(), Client.gather

    def stalled(self, futures, *args, **options):
        if isinstance(futures, dict):
            wait_until(lambda: "worker was lost" in caplog.text)
        return gather(self, futures, *args, **options)

    monkeypatch.setattr(Client, "gather", stalled)
    with Client(address), worker(address, tmp_path), caplog.at_level(logging.WARNING, "sarcd_xr"):
        result.sarcd.write(tmp_path / "a.zarr")
    assert "waits for another" in caplog.text


def test_workers_see_the_storage_and_may_write_inside_a_task(address, tmp_path):
    def scene(path):
        import sarcd_xr

        sarcd_xr.simulate.flood_pair(shape=(64, 64))[0].chunk().sarcd.threshold().sarcd.write(path)

    with worker(address), Client(address) as client:
        client.wait_for_workers(1)
        client.submit(scene, str(tmp_path / "a.zarr")).result(timeout=240)
        elsewhere = Store(tmp_path / "unshared")
        with pytest.raises(StoreError, match="do not share that storage"):
            graphs.compute(
                delayed(1, name="a").dask,
                ["a"],
                print,
                check=lambda: elsewhere.require_running("run"),
            )
    xr.testing.assert_equal(sarcd_xr.open_result(tmp_path / "a.zarr"), lazy().sarcd.threshold())


@pytest.fixture
def command(tmp_path):
    """A command whose tiles never end, on any process that it uses, and the sign that one began."""
    lazy().sarcd.write(tmp_path / "in.zarr")
    copy = shutil.copytree(Path(sarcd_xr.__file__).parent, tmp_path / "sarcd_xr")
    with (copy / "detectors/despeckle/filtering.py").open("a") as file:
        file.write(
            f"def _despeckle_tile(*_):\n    open({str(tmp_path / 'began')!r}, 'w').close()\n"
        )
        file.write("    __import__('time').sleep(600)\n")
    words = ["-m", "sarcd_xr.cli", "despeckle", "in.zarr", "--method", "boxcar", "-o", "a.zarr"]
    options = {"cwd": tmp_path, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    return lambda *more: running(*words, *more, **options, env=ENVIRONMENT), (
        tmp_path / "began"
    ).exists


@pytest.mark.parametrize("flags", [[], ["--workers", 1]])
def test_one_ctrl_c_ends_a_long_tile(command, flags):
    start, began = command
    with start(*flags) as process:
        wait_until(began)
        children = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)
        told = process.communicate(timeout=60)[1]
    assert process.returncode == 130 and "same command" in told and "Traceback" not in told
    wait_until(lambda: not any(c.is_running() and c.status() != "zombie" for c in children))


def test_a_lost_scheduler_is_one_plain_message(command, tmp_path):
    start, began = command
    with (
        dask_cluster(tmp_path, 1, path=tmp_path, cwd=tmp_path) as address,
        start("--scheduler", address) as process,
    ):
        wait_until(began)
        for child in psutil.Process().children():
            if (
                "scheduler" in child.cmdline()
                and str(tmp_path / "scheduler.json") in child.cmdline()
            ):
                child.kill()
        told = process.communicate(timeout=120)[1]
    assert "scheduler was lost" in told and "does the rest" in told and "Traceback" not in told
