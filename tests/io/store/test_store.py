import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from helpers import in_ns

import sarcd_xr
from sarcd_xr.errors import InputError, StoreError


@pytest.fixture(scope="module")
def stack():
    return sarcd_xr.simulate.scatterer_series(shape=(50, 70), dates=8, changing=0.05)[0]


@pytest.mark.parametrize("lazy", [False, True])
def test_round_trip(stack, tmp_path, lazy):
    result = (stack.chunk(x=40) if lazy else stack).sarcd.decompose(tile=32)
    result.sarcd.write(tmp_path / "a é.zarr")
    stored = sarcd_xr.open_result(tmp_path / "a é.zarr")
    xr.testing.assert_identical(stored, result)
    assert [a.dtype.kind for a in stored.values()] == [result[n].dtype.kind for n in stored]
    assert stored.rio.crs == stack.rio.crs
    assert stored.rio.transform() == stack.rio.transform()
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "a é.zarr").kind, result.kind)


def test_other_content_is_kept_unless_overwritten(stack, tmp_path):
    result = stack.sarcd.decompose()
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(StoreError, match="overwrite=True"):
        result.sarcd.write(tmp_path)
    assert (tmp_path / "notes.txt").read_text() == "mine"
    with pytest.raises(StoreError, match="not a sarcd-xr result"):
        sarcd_xr.open_result(tmp_path)
    out = tmp_path / "out.zarr"
    result.sarcd.write(out)
    result.sarcd.write(out)
    other = stack.sarcd.decompose(pfa=0.1)
    with pytest.raises(StoreError, match="other inputs or options"):
        other.sarcd.write(out)
    other.sarcd.write(out, overwrite=True)
    xr.testing.assert_identical(sarcd_xr.open_result(out), other)


def test_a_newer_format_is_refused(stack, tmp_path):
    stack.sarcd.decompose().sarcd.write(tmp_path)
    root = json.loads((tmp_path / "zarr.json").read_text())
    mark = json.loads(root["attributes"]["sarcd_store"])
    root["attributes"]["sarcd_store"] = json.dumps(mark | {"format_version": 99})
    (tmp_path / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(StoreError, match="Upgrade"):
        sarcd_xr.open_result(tmp_path)


@pytest.mark.parametrize("resolution", ["s", "ms", "us", "ns"])
def test_times_of_any_resolution(stack, tmp_path, resolution):
    stack = stack.assign_coords(time=stack.time.values.astype(f"datetime64[{resolution}]"))
    result = stack.sarcd.decompose()
    result.sarcd.write(tmp_path / "result")
    xr.testing.assert_equal(sarcd_xr.open_result(tmp_path / "result"), in_ns(result))
    for part in (stack.isel(time=[0, 1]), stack):
        sarcd_xr.ingest(part, tmp_path / "stack")
    np.testing.assert_array_equal(sarcd_xr.open_stack(tmp_path / "stack").time, stack.time)


@pytest.mark.parametrize("opener", [sarcd_xr.open_stack, sarcd_xr.open_result])
def test_an_input_edited_in_place_is_another_run(stack, tmp_path, opener):
    source, out = tmp_path / "in.zarr", tmp_path / "out.zarr"
    stack.sarcd.write(source)
    for _ in range(2):
        opener(source).sarcd.write(out)
    zarr.open_array(source / "vv")[0, 0, 0] = 7
    with pytest.raises(StoreError, match="other inputs"):
        opener(source).sarcd.write(out)


OPENERS = {
    "result": sarcd_xr.open_result,
    "unchunked": lambda path: xr.open_zarr(path, chunks=None),
    "inlined": lambda path: xr.open_dataset(path, chunks={}, inline_array=True),
    "wrapped": lambda path: xr.DataArray(
        da.from_zarr(f"{path}/vv", inline_array=True), dims=("time", "y", "x")
    ),
}


@pytest.mark.parametrize("how", OPENERS)
def test_an_input_is_never_overwritten(stack, tmp_path, how):
    stack.sarcd.write(path := tmp_path / "a.zarr")
    with pytest.raises(StoreError, match="holds the input"):
        OPENERS[how](path).sarcd.write(path, overwrite=True)
    np.testing.assert_array_equal(sarcd_xr.open_result(path).vv, stack.vv)


def test_an_output_may_be_named_like_a_variable(stack, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = stack.chunk().sarcd.breaks(looks=4)
    for _ in range(2):
        result.sarcd.write("change", overwrite=True)
    np.testing.assert_array_equal(sarcd_xr.open_result("change").change, result.change)


def test_what_a_user_adds_is_stored(stack, tmp_path):
    local = pd.DatetimeIndex(stack.time, tz="UTC").tz_convert("America/Lima")
    edited = stack.assign_coords(time=local, site="Añó").assign_attrs(
        made=np.datetime64("2020-01-02"), grid=stack.rio.transform(), looks=np.float32(4)
    )
    edited["vv"] = edited.vv.assign_attrs(origin=tmp_path)
    edited.sarcd.write(tmp_path)
    stored = sarcd_xr.open_result(tmp_path)
    np.testing.assert_array_equal(stored.time, stack.time)
    assert (stored.site.values, stored.made, stored.looks) == ("Añó", "2020-01-02", 4)
    assert (stored.grid, stored.vv.origin) == (list(stack.rio.transform()), str(tmp_path))
    with pytest.raises(InputError, match="Check your selection"):
        stack.isel(y=slice(0)).sarcd.write(tmp_path, overwrite=True)


@pytest.mark.parametrize("dtype", ["?", "u1", "i2", "i8", "f4", "f8", "c8"])
def test_chunks_are_what_zarr_would_read_back(tmp_path, dtype):
    values = np.random.default_rng(0).integers(0, 3, (2, 3, 7, 9)).astype(dtype)
    images = xr.Dataset({"a": (("band", "time", "y", "x"), values)}).chunk(y=4, x=4)
    images.assign(b=images.a[0, 0]).sarcd.write(tmp_path)
    stored = xr.open_zarr(tmp_path)
    assert stored.a.dtype == values.dtype
    np.testing.assert_array_equal(stored.a, values)
    np.testing.assert_array_equal(stored.b, values[0, 0])


@pytest.mark.filterwarnings("error")
def test_a_dropped_crs_is_not_referred_to(tmp_path):
    sarcd_xr.simulate.flood_pair()[0].sarcd.threshold().drop_vars("spatial_ref").sarcd.write(
        tmp_path / "out.zarr"
    )
    assert "grid_mapping" not in sarcd_xr.open_result(tmp_path / "out.zarr").change.encoding
