"""Dask gets the user's graph as it was made: its rechunking and its annotations work."""

import logging

import dask
import dask.array as da
import faulty
import numpy as np
import pytest
import xarray as xr
from distributed import Client, get_worker

import sarcd_xr
from sarcd_xr.tiling.sources import direct_source, from_source

OPTIONS = {"method": "omnibus", "tile": 32, "halo": 0}
#: The workers, which are threads of this process, that have read.
READERS = set()


class Source:
    shape, dtype, ndim = faulty.VALUES.shape, faulty.VALUES.dtype, 3

    def __getitem__(self, key):
        if faulty.VALUES[key].size:
            READERS.add(get_worker().address)
        return faulty.VALUES[key]


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with Client(
        n_workers=2, threads_per_worker=1, processes=False, silence_logs=logging.CRITICAL,
        worker_dashboard_address="127.0.0.1:0", **local,
    ) as client:  # fmt: skip
        yield client


def test_a_p2p_rechunk_is_fitted_written_and_ingested(client, tmp_path):
    with dask.config.set({"array.rechunk.method": "p2p"}):
        stack = faulty.labelled(faulty.VALUES).chunk(time=1).chunk(time=-1, y=32, x=32)
    assert any("p2p" in name for name in stack.data.dask.layers)
    stack.sarcd.breaks(**OPTIONS).sarcd.write(tmp_path / "a.zarr")
    faulty.assert_whole(tmp_path / "a.zarr")
    sarcd_xr.ingest(stack, tmp_path / "b.zarr")
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "b.zarr").backscatter, faulty.VALUES)


@pytest.mark.parametrize("scope", ["read", "detector", "all"])
def test_annotations_hold(client, tmp_path, scope):
    chosen = min(client.nthreads())

    def annotated(step):
        return dask.annotate(**({"workers": [chosen]} if scope in (step, "all") else {}))

    READERS.clear()
    with annotated("read"):
        stack = faulty.labelled(from_source(Source(), (-1, 32, 32), scope))
    with annotated("detector"):
        result = stack.sarcd.breaks(**OPTIONS)
        sarcd_xr.ingest(stack, tmp_path / "b.zarr")
    result.sarcd.write(tmp_path / "a.zarr")
    assert {chosen} == READERS
    faulty.assert_whole(tmp_path / "a.zarr")


def test_an_annotated_read_is_direct_only_under_the_same_annotations():
    with dask.annotate(resources={"disk": 1}):
        array = from_source(Source(), (-1, 32, 32), "a")
        assert direct_source(array) is not None
    assert direct_source(array) is None


def test_the_user_can_have_dask_retry_a_task(client, tmp_path):
    def fails_once(block, block_id=None):
        if not (sign := tmp_path / str(block_id)).exists():
            sign.touch()
            raise OSError("connection reset")
        return block

    with dask.annotate(retries=1):
        values = da.from_array(faulty.VALUES, (-1, 32, 32))
        values = values.map_blocks(fails_once, meta=faulty.VALUES)
    faulty.labelled(values).sarcd.breaks(**OPTIONS).sarcd.write(tmp_path / "a.zarr")
    faulty.assert_whole(tmp_path / "a.zarr")


def test_a_scheduler_without_callbacks_serves_too(tmp_path):
    def get(graph, keys, **_):
        return dask.get(graph, keys, callbacks=[])

    with dask.config.set(scheduler=get):
        faulty.labelled(faulty.VALUES).chunk().sarcd.breaks(**OPTIONS).sarcd.write(tmp_path / "a")
    faulty.assert_whole(tmp_path / "a")
