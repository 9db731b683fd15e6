"""Runs that are killed, starved or given bad reads, on threads and on real Dask processes."""

import resource
import subprocess
import traceback
from contextlib import nullcontext
from pathlib import Path

import dask.array as da
import faulty
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from faulty import assert_whole, finished, lazy_result, reads
from fsspec.implementations.memory import MemoryFileSystem
from processes import dask_cluster, running, wait_until, worker

import sarcd_xr
from sarcd_xr import simulate
from sarcd_xr.errors import StoreError, TileError
from sarcd_xr.io.store.layout import Store
from sarcd_xr.tiling import retry
from sarcd_xr.tiling.sample import sample_windows


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with dask_cluster(tmp_path_factory.mktemp("cluster"), workers=2) as address:
        yield address


@pytest.fixture(params=["threads", "cluster"])
def scheduler(request):
    """Nothing, or the cluster's address, as the arguments of `faulty`."""
    return [] if request.param == "threads" else [request.getfixturevalue("address")]


def computing_on(scheduler):
    return Client(*scheduler) if scheduler else nullcontext()


def test_killed_client_resumes(scheduler, tmp_path):
    store = tmp_path / "out.zarr"
    (tmp_path / "stall").touch()
    with running(faulty.__file__, tmp_path, store, *scheduler):
        wait_until(lambda: len(finished(store)) == 3)
        with pytest.raises(StoreError, match="Another run"):
            lazy_result(tmp_path).sarcd.write(store)
        with pytest.raises(StoreError, match="Another run"):
            faulty.expected().sarcd.write(store, overwrite=True)
    with pytest.raises(StoreError, match="unfinished"):
        sarcd_xr.open_result(store)
    for opened in (xr.open_zarr(store), sarcd_xr.open_result(store, allow_unfinished=True)):
        assert opened.valid.sum() == opened.score.notnull().sum() == 3 * 32 * 32
    done = [f"{32 * int(name[0])}.{32 * int(name[2])}" for name in finished(store)]
    (tmp_path / "stall").unlink()
    with computing_on(scheduler):
        lazy_result(tmp_path).sarcd.write(store)
    assert [reads(tmp_path).count(corner) for corner in done] == [1] * len(done)
    assert_whole(store)


def test_like_reads_nothing_of_an_unnamed_array(tmp_path):
    assert '"var": ["backscatter"]' in lazy_result(tmp_path).attrs["sarcd"]
    assert not reads(tmp_path)


def test_killed_worker(tmp_path):
    store = tmp_path / "out.zarr"
    (tmp_path / "stall").touch()
    with (
        dask_cluster(tmp_path, workers=0) as address,
        running(faulty.__file__, tmp_path, store, address) as client,
    ):
        with worker(address):
            wait_until(lambda: len(reads(tmp_path)) > 3)
        (tmp_path / "stall").unlink()
        with worker(address):
            assert client.wait(180) == 0
    assert_whole(store)


@pytest.mark.parametrize(
    "step", ["clear", "set_state", "begin", "finish_tile", "finish", "forget_tiles"]
)
def test_cut_short_after_any_step(tmp_path, monkeypatch, step):
    original = getattr(Store, step)

    def then_die(*args):
        original(*args)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Store, step, then_die)
        lazy_result(tmp_path).sarcd.write(tmp_path / "out")
    lazy_result(tmp_path).sarcd.write(tmp_path / "out")
    assert_whole(tmp_path / "out")


def test_flaky_reads_are_retried(scheduler, tmp_path):
    (tmp_path / "flaky").touch()
    with computing_on(scheduler):
        lazy_result(tmp_path).sarcd.write(tmp_path / "out")
    assert len(reads(tmp_path)) == 3 * faulty.TILES
    assert_whole(tmp_path / "out")


def test_flaky_reads_are_retried_in_the_fit_too(tmp_path):
    (tmp_path / "flaky").touch()
    chunks = da.from_array(faulty.Source(tmp_path), (-1, 32, 32), meta=faulty.VALUES)
    faulty.labelled(chunks).sarcd.breaks(method="omnibus").sarcd.write(tmp_path / "out")
    assert_whole(tmp_path / "out")


def through(folder, func):
    """The lazy result of values that pass through a task of the user's own."""
    values = da.from_array(faulty.VALUES, (-1, 32, 32)).map_blocks(func, folder, meta=faulty.VALUES)
    stack = faulty.labelled(values)
    return stack.sarcd.breaks(like=faulty.expected(), unit="amplitude", tile=32, halo=0)


def failing(error, where=(0, 1, 2)):
    def users_own_step(block, folder, block_id=None):
        if block_id == where:
            with (folder / "reads").open("a") as log:
                log.write("once ")
            raise error
        return block

    return users_own_step


def test_a_bug_is_raised_at_once_with_its_traceback(scheduler, tmp_path):
    result = through(tmp_path, failing(KeyError("oops")))
    for attempt in (
        lambda: result.sarcd.write(tmp_path / "out"),
        lambda: sample_windows([result.score.data], size=64, count=8),
    ):
        with computing_on(scheduler), pytest.raises(KeyError, match="oops") as caught:
            attempt()
        assert "in users_own_step" in "".join(traceback.format_exception(caught.value))
        assert reads(tmp_path) == ["once"]
        (tmp_path / "reads").unlink()


def test_a_read_of_the_users_own_is_not_repeated_and_spares_other_tiles(scheduler, tmp_path):
    result = through(tmp_path, failing(OSError("bad block")))
    with computing_on(scheduler), pytest.raises(TileError, match="32:64, columns 64:96") as caught:
        result.sarcd.write(tmp_path / "out")
    assert "in users_own_step" in "".join(traceback.format_exception(caught.value))
    assert reads(tmp_path) == ["once"]
    assert len(finished(tmp_path / "out")) == faulty.TILES - 1


