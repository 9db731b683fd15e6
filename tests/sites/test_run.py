"""A tree is written as one run, which resumes, and in which no site stops another."""

import json
import re
import shutil
import warnings
from contextlib import nullcontext

import dask
import pytest
import shapely
from archives import EAST, EAST_CELL, WEST, WEST_CELLS, assert_same_trees, features
from distributed import Client, get_task_stream
from helpers import sarcd
from processes import dask_cluster

import sarcd_xr
from sarcd_xr.errors import InputError, SarcdWarning, StoreError, TileError
from sarcd_xr.io.store import folder as folders
from sarcd_xr.io.store.layout import Store
from sarcd_xr.io.store.write import Run

CELLS = [*WEST_CELLS, EAST_CELL]


def states(run):
    items = (json.loads(path.read_text())["properties"] for path in run.glob("*.item.json"))
    return {item["title"]: item["sarcd:state"] for item in items}


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with dask_cluster(tmp_path_factory.mktemp("cluster"), 2) as found:
        yield found


@pytest.fixture
def fits(monkeypatch):
    """The stores of the sites that are fitted in this process."""
    found = []

    def noted(result, store, prefix):
        found.append(store.path.rpartition("/")[2].removesuffix(".zarr"))
        return Run(result, store, prefix)

    monkeypatch.setattr(folders, "Run", noted)
    return found


def test_on_a_cluster_the_workers_fit_and_the_result_is_the_same(
    archive, run, address, fits, tmp_path
):
    with Client(address) as client, get_task_stream(client) as stream:
        client.wait_for_workers(2)
        sarcd_xr.open_sites(archive).sarcd.breaks().sarcd.write(tmp_path / "run")
    assert not fits
    assert len({task["worker"] for task in stream.data}) == 2
    assert_same_trees(sarcd_xr.open_result(tmp_path / "run"), sarcd_xr.open_result(run))


def test_the_tiles_that_a_fit_leaves_go_to_further_tasks(archive, run, address, tmp_path):
    def set_seconds(seconds):
        from sarcd_xr.tiling.run import stream

        stream.TASK_SECONDS = seconds

    with Client(address) as client:
        client.wait_for_workers(2)
        client.run(set_seconds, 0)
        with get_task_stream(client) as stream:
            sarcd_xr.open_sites(archive).sarcd.breaks(tile=64).sarcd.write(tmp_path / "run")
        client.run(set_seconds, 5)
    assert len(stream.data) > 4 * len(CELLS)
    assert_same_trees(sarcd_xr.open_result(tmp_path / "run"), sarcd_xr.open_result(run))


def test_the_same_call_does_only_what_is_left(archive, run, fits, tmp_path, monkeypatch):
    def write():
        sarcd_xr.open_sites(archive).sarcd.breaks(tile=64).sarcd.write(tmp_path / "run")

    finish_tile, tiles = Store.finish_tile, []

    def counted(store, name):
        if "." in name and WEST_CELLS[1] in store.path:
            if len(tiles) == 2 and len(fits) == 2:
                raise KeyboardInterrupt
            tiles.append(name)
        finish_tile(store, name)

    monkeypatch.setattr(Store, "finish_tile", counted)
    with pytest.raises(KeyboardInterrupt), dask.config.set(scheduler="sync"):
        write()
    assert states(tmp_path / "run") == dict(
        zip(CELLS, ["complete", "pending", "pending"], strict=True)
    )
    with pytest.raises(StoreError, match="unfinished"):
        sarcd_xr.open_result(tmp_path / "run")
    with pytest.warns(SarcdWarning, match="2 of 3 sites have no result"):
        assert len(sarcd_xr.open_result(tmp_path / "run", allow_unfinished=True).children) == 1

    write()
    write()
    assert fits == [*WEST_CELLS, *CELLS[1:]]
    assert len(tiles) == len(set(tiles)) == 6
    assert_same_trees(sarcd_xr.open_result(tmp_path / "run"), sarcd_xr.open_result(run))


