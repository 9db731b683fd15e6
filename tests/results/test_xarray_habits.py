"""Results among the user's own dimensions, trees and processes."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sarcd_xr.errors import InputError
from sarcd_xr.simulate import scatterer_series


@pytest.fixture(scope="module")
def stack():
    return scatterer_series(shape=(24, 32), dates=10)[0]


@pytest.fixture(scope="module")
def result(stack):
    return stack.sarcd.decompose()


def test_align_restores_names_order_and_coordinates(stack, result):
    def own(data):
        data = data.isel(time=[3, 0, 9, 1, 2, 8, 4, 7, 6, 5], y=slice(None, None, -1))
        return data.rename(time="date", y="northing", x="easting").transpose("easting", "date", ...)

    xr.testing.assert_equal(result.sarcd.align(own(stack)), own(result))
    xr.testing.assert_equal(result.change.sarcd.align(own(stack).vv), own(result).change)


def test_align_moves_centres_back_to_corners(stack, result):
    west, north = float(stack.x[0]) - 5, float(stack.y[0]) + 5
    corners = stack.assign_coords(x=stack.x - 5, y=stack.y + 5).drop_vars("spatial_ref")
    corners.attrs |= {"transform": (10, 0, west, 0, -10, north), "crs": "EPSG:32631"}
    aligned = result.sarcd.align(corners)
    assert corners.where(aligned.change).sizes == corners.sizes
    np.testing.assert_array_equal(aligned.score, result.score)


def test_align_leaves_what_is_missing_not_valid(stack, result):
    aligned = result.isel(x=slice(8, None)).chunk().sarcd.align(stack)
    assert aligned.change.dtype == bool and aligned.change.chunks
    np.testing.assert_array_equal(aligned.valid, result.valid & (result.x >= result.x[8]))


@pytest.mark.parametrize("shift", [3, 1e5])
def test_align_does_not_resample(stack, result, shift):
    with pytest.raises(InputError, match="reproject_match"):
        result.sarcd.align(stack.assign_coords(x=stack.x + shift))


def test_a_node_of_a_tree_inherits_its_coordinates(stack, result):
    tree = xr.DataTree.from_dict({"/": stack.coords.to_dataset()[["time"]], "port": stack})
    xr.testing.assert_equal(tree["port"].sarcd.decompose(), result)
    np.testing.assert_array_equal(tree.sarcd.decompose()["port"].change, result.change)


def test_a_bound_method_can_be_pickled(result, stack):
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(result.sarcd.events))(), result.sarcd.events()
    )
    assert next(iter(inspect.signature(stack.sarcd.breaks).parameters)) == "method"


def test_several_maps_in_one_result_are_not_drawn(result, tmp_path):
    both = xr.concat([result, result], "site")
    for call in (both.sarcd.plot, lambda: both.sarcd.report(tmp_path / "r.html")):
        with pytest.raises(InputError, match="site"):
            call()


def parcels(shape, dims):
    """Means that vary little. The first falls by 6 dB on the thirteenth date."""
    values = np.random.default_rng(0).gamma(200, 0.1 / 200, (24, int(np.prod(shape))))
    values[12:, 0] /= 4
    times = pd.date_range("2024-01-01", periods=24, freq="12D")
    labels = {dim: [f"p{n}" for n in range(size)] for dim, size in zip(dims, shape, strict=True)}
    coords = {"date": times, **labels}
    return xr.DataArray(
        values.reshape(24, *shape), coords, ("date", *dims), "vv", {"units": "power"}
    )


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("shape", "dims"), [((), ()), ((7,), ("field",)), ((5,), ("x",)), ((3, 90), ("farm", "field"))]
)
def test_breaks_without_y_and_x(shape, dims, lazy):
    series = parcels(shape, dims)
    found = (series.chunk() if lazy else series).sarcd.breaks()
    assert found.change.dims == dims and bool(found.change.chunks is not None) == lazy
    assert np.flatnonzero(found.change.values).tolist() == [0]
    assert found.change_time.values.flat[0] == series.date.values[12]
    assert set(found.coords) == set(dims)
    assert series.where(found.sarcd.align(series).change).count() == 24


def test_parcels_keep_their_polarisations_and_have_no_neighbours(tmp_path):
    series = parcels((6,), ("field",))
    both = xr.concat([series, series / 5], pd.Index(["vv", "vh"], name="band")).rename(None)
    found = both.sarcd.breaks()
    assert found.change.values.tolist() == [True] + [False] * 5
    found.sarcd.write(tmp_path / "p.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "p.nc"), found)
    with pytest.raises(InputError, match="neighbours"):
        series.sarcd.breaks(pool=3)
    with pytest.raises(InputError, match="y and x"):
        found.sarcd.plot()
