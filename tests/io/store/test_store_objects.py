"""A store object in place of a path is used or refused. It never names a folder."""

from pathlib import Path

import fsspec
import pytest
import xarray as xr
import zarr
from zarr.storage import FsspecStore, LocalStore, MemoryStore, WrapperStore

import sarcd_xr
from sarcd_xr.errors import InputError, StoreError

STACK = sarcd_xr.simulate.flood_pair(shape=(32, 32))[0]
OBJECTS = {
    "memory": MemoryStore,
    "fsspec": lambda: FsspecStore.from_url("memory://objects/a.zarr"),
    "mapper": lambda: fsspec.get_mapper("memory://objects/a.zarr"),
    "another library's": lambda: WrapperStore(MemoryStore()),
    "group": zarr.group,
}
CALLS = {
    "write": STACK.sarcd.write,
    "ingest into": lambda store: sarcd_xr.ingest(STACK, store),
    "ingest from": lambda store: sarcd_xr.ingest(store, "a.zarr"),
    **{n: getattr(sarcd_xr, n) for n in ("open_stack", "open_result", "open_image", "check")},
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("kind", OBJECTS)
def test_an_object_is_refused_with_advice(kind, call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=r"A path or a URL is needed.*to_zarr"):
        CALLS[call](OBJECTS[kind]())
    assert not list(Path().iterdir())


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_the_advice_works():
    stack, result = MemoryStore(), MemoryStore()
    STACK.to_zarr(stack)
    xr.open_zarr(stack).sarcd.threshold().to_zarr(result)
    xr.testing.assert_equal(
        xr.open_zarr(result).change.variable, STACK.sarcd.threshold().change.variable
    )


def test_a_local_store_is_its_folder(tmp_path):
    sarcd_xr.ingest(STACK, LocalStore(tmp_path / "a.zarr"))
    result = sarcd_xr.open_stack(LocalStore(tmp_path / "a.zarr", read_only=True)).sarcd.threshold()
    locked = LocalStore(tmp_path / "b.zarr", read_only=True)
    with pytest.raises(StoreError, match="read-only"):
        result.sarcd.write(locked)
    result.sarcd.write(LocalStore(tmp_path / "b.zarr"))
    xr.testing.assert_equal(sarcd_xr.open_result(locked), result)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.zarr", "b.zarr"]
