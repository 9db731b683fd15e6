import asyncio
import errno
import json

import dask
import numpy as np
import pytest
import xarray as xr
from helpers import sarcd
from rasters import speckle, write_raster, write_series
from zarr.storage import LocalStore

import sarcd_xr
from sarcd_xr.errors import InputError, ReadError, StoreError
from sarcd_xr.io.store.layout import Store
from sarcd_xr.simulate import complex_pair, scatterer_series


@pytest.fixture(scope="module")
def stack():
    vv = scatterer_series(shape=(140, 530), dates=40)[0]
    return vv.assign(vh=vv.vv / 4).assign_coords(orbit=("time", ["A1", "D2"] * 20))


def assert_holds(store, expected):
    for opened in (sarcd_xr.open_stack(store), xr.open_zarr(store).sortby("time")):
        np.testing.assert_array_equal(opened.time, expected.time)
        for name in expected:
            np.testing.assert_array_equal(opened[name], expected[name])


def test_grows_also_out_of_order(stack, tmp_path):
    store = tmp_path / "a [é].zarr"
    assert len(sarcd_xr.ingest(stack.drop_isel(time=[3, *range(30, 40)]), store)) == 29
    assert len(sarcd_xr.ingest(stack.drop_isel(time=[3]).chunk(time=1), store)) == 10
    early = (store / "vv/c/0/0/0").stat().st_mtime_ns
    assert list(sarcd_xr.ingest(stack, store)) == [stack.time.values[3]]
    assert (store / "vv/c/0/0/0").stat().st_mtime_ns == early
    assert not len(
        sarcd_xr.ingest(stack.assign_coords(time=stack.time + np.timedelta64(25, "s")), store)
    )
    assert_holds(store, stack)
    opened = sarcd_xr.open_stack(store)
    assert list(opened.orbit.values) == list(stack.orbit.values)
    assert opened.rio.crs == stack.rio.crs
    assert json.loads(xr.open_zarr(store).attrs["sarcd_store"])["format_version"] == 2


@pytest.mark.parametrize("step", ["finish_tile", "forget_tiles", "consolidate"])
def test_an_interruption_leaves_the_earlier_stack_whole(stack, tmp_path, monkeypatch, step):
    earlier = stack.isel(time=slice(30))
    sarcd_xr.ingest(earlier, tmp_path)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Store, step, interrupt)
        sarcd_xr.ingest(stack * 2, tmp_path)
    assert_holds(tmp_path, earlier)
    assert len(sarcd_xr.ingest(stack, tmp_path)) == 10
    assert_holds(tmp_path, stack)


@pytest.mark.parametrize("verb", ["set", "get"])
def test_no_request_outlives_the_error_of_another(stack, tmp_path, monkeypatch, verb):
    """Zarr raises at the first chunk that fails, and lets the others go on."""
    encoding = {"vv": {"chunks": (40, 70, 106)}}
    stack[["vv"]].drop_vars("orbit").to_zarr(tmp_path / "a", consolidated=False, encoding=encoding)
    source = xr.open_zarr(tmp_path / "a", consolidated=False, chunks=-1, decode_coords="all")
    original, begun, ended = getattr(LocalStore, verb), [], []

    async def failing(self, key, *args, **kwargs):
        if not key.startswith("vv/c/"):
            return await original(self, key, *args, **kwargs)
        begun.append(key)
        await asyncio.sleep(0.1 * (len(begun) > 1))
        ended.append(key)
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(LocalStore, verb, failing)
    with pytest.raises((StoreError, OSError), match="space"), dask.config.set(scheduler="sync"):
        sarcd_xr.ingest(source, tmp_path / "b")
    assert len(ended) == len(begun) > 1


