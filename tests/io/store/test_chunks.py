"""Our own stores are read without Zarr, to the same values and the same errors."""

import numpy as np
import pytest
from helpers import series, speckle
from hypothesis import given
from hypothesis import strategies as st

import sarcd_xr
from sarcd_xr.errors import SarcdError
from sarcd_xr.tiling import allocator
from sarcd_xr.tiling.sources import direct_source

VALUES = speckle((35, 150, 140), 4)


def source_of(folder):
    sarcd_xr.ingest(series(VALUES), folder / "stack.zarr")
    (images,) = sarcd_xr.open_stack(folder / "stack.zarr").values()
    return direct_source(images.data)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return source_of(tmp_path_factory.mktemp("chunks"))


@given(st.tuples(*(st.slices(side) for side in VALUES.shape)))
def test_any_window_is_that_of_the_array(source, key):
    key = tuple(slice(span.start, span.stop, abs(span.step or 1)) for span in key)
    np.testing.assert_array_equal(source[key], VALUES[key])


def test_a_plain_window_does_not_pass_through_zarr(source, monkeypatch):
    monkeypatch.setattr(type(source.source), "__getitem__", None)
    np.testing.assert_array_equal(source[3:34, 100:140, 1:139], VALUES[3:34, 100:140, 1:139])


@pytest.mark.parametrize("kept", [None, 0, 10, 5000])
def test_a_lost_or_cut_chunk_is_an_error(tmp_path, kept):
    source = source_of(tmp_path)
    (chunk,) = tmp_path.glob("stack.zarr/*/c/0/0/0")
    chunk.unlink() if kept is None else chunk.write_bytes(chunk.read_bytes()[:kept])
    with pytest.raises(SarcdError, match=r"missing|cannot be decoded"):
        source[:, :9, :9]


def test_memory_is_recycled_only_once_no_view_of_it_is_left():
    def new():
        return allocator.recycled((2, 2**22), np.dtype("f4"))

    allocator.release_spare_memory()
    view = new()[0].reshape(2, -1).T
    address, other = view.ctypes.data, new()
    assert not np.shares_memory(view, other)
    del view
    assert new().ctypes.data == address
    allocator.release_spare_memory()
