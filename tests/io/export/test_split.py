"""Events by date, and their sizes."""

import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from affine import Affine
from helpers import sarcd, speckle
from hypothesis import given
from hypothesis import strategies as st
from pyogrio import raw
from scipy import ndimage

import sarcd_xr
from sarcd_xr.algorithms import sidelobes
from sarcd_xr.errors import InputError
from sarcd_xr.geo.georef import grid_coords
from sarcd_xr.io.export import region_parts, regions

TIMES = pd.date_range("2024-01-01", periods=7, freq="12D")
UTM = Affine(10, 0, 500_000, 0, -10, 5_100_000)
BLOCKS = st.sampled_from([8, 12, 20, 1024])


def in_blocks(result, block, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(regions, "_BLOCK", block)
        return result.sarcd.events(**options).sort_values("id", ignore_index=True)


def pieces(there, score, structure=None):
    labels, count = ndimage.label(there, structure)
    return [((labels == n).sum(), np.median(score[labels == n])) for n in range(1, count + 1)]


def hull(shape, centre, length, width, heading):
    i, j = np.indices(shape) - np.reshape(centre, (2, 1, 1))
    c, s = np.cos(np.radians(heading)), np.sin(np.radians(heading))
    return (abs(j * s - i * c) <= length / 2) & (abs(j * c + i * s) <= width / 2)


def series(values):
    coords = grid_coords(values.shape[1:], 32633, UTM) | {"time": TIMES[: len(values)]}
    return xr.Dataset({"vv": (("time", "y", "x"), values, {"units": "intensity"})}, coords)


@given(st.integers(0, 2**16), BLOCKS, st.sampled_from(["change_time", "confirm_time"]))
def test_a_map_is_cut_by_its_dates_in_any_blocks(seed, block, key):
    rng, dims = np.random.default_rng(seed), ("y", "x")
    index, score = rng.choice(4, (11, 23), p=[0.1, 0.1, 0.6, 0.2]), rng.integers(9, size=(11, 23))
    dates = np.where(index > 0, TIMES.values[index], np.datetime64("NaT", "us"))
    layers = {"change": index > 0, "score": score * 1.0, "change_time": dates.T.reshape(11, 23)}
    result = xr.Dataset({name: (dims, a) for name, a in (layers | {key: dates}).items()})
    events = in_blocks(result, block, split="date", since=TIMES[1])
    expected = [(TIMES[t], *piece) for t in (2, 3) for piece in pieces(index == t, score)]
    when = events["date" if key == "change_time" else "confirmed"]
    assert sorted(zip(when, events.pixels, events.score, strict=True)) == sorted(expected)
    assert events.id.is_unique
    assert set(events.id) <= set(result.sarcd.events(split="date").id)


@given(st.integers(0, 2**16), BLOCKS)
def test_what_is_there_is_joined_at_corners_in_any_blocks(seed, block):
    rng = np.random.default_rng(seed)
    on, score = rng.random((3, 11, 13)) < 0.35, rng.integers(9, size=(11, 13)) * 1.0
    change = on.any(axis=0) & ~on.all(axis=0)
    layers = {"change": change, "background": np.ones(change.shape), "score": score}
    result = xr.Dataset({name: (("y", "x"), a) for name, a in layers.items()})
    result = result.assign(scatterers=(("time", "y", "x"), on * 1.0))
    events = in_blocks(result, block, split="date")
    expected = [(t, *p) for t in range(3) for p in pieces(on[t] & change, score, np.ones((3, 3)))]
    assert sorted(zip(events.date, events.pixels, events.score, strict=True)) == sorted(expected)
    assert list(shapely.area(events.geometry)) == list(events.pixels)
    assert shapely.is_valid(events.geometry).all() and events.id.is_unique
    whole = in_blocks(result, 1024, split="date")
    pd.testing.assert_frame_equal(events.iloc[:, :-1], whole.iloc[:, :-1], atol=0.11)


def test_a_large_regions_median_is_close_and_the_same_in_any_blocks(monkeypatch):
    monkeypatch.setattr(region_parts, "_EXACT_SCORES", 50)
    score = np.random.default_rng(0).normal(5, 1, (30, 30))
    result = xr.Dataset({"change": (("y", "x"), score < 99), "score": (("y", "x"), score)})
    (found,) = {in_blocks(result, block).score[0] for block in (7, 16, 1024)}
    assert found == pytest.approx(np.median(score), rel=5e-4)


@pytest.mark.parametrize(("looks", "db"), [(1, 25), (4.4, 15)])
@pytest.mark.parametrize(("length", "width"), [(10, 2), (16, 3), (30, 5)])
def test_a_ship_is_one_row_on_each_date_with_its_length_and_heading(looks, db, length, width):
    shape, ships = (100, 150), []
    power = np.full((7, *shape), 0.005)
    # At each place, one ship swings at anchor for two dates and another passes.
    for n, centre in enumerate((y, x) for y in (25.3, 75.3) for x in (25.2, 75.2, 125.2)):
        for t, turn in ((1, 0), (2, 25), (5, 70)):
            ships.append((t, centre, (29 * n + turn) % 180))
            power[t][hull(shape, centre, length, width, ships[-1][2])] *= 10 ** (db / 10)
    result = series(power * speckle(power.shape, looks)).sarcd.decompose()
    events = result.sarcd.events(8, split="date")
    assert len(events) == len(ships)
    for t, (row, column), heading in ships:
        near = np.hypot(events.x - UTM.c - 10 * column, events.y - UTM.f + 10 * row) < 100
        (ship,) = events[near & (events.date == TIMES[t])].itertuples()
        assert ship.length_m == pytest.approx(10 * length, rel=0.25)
        assert abs((ship.heading - heading + 90) % 180 - 90) < 15


@pytest.mark.parametrize("db", [20, 30, 40])
def test_sidelobes_and_glints_do_not_set_a_ships_size(db):
    """The images have the spectrum of Sentinel-1's, whose Hamming window has a weight of 0.75."""
    rng, shape = np.random.default_rng(db), (100, 100)
    power = np.full((5, *shape), 0.003)
    power[2][hull(shape, (50, 50), 20, 4, 120)] *= 10 ** (db / 10)
    power[2, 50, 50] *= 30
    frequency = np.fft.fftfreq(100) / 0.85
    window = (abs(frequency) < 0.5) * (0.75 + 0.25 * np.cos(2 * np.pi * frequency))
    field = np.sqrt(power) * (rng.normal(size=power.shape) + 1j * rng.normal(size=power.shape))
    images = abs(np.fft.ifft2(np.fft.fft2(field) * np.outer(window, window))) ** 2
    events = series(images).sarcd.decompose().sarcd.events(10, split="date")
    ship = events.loc[events.pixels.idxmax()]
    assert len(events) == 1
    assert ship.length_m == pytest.approx(200, rel=0.25) and abs(ship.heading - 120) < 15


@given(st.integers(0, 2**16), BLOCKS)
def test_sidelobes_are_the_same_in_any_blocks(seed, block):
    rng = np.random.default_rng(seed)
    power = (rng.random((2, 70, 14)) < 0.08) * 10 ** rng.uniform(0, 4, (2, 70, 14))
    power[:, :2] = 0
    power[0, 0, :9] = 1e5, 0, 0, 0, 1, 0, 0, 0, 1e4
    layers = {"change": (power > 0).any(axis=0), "background": np.ones((70, 14))}
    result = xr.Dataset({name: (("y", "x"), a) for name, a in layers.items()})
    result = result.assign(scatterers=(("time", "y", "x"), power))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sidelobes, "REACH", 10)
        ids, whole = (list(in_blocks(result, n, split="date").id) for n in (block, 1024))
    assert ids == whole and "0_x0y0" in ids and "0_x4y0" not in ids