def test_other_grids(stack, tmp_path):
    sarcd_xr.ingest(stack.isel(time=[0, 1]), tmp_path)
    later = stack.isel(time=[2])
    for other in (
        later.assign_coords(x=later.x + 3),
        later.assign_coords(x=later.x + 50),
        later.assign_coords(x=later.x + 1e6),
        later.rio.write_crs("EPSG:32610"),
        later.isel(x=slice(None, None, 2)),
    ):
        with pytest.raises(InputError, match="grid"):
            sarcd_xr.ingest(other, tmp_path)
    with pytest.raises(InputError, match="hh"):
        sarcd_xr.ingest(later.rename(vv="hh"), tmp_path)
    assert_holds(tmp_path, stack.isel(time=[0, 1]))
    sarcd_xr.ingest(later[["vv"]].assign_coords(x=later.x - 50), tmp_path, crop=True)
    added = sarcd_xr.open_stack(tmp_path).isel(time=2)
    np.testing.assert_array_equal(added.vv, later.vv[0].shift(x=-5))
    assert added.vh.isnull().all()


def test_complex_and_undated(tmp_path):
    pair = complex_pair(shape=(20, 20))[0].drop_vars("time")
    sarcd_xr.ingest(pair, tmp_path)
    np.testing.assert_array_equal(sarcd_xr.open_stack(tmp_path).vv, pair.vv)
    with pytest.raises(InputError, match="times="):
        sarcd_xr.ingest(pair, tmp_path)


def test_files_from_the_command_line(tmp_path):
    values, store = speckle((3, 40, 50)), tmp_path / "stack.zarr"
    paths = write_series(tmp_path / "in", values)
    whole = paths[2].read_bytes()
    paths[2].write_bytes(whole[:-4000])
    command = ["ingest", tmp_path / "in", "--unit", "intensity", "-o", store]
    assert paths[2].name in sarcd(*command, status=2)
    with pytest.raises((InputError, ReadError, StoreError), match="unfinished"):
        sarcd_xr.open_stack(store)
    paths[2].write_bytes(whole)
    assert "added 3 dates" in sarcd(*command)
    write_raster(tmp_path / "in/20191201.tif", values[0])
    assert "added 1 date" in sarcd(*command)
    np.testing.assert_array_equal(sarcd_xr.open_stack(store).backscatter, values[[0, 0, 1, 2]])
    assert "did not write" in sarcd(*command[:-1], tmp_path / "in", status=2)
    assert "holds the input" in sarcd(*command[:-1], tmp_path / "in", "--overwrite", status=2)
    assert "holds the input" in sarcd("ingest", store, "-o", store, "--overwrite", status=2)
    assert all(path.exists() for path in paths)


def test_info(tmp_path):
    values = speckle((3, 60, 60))
    values[:, :15] = 0
    write_series(tmp_path, values, "{}_VV.tif")
    write_raster(tmp_path / "20200401_VV.tif", speckle((60, 60), seed=1))
    write_raster(tmp_path / "20200101_dem.tif", values[0])
    text = sarcd("info", tmp_path, "--unit", "intensity")
    for fact in ("4, from 2020-01-01 to 2020-04-01", "67 days after 2020-01-25", "19 % no data"):
        assert fact in text
    assert float(text.split(" looks")[0].split()[-1]) == pytest.approx(4, rel=0.1)
    assert "20200101_dem.tif" in text.split("skipped")[1]


def test_info_on_real_data(data):
    text = sarcd("info", data / "series/tuwien_vh")
    assert all(
        fact in text for fact in ("107, from 2020-07-01", "D022", "read as db", "218 (empty)")
    )


def test_float32_degrees_are_one_grid(stack, tmp_path):
    small = stack[["vv"]].isel(time=slice(4), y=slice(20), x=slice(20)).drop_vars("spatial_ref")
    small = small.assign_coords(x=(120 + np.arange(20) * 9e-5).astype("f4"))
    sarcd_xr.ingest(small.isel(time=slice(2)), tmp_path)
    sarcd_xr.ingest(small, tmp_path)
    assert_holds(tmp_path, small)


def test_a_stack_is_not_named_like_an_image(tmp_path):
    with pytest.raises(sarcd_xr.errors.InputError, match="Zarr store"):
        sarcd_xr.ingest(sarcd_xr.simulate.flood_pair()[0], tmp_path / "stack.tif")
