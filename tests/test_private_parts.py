"""The private parts of other libraries that are in use. Each test fails when its part goes away.

The package works without them, but more slowly or more noisily.
"""

import logging
import warnings

import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr
from rasterio.errors import NotGeoreferencedWarning, RasterioIOError

from sarcd_xr.io import remote
from sarcd_xr.io.read.raster import open_raster
from sarcd_xr.results import trees
from sarcd_xr.tiling import hosts
from sarcd_xr.tiling.sources import direct_source, from_source, sources_under


def test_dask_shows_what_from_array_wraps_and_how_it_reads():
    stored = zarr.ones((4, 4))
    for array in (da.from_array(stored, 2), from_source(stored, 2, "a")):
        assert direct_source(array).source is stored
    assert sources_under(from_source(stored, 2, "a") + 1) == [stored]
    assert direct_source(da.from_array(stored, 2, getitem=lambda a, key: -a[key])) is None


def test_without_dasks_getters_every_read_goes_through_the_graph(monkeypatch):
    array = da.from_array(zarr.ones((4, 4)), 2)
    for name in ("getter", "getter_nofancy"):
        monkeypatch.delattr(da.core, name)
    assert direct_source(array) is None


@pytest.mark.parametrize("inline", [False, True])
def test_dask_keeps_a_stored_array_where_it_can_be_watched(inline, monkeypatch):
    reads = []
    monkeypatch.setattr(hosts, "this_worker", lambda: "a worker")
    monkeypatch.setattr(hosts, "_require_metadata", reads.append)
    array = da.from_array(stored := zarr.ones((4, 4)), 4, inline_array=inline) + 1
    assert hosts.watched_data(xr.DataArray(array)).values.sum() == 32
    assert reads == [stored]


@pytest.mark.parametrize("has_slots", [True, False])
def test_a_node_of_xarrays_tree_can_wait_for_its_dataset(has_slots, monkeypatch):
    made = []
    if not has_slots:
        monkeypatch.setattr(trees, "_SLOTS", ("_gone",))
    recipe = trees.Recipe(lambda: made.append(1) or xr.Dataset({"a": ("x", [1])}, {"x": [5]}))
    tree = trees.tree_of({("site",): recipe})
    assert len(made) == (not has_slots)
    xr.testing.assert_identical(tree["site"].to_dataset(), recipe.make())
    assert len(made) == 2


def test_rasterio_asks_our_reader_before_it_warns_of_no_transform(tmp_path):
    path = str(tmp_path / "a.tif")
    with (
        pytest.warns(NotGeoreferencedWarning),
        rasterio.open(path, "w", "GTiff", 2, 2, 1, dtype="uint8") as out,
    ):
        out.write(np.ones((1, 2, 2), "u1"))
    with warnings.catch_warnings(action="error"), open_raster(path) as raster:
        assert raster.transform.is_identity


def test_rasterio_logs_under_the_names_that_are_redacted(tmp_path, caplog):
    remote.redact_logs()
    with caplog.at_level(logging.INFO, "rasterio"), pytest.raises(RasterioIOError):
        rasterio.open(f"{tmp_path}/absent.tif?token=SECRET")
    assert "absent.tif" in caplog.text and "SECRET" not in caplog.text