def test_a_hull_in_jeddah_is_one_row(data):
    port = sarcd_xr.open_stack(data / "series/jeddah_port", unit="amplitude").load()
    events = port.sarcd.decompose().sarcd.events(10, split="date")
    berth = shapely.box(585, 146, 625, 154)
    there = events[
        shapely.intersects(events.geometry, berth) & (events.date == port.time.values[1])
    ]
    (ship,) = there.itertuples()
    assert 50 < ship.length_pixels < 75 and abs(ship.heading - 95) < 15


@pytest.mark.parametrize(
    ("crs", "transform", "sizes"),
    [
        (32633, UTM, (200, 40, 90)),
        (32633, Affine(5, 0, 500_000, 0, 30, 5e6), (120, 100, 0)),
        (32633, UTM @ Affine.rotation(30), (200, 40, 120)),
        (4326, Affine(1e-4, 0, 5, 0, -1e-4, 60), (111.6, 44.6, 90)),
        (3857, Affine(10, 0, 0, 0, -10, 8_399_738), (100, 20, 90)),
        # On the meridian of 90 degrees east, north lies along x.
        (3031, Affine(10, 0, 2_082_000, 0, -10, 40), (200, 40, 0)),
        ("", None, (20, 4, 90)),
    ],
)
def test_sizes_are_on_the_ground(crs, transform, sizes):
    change = np.pad(np.ones((4, 20), bool), 2)
    result = xr.Dataset({"change": (("y", "x"), change)}, grid_coords(change.shape, crs, transform))
    row, unit = result.sarcd.events().iloc[0], "m" if crs else "pixels"
    assert (row[f"length_{unit}"], row[f"width_{unit}"]) == pytest.approx(sizes[:2], rel=0.005)
    assert abs((row.heading - sizes[2] + 90) % 180 - 90) < 0.2


