import dask.array as da
import numpy as np
import zarr
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from sarcd_xr.tiling.engine import Output, map_tiles
from sarcd_xr.tiling.grid import Grid, default_tile
from sarcd_xr.tiling.sample import sample_windows
from sarcd_xr.tiling.sources import direct_source, elementwise, take


def local(tile, stack):
    return {"peak": ndimage.maximum_filter(stack, (1, 5, 5)), "total": stack.sum(axis=0)}


OUTPUTS = {"peak": Output(float, (3,)), "total": Output(float)}


@given(
    shape=st.tuples(st.integers(1, 30), st.integers(1, 30)),
    chunks=st.tuples(st.integers(1, 3), st.integers(2, 40), st.integers(2, 40)),
    tile=st.integers(3, 40),
    halo=st.integers(2, 50),
    backing=st.sampled_from(["numpy", "dask", "zarr"]),
)
def test_tiles_equal_the_untiled_function(shape, chunks, tile, halo, backing):
    values = np.random.default_rng(0).random((3, *shape))
    source = zarr.array(values) if backing == "zarr" else values
    array = values if backing == "numpy" else da.from_array(source, chunks)
    out = map_tiles(local, [array], OUTPUTS, Grid(shape, tile, halo))
    for name, expected in local(None, values).items():
        assert isinstance(out[name], np.ndarray) == (backing == "numpy")
        np.testing.assert_array_equal(np.asarray(out[name]), expected)


CALLS = []


def counted(tile, stack):
    CALLS.append(tile.position)
    return local(tile, stack)


def test_one_task_serves_all_outputs(no_compute):
    with no_compute():
        out = map_tiles(counted, [da.ones((3, 20, 20), chunks=7)], OUTPUTS, Grid((20, 20), 10, 2))
    assert CALLS == []
    da.compute(out)
    assert sorted(CALLS) == [(0, 0), (0, 1), (1, 0), (1, 1)]


def test_stored_arrays_stay_directly_readable():
    values = np.random.default_rng(0).random((5, 9, 9))
    array = take(elementwise(da.from_array(zarr.array(values), 4), np.sqrt, float), [4, 0, 1])
    expected = np.sqrt(values)[[4, 0, 1]]
    window = (slice(0, 3), slice(2, 7), slice(0, 9))
    np.testing.assert_array_equal(direct_source(array)[window], expected[window])
    np.testing.assert_array_equal(array[1].compute(), expected[1])
    assert direct_source(array + 1) is None


def test_the_sample_is_bounded_spread_and_blind_to_chunks():
    values = np.arange(400.0 * 400).reshape(400, 400)
    sample = sample_windows([values], size=10, count=16)
    corners = [divmod(int(window[0, 0]), 400) for (window,) in sample]
    assert len({(row // 100, col // 100) for row, col in corners}) == len(sample) == 16
    lazy = sample_windows([da.from_array(values, 77)], size=10, count=16)
    np.testing.assert_array_equal(lazy, sample)


def test_the_default_tile_shrinks_as_the_series_grows():
    assert [default_tile(dates, 256) for dates in (20, 200, 1000)] == [256, 128, 64]


def test_a_source_is_read_directly_only_if_that_gives_the_values():
    stored = zarr.array(np.arange(48.0).reshape(3, 4, 4))
    edited = da.from_array(stored, 2)
    edited[0] = 0
    doubled = da.from_array(stored, 2, getitem=lambda array, key: 2 * array[key])
    for array in (edited, doubled, da.from_array(stored, 2)[::-1], da.from_array(stored).persist()):
        out = map_tiles(local, [array], OUTPUTS, Grid((4, 4), 3, 2))
        np.testing.assert_array_equal(out["total"], array.sum(axis=0))
    assert direct_source(da.from_array(stored, 2, lock=True)) is None
    assert direct_source(da.from_array(stored, 2)) is not None
