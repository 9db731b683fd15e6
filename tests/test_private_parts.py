"""The private parts of other libraries that are in use. Each test fails when its part goes away.

The package works without them, but more slowly or more noisily.
"""

import logging
import warnings

import dask.array as da
import numpy as np
import pytest
import rasterio
import zarr
from rasterio.errors import NotGeoreferencedWarning, RasterioIOError

from sarcd_xr.io import remote
from sarcd_xr.io.read.raster import open_raster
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
