"""`open_sites` gives each place a stack of its own, and a detector maps each as if alone."""

import copy
import pickle
import shutil

import numpy as np
import pytest
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from archives import (
    CLEARED_ON,
    DATES,
    EAST,
    EAST_CELL,
    PIXEL,
    WEST,
    WEST_CELLS,
    Scene,
    assert_same_trees,
    features,
    leaves,
    stac_items,
)
from hypothesis import given
from hypothesis import strategies as st
from stac_server import serve

import sarcd_xr
from sarcd_xr.errors import EmptySelectionError, InputError, SarcdWarning
from sarcd_xr.geo import sites
from sarcd_xr.geo.area import Area

FIELD = np.s_[20:60, 50:100]


def centres(result, name="valid"):
    rows, columns = np.nonzero(result[name].values)
    return list(zip(result.x.values[columns], result.y.values[rows], strict=True))


def test_the_sites_are_the_cells_that_hold_data_each_in_its_zone(archive, no_compute):
    with no_compute():
        stacks = leaves(sarcd_xr.open_sites(archive))
    assert list(stacks) == [*WEST_CELLS, EAST_CELL]
    assert [stack.rio.crs.to_epsg() for stack in stacks.values()] == [32631, 32631, 32632]
    assert all(stack.vv.chunks for stack in stacks.values())
    east = stacks[EAST_CELL]
    assert east.vv.shape == (2 * DATES, *EAST.shape)
    np.testing.assert_array_equal(east.vv, sarcd_xr.open_stack(f"{archive}/T00[23]*").vv)


def test_a_site_is_mapped_as_it_is_alone(archive, run):
    stored = leaves(sarcd_xr.open_result(run))
    for name, stack in leaves(sarcd_xr.open_sites(archive)).items():
        alone = stack.sarcd.breaks()
        for variable in alone:
            np.testing.assert_array_equal(stored[name][variable], alone[variable])
        assert stored[name].attrs["sarcd"] == alone.attrs["sarcd"]


def test_neighbouring_cells_leave_no_seam_gap_or_overlap(archive, run):
    stored = sarcd_xr.open_result(run)
    whole = sarcd_xr.open_stack(f"{archive}/T001*").sarcd.breaks()
    valid, changed = (
        [place for cell in WEST_CELLS for place in centres(stored[cell], name)]
        for name in ("valid", "change")
    )
    assert sorted(valid) == sorted(centres(whole))
    cleared = whole.isel(y=WEST.clearing[0], x=WEST.clearing[1])
    assert set(centres(cleared)) <= set(changed)
    assert len(set(changed) ^ set(centres(whole, "change"))) < 6


def test_ground_that_two_zones_share_is_counted_once(tmp_path):
    """6 degrees east passes through this scene."""
    scene = Scene("EPSG:32631", 732_000, 5_050_020, 1)
    scene.write(tmp_path)
    results = leaves(sarcd_xr.open_sites(tmp_path).sarcd.breaks())
    assert [name[:3] for name in results] == ["31N", "32N"]
    valid = [place for result in results.values() for place in centres(result)]
    assert len(valid) == len(set(valid)) == np.prod(scene.shape)


@given(st.floats(-179, 179), st.floats(-75, 75), st.floats(0.05, 1.5))
def test_the_cells_of_any_box_cover_it_once(west, south, side):
    box = shapely.box(west, south, west + side, south + side)
    cells = dict(sites.cells([Area(np.array([box]), "EPSG:4326")]))
    shapes = [sites.moved(sites.joined(a), a.crs, "EPSG:4326") for a in cells.values()]
    assert sum(shape.area for shape in shapes) == pytest.approx(box.area, rel=1e-3)


def test_a_polygon_is_opened_with_its_surroundings_and_decided_only_inside(archive):
    named = features(wood=WEST.box(*FIELD), town=EAST.box(*FIELD))
    tree = sarcd_xr.open_sites(archive, named, by="name")
    assert list(tree.children) == ["wood", "town"]
    assert int(tree["wood"].vv[0].count()) > 4 * 40 * 50
    for scene, result in zip((WEST, EAST), leaves(tree.sarcd.breaks()).values(), strict=True):
        assert result.rio.crs == scene.crs
        assert int(result.valid.sum()) == 40 * 50
        assert 600 <= int(result.change.sum()) < 610
    assert list(sarcd_xr.open_sites(archive, named).children) == ["0", "1"]


def test_a_mask_narrows_a_site(archive):
    tree = sarcd_xr.open_sites(archive, features(wood=WEST.box(*FIELD)), by="name")
    result = tree.sarcd.breaks(mask=WEST.box(slice(0, 40), slice(0, 160)))["wood"]
    assert int(result.valid.sum()) == 20 * 50