def test_a_site_that_lost_a_chunk_is_found_and_written_again(archive, fits, tmp_path):
    words = ["breaks", archive, "--sites", "grid", "-o", tmp_path / "run"]
    assert "of 30,720 valid pixels changed, at 3 sites" in sarcd(*words)
    assert "is whole" in sarcd("check", tmp_path / "run")
    shutil.rmtree(tmp_path / f"run/{EAST_CELL}.zarr/score/c")
    assert EAST_CELL in sarcd("check", tmp_path / "run", status=2)
    sarcd(*words)
    assert fits == [*CELLS, EAST_CELL]
    assert "is whole" in sarcd("check", tmp_path / "run")


def test_another_run_is_replaced_only_on_request(archive, run, tmp_path):
    copied = shutil.copytree(run, tmp_path / "run")
    (copied / "notes.txt").write_text("mine")
    with pytest.raises(StoreError, match="other options"):
        sarcd_xr.open_sites(archive).sarcd.breaks(pool=1).sarcd.write(copied)
    fewer = sarcd_xr.open_sites(f"{archive}/T001*").sarcd.breaks()
    with pytest.raises(StoreError, match="other sites"):
        fewer.sarcd.write(copied)
    assert_same_trees(sarcd_xr.open_result(copied), sarcd_xr.open_result(run))
    fewer.sarcd.write(copied, overwrite=True)
    assert sorted(states(copied)) == list(WEST_CELLS)
    assert not list(copied.glob(f"{EAST_CELL}*"))
    assert (copied / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_site_that_fails_or_has_too_few_dates_stops_no_other(on_cluster, address, tmp_path):
    broken = WEST._replace(left=300_000, track=5).write(tmp_path / "in")[3]
    WEST._replace(left=400_020, track=4).write(tmp_path / "in", dates=1)
    EAST.write(tmp_path / "in")
    results, content = sarcd_xr.open_sites(tmp_path / "in").sarcd.breaks(), broken.read_bytes()
    broken.write_bytes(content[:1000])

    with Client(address) if on_cluster else nullcontext():
        with pytest.raises(TileError, match="2 of 3 sites have no result") as raised:
            results.sarcd.write(tmp_path / "run")
        assert all(word in str(raised.value) for word in ("31N_300E", broken.name, "31N_400E"))
        expected = {"31N_300E_5000N": "failed", WEST_CELLS[0]: "skipped", EAST_CELL: "complete"}
        assert states(tmp_path / "run") == expected
        with pytest.warns(SarcdWarning, match="2 of 3 sites have no result"):
            assert list(sarcd_xr.open_result(tmp_path / "run").children) == [EAST_CELL]

        broken.write_bytes(content)
        with pytest.warns(SarcdWarning, match=rf"1 of 3 sites have no result:\s+'{WEST_CELLS[0]}"):
            sarcd_xr.open_sites(tmp_path / "in").sarcd.breaks().sarcd.write(tmp_path / "run")
    assert states(tmp_path / "run") == expected | {"31N_300E_5000N": "complete"}


def test_a_run_without_any_result_is_an_error(tmp_path):
    EAST.write(tmp_path / "in", dates=1)
    with pytest.raises(InputError, match="No site has a result"):
        sarcd_xr.open_sites(tmp_path / "in").sarcd.breaks().sarcd.write(tmp_path / "run")


def test_one_bar_covers_the_run_and_gives_the_time_left(archive, tmp_path, capsys):
    sarcd_xr.open_sites(archive).sarcd.breaks().sarcd.write(tmp_path / "run", progress=True)
    bars = [line for line in capsys.readouterr().err.split("\r") if "%|" in line]
    assert all(bar.startswith("Mapping sites") for bar in bars)
    assert any(re.search(r"<\d\d:\d\d, [123] of 3 sites", bar) for bar in bars)


def test_the_command_takes_polygons_and_refuses_what_makes_no_sense(archive, run, tmp_path):
    (file := tmp_path / "sites.geojson").write_text(
        json.dumps(features(wood=WEST.box(*WEST.clearing), far=shapely.box(100, 10, 101, 11)))
    )
    words = ["breaks", archive, "--by", "name", "-o", tmp_path / "run"]
    assert "Give those too" in sarcd(*words, status=2)
    with warnings.catch_warnings(action="always"):
        printed = sarcd(*words, "--sites", file)
    assert "'far': No image covers it" in printed
    assert "600 of 600 valid pixels changed, at 1 site" in printed
    assert "is a detector's result" in sarcd("info", run, status=2)
