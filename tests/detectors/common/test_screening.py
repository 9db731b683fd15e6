"""Flawed images are mended or named, by every detector."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import sarcd, speckle

import sarcd_xr
from sarcd_xr.errors import InputError, SarcdWarning

SIDE, DATES = 96, 10
TIMES = pd.date_range("2023-01-03T05:40", periods=DATES, freq="12D")
FIELD = np.s_[30:60, 30:80]
ROWS, COLUMNS = np.indices((SIDE, SIDE))
STRIPE = abs(ROWS - 40 + 0.15 * (COLUMNS - 48)) < 10
DETECTORS = ["flood", "threshold", "breaks", "decompose", "monitor", "manifold"]


def scene(vv=-10, vh=-17, flood=True):
    land = np.kron(np.random.default_rng(0).normal(0, 1, (6, 6)), np.ones((16, 16)))
    images = {}
    for seed, (name, db) in enumerate({"vv": vv, "vh": vh}.items()):
        values = 10 ** ((db + land) / 10) * speckle((DATES, SIDE, SIDE), 5, seed=seed)
        values[-1, *FIELD] *= 0.08 if flood else 1
        images[name] = ("time", "y", "x"), values.astype("f4"), {"units": "intensity"}
    return xr.Dataset(images, {"time": TIMES})


def run(stack, name, **options):
    options |= {"start": TIMES[7]} if name == "monitor" else {}
    return getattr(stack.sarcd, name)(**options)


def problems(stack):
    table = stack.sarcd.inspect()
    return {
        (TIMES.get_loc(r.time), r.polarisation): r.problem for r in table.itertuples() if r.problem
    }


def jam(stack, name="vh"):
    stack[name].values[-1][STRIPE] += (0.07 if name == "vh" else 0.5) * speckle(STRIPE.sum(), 5)
    return stack


@pytest.mark.parametrize("name", DETECTORS)
def test_a_constant_border_is_no_data(name):
    stack, blank = scene(), scene()
    for polarisation in stack:
        stack[polarisation].values[-1, :, :9] = 10 ** [-3, -8][DETECTORS.index(name) % 2]
        blank[polarisation].values[-1, :, :9] = np.nan
    found, expected = run(stack.chunk(), name).load(), run(blank, name)
    assert found.valid.equals(expected.valid) and (found.change != expected.change).mean() < 0.002


@pytest.mark.parametrize("floor", [1e-7, np.linspace(1e-5, 2e-5, SIDE)], ids=["one", "by range"])
def test_a_floor_makes_no_ships_and_is_lent(floor):
    sea = scene(-20, -32, flood=False)
    left = (10**-3.2 + 10**-2.5) * speckle(sea.vh.shape, 4.4, seed=7) - 10**-2.5
    sea.vh.values[:] = np.where(left > 0, left, floor)
    sea.vv.values[4, 50:54, 50:58] = 1
    result = sea.sarcd.decompose()
    assert result.change[50:54, 50:58].all() and len(result.sarcd.events()) < 10
    assert sea.chunk().sarcd.decompose(like=result).change.equals(result.change)
    assert "floor" in problems(sea)[3, "vh"]


def test_water_at_the_floor_is_still_water():
    stack = scene()[["vh"]]
    water = stack.vh.values[-1, *FIELD]
    water[:] = np.where(speckle(water.shape, 1, seed=3) < 0.5, 1e-7, water)
    assert stack.sarcd.flood().change[FIELD].mean() > 0.95


@pytest.mark.parametrize("name", DETECTORS)
def test_a_rim_is_named_with_its_date(name):
    stack = scene()
    for polarisation in stack:
        stack[polarisation].values[-1, -14:] = 10**-3.8 * speckle((14, SIDE), 1)
        stack[polarisation].values[-1, -5:] = np.nan
    with pytest.warns(SarcdWarning) as heard:
        run(stack, name)
    (told,) = (str(w.message) for w in heard if "dark rim" in str(w.message))
    assert "2023-04-21" in told and "area=" in told


def test_the_darkened_last_row_of_a_burst():
    stack = scene(flood=False)
    stack.vv.values[2, 70] *= 0.05
    stack.vv.values[2, 71:] = np.nan
    assert list(problems(stack)) == [(2, "vv")]


def test_a_flood_beside_no_data_is_no_rim():
    stack = scene()
    for name in stack:
        stack[name].values[-1, :, 70:] = np.nan
    assert not problems(stack)


def test_the_other_polarisation_gives_the_map_under_interference():
    flood = jam(scene()).sarcd.flood()
    assert flood.change[FIELD].mean() > 0.95
    assert jam(scene()).chunk().sarcd.flood(like=flood).change.equals(flood.change)
    assert jam(scene()).sarcd.flood(each=True).flooded[-1, *FIELD].mean() > 0.95
    dry = jam(scene(flood=False))
    assert dry.sarcd.breaks(at=TIMES[-1]).change.mean() < 0.01
    assert dry.sarcd.decompose().change.mean() < 0.01
    assert list(problems(dry)) == [(DATES - 1, "vh")]


@pytest.mark.parametrize(
    ("name", "jammed", "options"),
    [("threshold", "vh", {"var": "vh"}), ("flood", "vv", {}), ("monitor", "vh", {})],
)
def test_interference_that_stays_is_named(name, jammed, options):
    with pytest.warns(SarcdWarning, match="2023-04-21.*interference.*var="):
        run(jam(scene(flood=False), jammed), name, **options)


def test_repeats_and_slivers_share_one_warning():
    stack = scene()
    for name in stack:
        stack[name].values[4] = stack[name].values[3]
        stack[name].values[-1, :, 10:] = np.nan
    with pytest.warns(
        SarcdWarning, match="2023-02-20.*same image.*2023-04-21.*cover only"
    ) as heard:
        stack.sarcd.flood()
    assert len(heard) == 1


def test_a_sliver_of_a_scene_that_is_sampled():
    values = 0.1 * speckle((2, 1100, 1100), 5)
    values[1, :, 150:] = np.nan
    pair = xr.DataArray(values, {"time": TIMES[:2]}, ("time", "y", "x"))
    with pytest.warns(SarcdWarning, match="2023-01-15.*cover only"):
        pair.chunk(y=550).sarcd.threshold(unit="intensity")


def test_a_date_in_hh_is_said_to_be():
    stack, last = scene(), xr.DataArray(TIMES[-1] == TIMES, dims="time")
    stack = stack.where(~last).assign(hh=stack.vv.where(last))
    with pytest.warns(SarcdWarning, match="polarisation HH.*var='hh'"):
        stack.sarcd.threshold()
    with pytest.raises(InputError, match="polarisation HH"):
        stack.sarcd.threshold(after=TIMES[-1])
    assert problems(stack)[DATES - 1, "vv"] == "this date is in hh only"


def test_inspect_and_info(tmp_path):
    stack = jam(scene(flood=False)).assign_coords(orbit=("time", ["D22"] * DATES))
    stack.vv.values[0, :24] = np.nan
    table = stack.sarcd.inspect()
    assert list(table) == [
        "time",
        "polarisation",
        "orbit",
        "valid",
        "median_db",
        "looks",
        "problem",
    ]
    assert len(table) == 2 * DATES and set(table.orbit) == {"D22"} and table.valid[0] == 0.75
    assert table.median_db[0] == pytest.approx(-10.3, abs=0.4)
    assert table.looks.median() == pytest.approx(5, rel=0.1)
    stack.to_netcdf(tmp_path / "in.nc")
    assert "interference" in sarcd("info", tmp_path / "in.nc")


def test_no_real_series_has_a_problem(data):
    sources = [*data.glob("series/opera_rtc/*"), *data.glob("series/farmland/*.nc")]
    sources += [data / name for name in ("series/opera_rtc_border", "series/jeddah_port")]
    for source in [*sources, data / "forest/riau_vh", data / "floods/ombria_074"]:
        with warnings.catch_warnings(action="ignore"):
            stack = sarcd_xr.open_stack(source, "amplitude" if "jeddah" in source.name else None)
        assert set(stack.sarcd.inspect().problem) == {""}, source