def test_a_growing_clearing(tmp_path):
    power = np.full((24, 64, 64), 0.1)
    power[10:, 10:30, 10:20] /= 10
    power[15:, 10:30, 20:40] /= 10
    times = pd.date_range("2024-01-01", periods=24, freq="12D")
    stack = xr.DataArray(power * speckle(power.shape, 30), {"time": times}, ("time", "y", "x"))
    result = stack.sarcd.breaks(unit="intensity")
    (whole,) = result.sarcd.events(50).itertuples()
    assert (whole.first_date, whole.date, whole.last_date) == tuple(times[[10, 15, 15]])
    assert result.sarcd.events(50, since=times[10]).pixels.tolist() == [400]
    result.sarcd.write(tmp_path / "r.zarr")
    printed = sarcd("export", tmp_path / "r.zarr", "--split", "date", "-o", tmp_path / "a.csv")
    assert printed == f"{tmp_path / 'a.csv'}\n"
    table = pd.read_csv(tmp_path / "a.csv", parse_dates=["date"])
    assert table.groupby("date").pixels.sum()[times[[10, 15]]].tolist() == [200, 400]


def test_since_and_the_files_of_ships(tmp_path):
    power = np.full((7, 48, 64), 0.01)
    power[:3, np.arange(10, 30), np.arange(10, 30)] *= 1000
    power[4:, 35:40, 40:60] *= 1000
    stack = series(power * speckle(power.shape, 20))
    result = stack.sarcd.decompose()
    assert result.sarcd.events(9, since=TIMES[3]).pixels.tolist() == [100]
    assert result.sarcd.events(since=TIMES[2]).pixels.sum() == 120
    assert list(result.sarcd.events(9, split="date", since=TIMES[4]).date) == list(TIMES[5:])
    assert result.sel(time=TIMES[1]).sarcd.events(9, split="date").pixels.tolist() == [20]
    stack.sarcd.write(tmp_path / "in.zarr")
    for name in ("a.gpkg", "a.geojson"):
        sarcd(
            "decompose",
            tmp_path / "in.zarr",
            "--split=date",
            "--min-pixels=9",
            "-o",
            tmp_path / name,
        )
        assert len(raw.read(tmp_path / name)[2]) == 6
    pair = stack.sarcd.threshold()
    assert len(pair.sarcd.events(since=TIMES[5])) and pair.sarcd.events(since=TIMES[6]).empty
    for options in ({"since": "soon"}, {"since": 3}, {"split": "month"}):
        with pytest.raises(InputError, match=next(iter(options))):
            result.sarcd.events(**options)
    with pytest.raises(InputError, match="split="):
        result.sarcd.write(tmp_path / "a.tif", split="date")
