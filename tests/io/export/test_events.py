"""The table of events, and its three formats."""

import csv
import json

import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from helpers import sarcd, speckle
from hypothesis import given
from hypothesis import strategies as st
from pyogrio import raw
from scipy import ndimage

import sarcd_xr
from sarcd_xr.errors import InputError
from sarcd_xr.io.export import regions

TIMES = pd.date_range("2024-01-01", periods=7, freq="12D")


@pytest.fixture(scope="module")
def berth():
    """One ship leaves, and a longer one visits the same berth. A crane comes and stays."""
    values = 0.01 * speckle((7, 48, 64), 8)
    values[:2, 10:15, 10:30] *= 300
    values[4:6, 10:15, 8:38] *= 300
    values[3:, 30:36, 40:46] *= 100
    coords = {"time": TIMES, "y": 5e6 - 10.0 * np.arange(48), "x": 5e5 + 10.0 * np.arange(64)}
    return xr.DataArray(values, coords, name="vv", attrs={"units": "intensity"}).rio.write_crs(
        32633
    )


def test_a_row_is_one_stay(berth):
    events = berth.sarcd.decompose().sarcd.events(min_pixels=9).sort_values("pixels")
    assert list(events.pixels) == [36, 100, 150]
    assert list(events.arrived) == [TIMES[3], pd.NaT, TIMES[4]]
    assert list(events.left) == [pd.NaT, TIMES[2], TIMES[6]]
    assert list(events.date) == list(TIMES[[3, 2, 4]])
    assert list(events.last_unchanged) == list(TIMES[[2, 1, 3]])
    assert list(events["class"]) == ["appears", "disappears", "several changes"]
    np.testing.assert_allclose(events.change_db, [20, -24.8, 24.8], atol=1)
    crane = events.iloc[0]
    assert (crane.x, crane.y) == (500_425, 4_999_675) == crane.geometry.centroid.coords[0]
    assert "33N" in events.attrs["crs"]


@given(st.integers(0, 2**16), st.sampled_from([8, 12, 20, 1024]), st.integers(1, 3))
def test_stays_are_joined_across_any_blocks(seed, block, min_pixels):
    rng = np.random.default_rng(seed)
    on = ndimage.uniform_filter(rng.normal(size=(4, 11, 13)), (1, 3, 3)) > 0
    change = on.any(axis=0) & ~on.all(axis=0)
    result = xr.Dataset(
        {"change": (("y", "x"), change), "background": (("y", "x"), np.ones(change.shape))}
    ).assign(scatterers=(("time", "y", "x"), on * 1.0))
    padded, expected = np.pad(on, [(1, 1), (0, 0), (0, 0)]), []
    for start, stop in zip(*np.triu_indices(5, 1), strict=True):
        stay = change & on[start:stop].all(axis=0) & ~padded[start] & ~padded[stop + 1]
        sizes = np.bincount(ndimage.label(stay)[0].ravel())[1:]
        expected += [(start, stop, size, size) for size in sizes if size >= min_pixels]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(regions, "_BLOCK", block)
        events = result.sarcd.events(min_pixels)
    found = events.arrived.fillna(0), events.left.fillna(4), events.pixels
    assert sorted(zip(*found, shapely.area(events.geometry), strict=True)) == sorted(expected)


def test_the_formats_agree(berth, tmp_path):
    berth.sarcd.write(tmp_path / "in.zarr")
    events = berth.chunk(x=20).sarcd.decompose(tile=20).sarcd.events(min_pixels=9)
    for suffix in ("csv", "geojson", "gpkg"):
        sarcd("decompose", tmp_path / "in.zarr", "-o", tmp_path / f"a.{suffix}", "--min-pixels", 9)
    table = pd.read_csv(tmp_path / "a.csv", parse_dates=["arrived", "left"])
    about, _, outlines, columns = raw.read(tmp_path / "a.gpkg")
    layer = pd.DataFrame(dict(zip(about["fields"], columns, strict=True)))
    features = json.loads((tmp_path / "a.geojson").read_text())["features"]
    told = pd.DataFrame([feature["properties"] for feature in features])
    for other in (table, layer, told):
        assert list(other.pixels) == list(events.pixels)
        assert list(pd.to_datetime(other.left)) == list(events.left)
    assert shapely.equals(shapely.from_wkt(table.geometry), events.geometry.to_numpy()).all()
    assert shapely.equals(shapely.from_wkb(outlines), events.geometry.to_numpy()).all()
    assert about["crs"] == "EPSG:32633" and table.lon.between(15, 15.01).all()


def test_no_event_still_gives_the_columns(berth, tmp_path):
    result = berth.sarcd.decompose()
    assert list(result.sarcd.events(min_pixels=999)) == list(result.sarcd.events())
    for name in ("a.csv", "a.gpkg", "a.geojson"):
        result.sarcd.write(tmp_path / name, min_pixels=999)
    assert pd.read_csv(tmp_path / "a.csv").arrived.empty
    assert not len(raw.read(tmp_path / "a.gpkg")[2])
    assert json.loads((tmp_path / "a.geojson").read_text())["features"] == []
    with pytest.raises(InputError, match="change"):
        berth.sarcd.events()


def test_text_in_a_csv_stays_text(berth, tmp_path):
    result = berth.sarcd.decompose()
    result.kind.attrs |= {
        "flag_meanings": 'a b =1+1 @SUM(A1),"x" -2',
    }
    result.kind.attrs["flag_changes"] = result.kind.flag_meanings[4:]
    result.sarcd.write(tmp_path / "a.csv", min_pixels=9)
    with (tmp_path / "a.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert {row["class"] for row in rows} == {"'=1+1", '\'@SUM(A1),"x"', "'-2"}
    assert min(float(row["change_db"]) for row in rows) < 0


def test_a_pair_has_its_two_dates():
    pair = sarcd_xr.simulate.flood_pair(shape=(64, 64))[0]
    events = pair.sarcd.threshold().sarcd.events()
    assert {*events.last_unchanged} | {*events.date} == set(pair.indexes["time"])
    assert "arrived" not in events


def test_the_report_and_the_figure_show_stays(berth, tmp_path):
    result = berth.sarcd.decompose()
    result.sarcd.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "<td>2024-02-18</td><td>2024-03-13</td>" in page and "there from the start" in page
    figure = result.sarcd.plot(dates=["2024-01-13", -1])
    panels = {ax.get_title(): ax for ax in figure.axes if ax.get_title()}
    assert list(panels) == ["background", "change"] + [
        f"{part}: {day}"
        for day in ("2024-01-13", "2024-03-13")
        for part in ("scatterers", "regularised")
    ]
    drawn = panels["regularised: 2024-01-13"].images[0].get_array()
    np.testing.assert_allclose(drawn, 10 * np.log10(result.sarcd.regularized()[1]), atol=1e-4)
    with pytest.raises(InputError, match="matches no date"):
        result.sarcd.plot(dates="2030-01-01")