def test_a_run_stops_after_twenty_failed_tiles(tmp_path):
    def absent(block):
        raise FileNotFoundError("gone")

    values = da.from_array(faulty.VALUES, (-1, 8, 8)).map_blocks(absent, meta=faulty.VALUES)
    with pytest.raises(TileError, match=r"^20 tile"):
        faulty.labelled(values).sarcd.write(tmp_path / "out")


def test_a_damaged_chunk_of_the_input_is_named(tmp_path):
    stack = faulty.labelled(faulty.VALUES).to_dataset(name="backscatter").chunk(y=32, x=32)
    stack.to_zarr(tmp_path / "in", consolidated=False)
    (tmp_path / "in/backscatter/c/0/1/2").write_bytes(b"cut short")
    stack = xr.open_zarr(tmp_path / "in", consolidated=False)
    with pytest.raises(TileError, match=r"1 tile.*\n.*32:64, columns 64:96.*cannot be decoded"):
        stack.sarcd.breaks(like=faulty.expected(), tile=32, halo=0).sarcd.write(tmp_path / "out")


@pytest.mark.parametrize("place", ["disk", "memory"])
@pytest.mark.parametrize("failures", [2, 99])
def test_a_failed_write_is_repeated_and_its_tile_is_not(tmp_path, monkeypatch, place, failures):
    owner, name = (Path, "replace") if place == "disk" else (MemoryFileSystem, "pipe_file")
    original, attempts = getattr(owner, name), []

    def write(self, path, *args, **options):
        if str(path).endswith("score/c/1/2"):
            attempts.append(path)
            if len(attempts) <= failures:
                raise OSError("connection reset")
        return original(self, path, *args, **options)

    monkeypatch.setattr(retry, "PAUSES", (0,) * 4)
    monkeypatch.setattr(owner, name, write)
    store = f"{'memory:/' * (place == 'memory')}{tmp_path}/out"
    with pytest.raises(TileError, match="32:64, columns 64:96") if failures > 4 else nullcontext():
        lazy_result(tmp_path).sarcd.write(store)
    assert len(attempts) == min(failures + 1, 5) and len(reads(tmp_path)) == faulty.TILES


def test_a_read_that_fails_for_good(scheduler, tmp_path):
    (tmp_path / "broken").touch()
    with computing_on(scheduler):
        with pytest.raises(TileError, match="rows 32:64, columns 64:96: OSError: bad") as caught:
            lazy_result(tmp_path).sarcd.write(tmp_path / "out")
        assert "SECRET" not in "".join(traceback.format_exception(caught.value))
        assert reads(tmp_path).count("32.64") == 5
        assert len(finished(tmp_path / "out")) == faulty.TILES - 1
        for name in ("broken", "reads"):
            (tmp_path / name).unlink()
        lazy_result(tmp_path).sarcd.write(tmp_path / "out")
    assert reads(tmp_path) == ["32.64"]
    assert_whole(tmp_path / "out")


def test_full_disk(tmp_path):
    """A limit on file size makes the system itself refuse the writes."""
    store = tmp_path / "out.zarr"
    (tmp_path / "stall").touch()
    with running(faulty.__file__, tmp_path, store, stderr=subprocess.PIPE, text=True) as process:
        wait_until(lambda: len(finished(store)) == 3)
        if not hasattr(resource, "prlimit"):
            pytest.skip("needs Linux")
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (1000, 1000))
        (tmp_path / "stall").unlink()
        assert "Free some space" in process.stderr.read().splitlines()[-1]
    assert xr.open_zarr(store).valid.sum() == 3 * 32 * 32
    lazy_result(tmp_path).sarcd.write(store)
    assert_whole(store)


def test_a_worker_of_a_replaced_run_cannot_write(tmp_path):
    store = Store(tmp_path / "out")
    faulty.expected().sarcd.write(tmp_path / "out")
    store.begin("first")
    store.require_running("first")
    store.begin("second")
    with pytest.raises(StoreError, match="replaced"):
        store.require_running("first")


def test_a_run_never_overwrites_its_input(tmp_path):
    simulate.flood_pair()[0].sarcd.write(tmp_path / "in.zarr")
    result = xr.open_zarr(tmp_path / "in.zarr").sarcd.threshold()
    for target in (tmp_path / "in.zarr", tmp_path):
        with pytest.raises(StoreError, match="holds the input"):
            result.sarcd.write(target, overwrite=True)
    result.sarcd.write(tmp_path / "in", overwrite=True)


def test_persisted_and_derived_results(address, tmp_path):
    with Client(address):
        result = lazy_result(tmp_path)
        result.persist().sarcd.write(tmp_path / "a")
        result.assign(score=result.score + 0).sarcd.write(tmp_path / "b")
    assert_whole(tmp_path / "a")
    assert_whole(tmp_path / "b")


def test_a_scene_is_planned_without_reading_it(no_compute):
    values = da.zeros((120, 17_000, 25_000), chunks=(30, 512, 512), dtype=np.float32)
    like = faulty.labelled(faulty.VALUES).sarcd.decompose(normalize=False)
    with no_compute():
        result = faulty.labelled(values).sarcd.decompose(like=like, tile=2048)
    ours = [
        layer for name, layer in result.__dask_graph__().layers.items() if name.startswith("sarcd-")
    ]
    assert sum(map(len, ours)) <= 12 * result.change.data.npartitions + 1