def test_a_detector_of_one_orbit_maps_each_apart(archive):
    tree = sarcd_xr.open_sites(archive, area=EAST.box(*np.s_[0:96, 0:160]))
    results = leaves(tree.sarcd.threshold())
    assert list(results) == [f"{EAST_CELL}/002", f"{EAST_CELL}/003"]
    for path, result in results.items():
        alone = tree[EAST_CELL].sarcd.threshold(orbit=path[-3:])
        np.testing.assert_array_equal(result.change, alone.change)
        assert result.change[EAST.clearing].mean() > 0.9


@pytest.mark.parametrize("method", ["decompose", "monitor", "flood", "threshold"])
def test_every_detector_of_a_series_keeps_to_its_site(archive, method):
    tree = sarcd_xr.open_sites(archive, features(wood=WEST.box(*FIELD)), by="name")
    (result,) = leaves(getattr(tree.sarcd, method)()).values()
    assert int(result.valid.sum()) == 40 * 50
    assert not (result.change & ~result.valid).any()


def test_a_catalogue_gives_the_sites_of_its_files(archive, run, tmp_path):
    pytest.importorskip("odc.stac")
    served = shutil.copytree(archive, tmp_path / "served")
    with serve(served, stac_items(served)) as server:
        results = leaves(sarcd_xr.open_sites(server.url, collections="rtc").sarcd.breaks())
        for name, expected in leaves(sarcd_xr.open_result(run)).items():
            np.testing.assert_array_equal(results[name].change, expected.change)
            np.testing.assert_array_equal(results[name].valid, expected.valid)


def test_a_cube_gives_the_sites_of_its_files(archive, run, tmp_path):
    sarcd_xr.ingest(f"{archive}/T001*", tmp_path / "stack.zarr")
    results = sarcd_xr.open_sites(tmp_path / "stack.zarr").sarcd.breaks()
    assert list(results.children) == list(WEST_CELLS)
    for cell in WEST_CELLS:
        np.testing.assert_array_equal(results[cell].change, sarcd_xr.open_result(run)[cell].change)


def test_a_period_and_a_region_narrow_the_sites(archive):
    period = str(WEST.times()[CLEARED_ON])[:10], "2030"
    tree = sarcd_xr.open_sites(archive, bbox=WEST.box(*np.s_[0:96, 90:150]).bounds, time=period)
    assert list(tree.children) == [WEST_CELLS[1]]
    assert tree[WEST_CELLS[1]].sizes["time"] == DATES - CLEARED_ON
    with pytest.raises(EmptySelectionError, match="The images cover"):
        sarcd_xr.open_sites(archive, bbox=(100, 10, 101, 11))


def test_a_tree_behaves_as_xarrays_own(archive):
    for clone in (copy.deepcopy, xr.DataTree.copy, lambda tree: pickle.loads(pickle.dumps(tree))):
        assert_same_trees(clone(sarcd_xr.open_sites(archive)), sarcd_xr.open_sites(archive))
    tree = sarcd_xr.open_sites(archive)
    assert EAST_CELL in repr(tree)
    assert tree.isel(time=slice(3))[EAST_CELL].sizes["time"] == 3
    assert float(tree[EAST_CELL].x[1] - tree[EAST_CELL].x[0]) == PIXEL


def test_a_tree_of_the_users_own_is_mapped_and_written(tmp_path):
    pairs = {n: sarcd_xr.simulate.flood_pair(shape=(64, 64), seed=len(n))[0] for n in ("a", "bb")}
    xr.DataTree.from_dict(pairs).sarcd.threshold().sarcd.write(tmp_path / "run")
    for name, result in leaves(sarcd_xr.open_result(tmp_path / "run")).items():
        np.testing.assert_array_equal(result.change, pairs[name].sarcd.threshold().change)


def test_a_site_that_no_image_covers_is_told_when_it_is_used(archive):
    named = features(wood=WEST.box(*FIELD), far=shapely.box(100, 10, 100.1, 10.1))
    tree = sarcd_xr.open_sites(archive, named, by="name")
    with pytest.warns(SarcdWarning, match="'far' is left empty. No image covers it"):
        assert not tree["far"].data_vars


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "name"}, "by= names a column"),
        ({"sites": features(a=WEST.box(*FIELD)), "by": "nme"}, "name"),
        ({"query": {}}, "does not apply to files"),
    ],
)
def test_wrong_options_are_named(archive, options, message):
    with pytest.raises(InputError, match=message):
        sarcd_xr.open_sites(archive, **options)


def test_the_opera_bursts_are_counted_once(data):
    results = leaves(sarcd_xr.open_sites(data / "series/opera_rtc").sarcd.breaks())
    assert sum(int(result.valid.sum()) for result in results.values()) == 4 * 100 * 100
