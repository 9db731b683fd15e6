"""A run of many sites gives one catalogue, one table and one mosaic for each CRS."""

import json
import re
import shutil

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from archives import EAST, EAST_CELL, WEST, WEST_CELLS, features
from helpers import sarcd
from hypothesis import given
from hypothesis import strategies as st

import sarcd_xr
from sarcd_xr.errors import StoreError
from sarcd_xr.io.store.catalog import file_names

NAMES = ["../up", "/abs", "..", "a/b", "A", "a", "=1+1", "<b>São Tomé</b>", "x" * 300, "catalog"]


def test_the_index_is_a_stac_catalogue_with_footprints_and_states(run):
    pystac = pytest.importorskip("pystac")
    catalogue = pystac.Catalog.from_file(run / "catalog.json")
    assert catalogue.validate_all() == 3
    items = {item.id: item for item in catalogue.get_items()}
    assert list(items) == [*WEST_CELLS, EAST_CELL]
    for item in items.values():
        assert item.properties["sarcd:state"] == "complete"
        result = sarcd_xr.open_result(item.assets["result"].get_absolute_href())
        assert int(result.change.sum()) == item.properties["sarcd:changed"]
    for cell, columns in zip(WEST_CELLS, np.s_[0:70, 70:160], strict=True):
        footprint, ground = (
            shapely.geometry.shape(items[cell].geometry),
            WEST.box(np.s_[0:96], columns),
        )
        assert (footprint ^ ground).area < 0.01 * ground.area


def test_events_of_two_zones_are_one_table_in_degrees(run):
    table = sarcd_xr.open_result(run).sarcd.events(min_pixels=10)
    assert table.attrs["crs"] == "EPSG:4326"
    assert sorted(table["site"].str[:3]) == ["31N", "32N"]
    for scene, (_, row) in zip((WEST, EAST), table.sort_values("x").iterrows(), strict=True):
        cleared = scene.box(*scene.clearing)
        assert (row.geometry ^ cleared).area < 0.02 * cleared.area
        assert (row.x, row.y) == pytest.approx(cleared.centroid.coords[0], abs=1e-4)


def test_an_object_that_crosses_two_cells_is_the_row_that_it_is_in_one_scene(archive):
    source = f"{archive}/T001*"
    table = sarcd_xr.open_sites(source).sarcd.breaks().sarcd.events(min_pixels=500)
    whole = sarcd_xr.open_stack(source).sarcd.breaks().sarcd.events(min_pixels=500)
    assert len(table) == 1
    assert table.geometry[0].equals(whole.geometry[0])
    assert table.score[0] == pytest.approx(whole.score[0], rel=0.1)
    same = list(whole.columns.drop(["geometry", "score"]))
    pd.testing.assert_frame_equal(table[same], whole[same], rtol=1e-8, atol=0.1)


def test_zones_and_dates_add_up_over_the_cells(run):
    tree = sarcd_xr.open_result(run)
    events = tree.sarcd.events(split="date")
    assert events.id.is_unique and events.pixels.sum() == tree.sarcd.events().pixels.sum()
    large = events[events.pixels > 500]
    assert len(large) == 2
    table = tree.sarcd.zonal(large, by="id")
    np.testing.assert_allclose(table.changed_m2, large.area_m2, rtol=1e-3)
    np.testing.assert_allclose(table.zone_m2, large.area_m2, rtol=1e-3)


@pytest.mark.parametrize("name", ["a.gpkg", "a.geojson"])
def test_the_table_is_exported(run, tmp_path, name):
    sarcd("export", run, "-o", tmp_path / name, "--min-pixels", 10)
    table = geopandas.read_file(tmp_path / name)
    assert table.crs == "EPSG:4326"
    assert table["pixels"].tolist() == [600, 600]
    assert EAST_CELL in table["site"].tolist()


def test_gdal_opens_the_cogs_as_one_mosaic_for_each_crs(run, tmp_path):
    (tmp_path / "first").mkdir()
    sarcd("export", run, "-o", tmp_path / "first/map.tif")
    moved = (tmp_path / "first").rename(tmp_path / "moved")
    stored = sarcd_xr.open_result(run)
    for scene, cells in ((WEST, WEST_CELLS), (EAST, [EAST_CELL])):
        with rasterio.open(moved / f"map_{scene.crs[5:]}.vrt") as mosaic:
            assert (mosaic.crs, mosaic.transform) == (scene.crs, scene.transform)
            change = mosaic.read(mosaic.descriptions.index("change") + 1, masked=True)
        assert change.shape == scene.shape
        assert change.count() == change.size
        assert change[scene.clearing].all()
        assert change.sum() == sum(int(stored[cell].change.sum()) for cell in cells)
    with rasterio.open(moved / f"map/{EAST_CELL}.tif") as cog:
        assert cog.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"


def test_orbits_that_would_hide_each_other_get_a_mosaic_each(archive, tmp_path):
    results = sarcd_xr.open_sites(f"{archive}/T00[23]*").sarcd.threshold()
    results.sarcd.write(tmp_path / "map.tif")
    assert sorted(p.name for p in tmp_path.iterdir()) == [
        "map",
        "map_002.qml",
        "map_002.vrt",
        "map_003.qml",
        "map_003.vrt",
    ]
    table = results.sarcd.events(min_pixels=100)
    assert table[["site", "orbit"]].values.tolist() == [[EAST_CELL, "002"], [EAST_CELL, "003"]]


def test_a_name_stays_text_and_never_leads_out_of_the_folder(archive, tmp_path):
    named = features(**dict.fromkeys(NAMES, WEST.box(*WEST.clearing)))
    run = tmp_path / "deep/run"
    sarcd_xr.open_sites(archive, named, by="name").sarcd.breaks(pool=1).sarcd.write(run)
    stored = sarcd_xr.open_result(run)
    stored.sarcd.write(run / "map.tif")
    assert [*tmp_path.iterdir(), *run.parent.iterdir()] == [run.parent, run]
    assert len(list(run.glob("*.zarr"))) == len(list(run.glob("map/*.tif"))) == len(NAMES)
    assert stored.sarcd.events(min_pixels=100)["site"].tolist() == NAMES
    stored.sarcd.write(run / "events.csv", min_pixels=100)
    assert "'=1+1" in pd.read_csv(run / "events.csv")["site"].tolist()


@given(st.sets(st.text(min_size=1) | st.sampled_from(NAMES), min_size=1))
def test_any_names_get_plain_files_of_their_own(names):
    files = [name.lower() for name in file_names((name,) for name in names).values()]
    assert len(set(files)) == len(names)
    assert all(re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,99}", name) for name in files)


@pytest.mark.parametrize("damage", ["link", "item", "no item"])
def test_a_damaged_index_is_named(run, tmp_path, damage):
    copied = shutil.copytree(run, tmp_path / "run")
    file = copied / ("catalog.json" if damage == "link" else f"{EAST_CELL}.item.json")
    if damage == "no item":
        file.unlink()
    else:
        text = file.read_text()
        file.write_text(text.replace("./32N", "./../32N") if damage == "link" else text[:100])
    with pytest.raises(StoreError, match=f"{file.name} .* is missing or damaged"):
        sarcd_xr.open_result(copied)


def test_the_index_records_its_format_and_a_later_one_is_refused(run, tmp_path):
    copied = shutil.copytree(run, tmp_path / "run")
    root = json.loads((copied / "catalog.json").read_text())
    root["sarcd:store"]["format_version"] += 1
    (copied / "catalog.json").write_text(json.dumps(root))
    with pytest.raises(StoreError, match=r"(?i)upgrade"):
        sarcd_xr.open_result(copied)
