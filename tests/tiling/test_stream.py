"""A plan takes no room, and a cluster is given a few tasks of many tiles at a time."""

import pickle
import tracemalloc
from functools import partial
from itertools import islice

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, get_task_stream
from helpers import series, speckle
from hypothesis import given
from hypothesis import strategies as st
from processes import dask_cluster

import sarcd_xr
from sarcd_xr.io.store.layout import Store
from sarcd_xr.tiling import sample
from sarcd_xr.tiling.run import work as works
from sarcd_xr.tiling.run.cluster import Failure
from sarcd_xr.tiling.run.graphs import Tally
from sarcd_xr.tiling.run.stream import Blocks
from sarcd_xr.tiling.sources import from_source


class Endless:
    """One block of speckle, repeated over any area."""

    dtype, ndim, block = np.dtype("f4"), 3, speckle((8, 96, 96), 4.4)

    def __init__(self, side):
        self.shape, self.pixels = (8, side, side), 0

    def __getitem__(self, key):
        rows, columns = (np.arange(*s.indices(self.shape[1])) % 96 for s in key[1:])
        self.pixels += rows.size * columns.size
        return self.block[key[0]].take(rows, 1).take(columns, 2)


def lazy(source):
    values = from_source(source, (-1, 512, 512), str(source.shape[1]))
    return xr.DataArray(values, dims=("time", "y", "x"), attrs={"units": "intensity"})


def test_the_first_tile_of_a_huge_scene_costs_what_that_of_a_small_one_does(tmp_path, monkeypatch):
    def stop(store, name):
        if "." in name:
            raise KeyboardInterrupt
        finish_tile(store, name)

    def cost(side):
        source = Endless(side)
        tracemalloc.start()
        with pytest.raises(KeyboardInterrupt), dask.config.set(scheduler="sync"):
            lazy(source).sarcd.breaks(tile=256).sarcd.write(tmp_path / f"{side}.zarr")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([source.pixels, peak])

    finish_tile = Store.finish_tile
    lazy(Endless(96)).sarcd.breaks().compute()
    monkeypatch.setattr(Store, "finish_tile", stop)
    assert (cost(100_000) < 1.5 * cost(10_000)).all()


@given(st.integers(1, 3000), st.integers(1, 3000), st.integers(0, 9))
def test_the_sample_can_reach_every_square_once(height, width, seed):
    boxes = list(sample.spread_boxes((height, width), 16, seed))
    assert len({(r.start, c.start) for r, c in boxes}) == len(boxes)
    assert sum((r.stop - r.start) * (c.stop - c.start) for r, c in boxes) == height * width


def test_the_first_squares_of_a_huge_scene_are_spread_over_it():
    boxes = islice(sample.spread_boxes((10**7, 10**7), 64, 0), 16)
    assert len({(r.start // 2_500_000, c.start // 2_500_000) for r, c in boxes}) >= 14


def test_a_lazy_result_makes_only_the_tasks_that_are_asked_for():
    small = lazy(Endless(192)).sarcd.breaks(pool=1, normalize=False).compute()
    result = lazy(Endless(100_000)).sarcd.breaks(like=small, tile=256)
    assert len(pickle.dumps(result.score.data.dask)) < 200_000
    np.testing.assert_array_equal(result.score[:64, :64], small.score[:64, :64])


@given(st.integers(0, 2**32), st.integers(1, 9))
def test_each_tile_is_done_once_whatever_its_tasks_leave(seed, room):
    rng, done, running = np.random.default_rng(seed), [], []
    todo = rng.random((9, 13)) < 0.7
    blocks = Blocks(b"", todo, Tally(lambda count: None))
    while running := running + list(islice(iter(partial(blocks, room), None), room - len(running))):
        call = running.pop(rng.integers(len(running)))
        numbers = call.args[1]
        if len(numbers) > 1 and rng.random() < 0.1:
            call.then(Failure(RuntimeError("its workers died")))
        else:
            done += numbers[: (count := rng.integers(len(numbers)) + 1)]
            call.then((count, {}))
    assert sorted(done) == np.flatnonzero(todo).tolist()
    assert not blocks.left


def test_a_cluster_gets_far_fewer_tasks_than_tiles(tmp_path):
    sarcd_xr.ingest(series(speckle((2, 256, 256), 4)), tmp_path / "stack.zarr")
    result = sarcd_xr.open_stack(tmp_path / "stack.zarr").sarcd.despeckle(method="boxcar", tile=16)
    with dask_cluster(tmp_path, 1) as address, Client(address), get_task_stream() as stream:
        result.sarcd.write(tmp_path / "out.zarr")
    assert 1 <= len(stream.data) < 256 / 8
    xr.testing.assert_equal(sarcd_xr.open_stack(tmp_path / "out.zarr"), result)


@pytest.mark.parametrize("is_local", [True, False])
def test_a_users_graph_is_run_in_sections_unless_that_repeats_it(is_local, tmp_path, monkeypatch):
    reads, graphs, compute = [], [], works.compute
    stack = series(speckle((2, 128, 128), 4)).chunk(x=8, y=8)
    noted = stack.data.map_blocks(lambda a: reads.append(1) or a, meta=stack.data)
    stack = stack.copy(data=noted if is_local else noted / noted.mean())
    result = stack.to_dataset(name="vv")
    monkeypatch.setattr(works, "_SECTION", 8)
    monkeypatch.setattr(works, "_threads", lambda: 1)
    monkeypatch.setattr(works, "compute", lambda *args: graphs.append(compute(*args)))
    works.run_in_graphs(
        works.reading({"vv": result.vv.data}, (8, 8)), np.ones((16, 16), bool),
        Tally(lambda count: None), True, print,
    )  # fmt: skip
    assert len(reads) == 256
    assert len(graphs) == (4 if is_local else 1)


def test_blocks_in_order_are_computed_as_they_are_taken(monkeypatch):
    monkeypatch.setattr(works, "_threads", lambda: 1)
    source = Endless(10_000)
    blocks = works.in_order(works.reading({"a": lazy(source).data}, (64, 64)))
    assert [position for position, _ in islice(blocks, 6)] == [(0, j) for j in range(6)]
    assert source.pixels == 8 * 64 * 64


def test_events_and_a_report_compute_only_what_they_show(tmp_path):
    def refuse(block):
        raise AssertionError("a variable that is not shown was computed")

    result = sarcd_xr.simulate.flood_pair(shape=(128, 128))[0].chunk().sarcd.threshold()
    unused = da.map_blocks(refuse, result.score.data, meta=result.score.data)
    result["unused"] = result.score.copy(data=unused)
    assert result.sarcd.events()["pixels"].sum() == result.change.sum()
    result.sarcd.report(tmp_path / "a.html")
