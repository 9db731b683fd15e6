"""`flood`: what it maps, what it leaves, and when it says that it cannot tell."""

from itertools import pairwise

import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from helpers import fitted, sarcd, series, speckle
from hypothesis import given
from hypothesis import strategies as st

import sarcd_xr
from sarcd_xr.algorithms.flood import rules
from sarcd_xr.algorithms.flood.history import levels_of
from sarcd_xr.errors import InputError, SarcdWarning
from sarcd_xr.simulate import flood_pair

FLOOD, LAKE, FIELD = np.s_[20:60, 20:100], np.s_[90:120, 10:60], np.s_[90:120, 80:120]
quiet = pytest.mark.filterwarnings("ignore::sarcd_xr.errors.SarcdWarning")


def ground(dates=2, water=-20.0):
    """The dB of land whose last date has a flood."""
    db = np.full((dates, 128, 128), -10.0)
    db[-1, *FLOOD] = water
    return db


def seen(db, seed=0):
    return series(10 ** (db / 10) * speckle(db.shape, 4.4, seed))


def assert_only_the_flood(result):
    assert result.change[FLOOD].mean() > 0.95
    assert result.change.sum() < 1.12 * 40 * 80


@pytest.mark.parametrize("lake", [(-21, -21), (-18, -24), (-16, -16)])
def test_ground_that_is_dark_on_both_dates_is_not_flooded(lake):
    db = ground()
    db[:, *LAKE] = np.reshape(lake, (2, 1, 1))
    db[0, *FIELD] = -21
    result = seen(db).sarcd.flood()
    assert_only_the_flood(result)
    assert (result.change == (result.water == 1)).all()
    assert (result.water[FIELD] == 3).mean() > 0.85 and result.water[5, 5] == 0
    assert lake == (-16, -16) or (result.water[LAKE] == 2).mean() > 0.8


def test_a_bright_place_that_drops_to_the_level_of_land_is_not_flooded():
    db = ground()
    db[0, *FIELD] = 0
    assert_only_the_flood(seen(db).sarcd.flood())


def test_fields_flood_beside_a_town_and_beside_a_sea():
    for level in ((0, 0), (-19, -24)):
        db = ground()
        db[:, 70:] = np.reshape(level, (2, 1, 1))
        assert_only_the_flood(seen(db).sarcd.flood())


def test_vh_shows_water_that_wind_hides_in_vv():
    stack = xr.Dataset({"vv": seen(ground(water=-12)), "vh": seen(ground() - 7, seed=1)})
    assert_only_the_flood(stack.sarcd.flood())
    assert not stack.sarcd.flood(var="vv").change.any()
    assert_only_the_flood(stack.assign(vv=seen(ground()), vh=stack.vh.where(False)).sarcd.flood())


def test_a_pixels_history_counts():
    db = ground(9)
    db[7, *FLOOD] = -20  # the flood had begun
    db[[1, 3, 4, 8], *FIELD] = -18  # this field often is as dark
    assert_only_the_flood(seen(db).sarcd.flood())
    lone = seen(db).sarcd.flood(before=7)
    assert not lone.change[FLOOD].any() and lone.change[FIELD].mean() > 0.9


def test_before_is_the_earlier_dates_of_the_same_orbit():
    db = ground(6)
    db[::2] -= 8
    stack = seen(db).assign_coords(orbit=("time", ["A1", "D2"] * 3))
    result = stack.sarcd.flood()
    assert (fitted(result)["before"], fitted(result)["after"]) == ([1, 3], [5])
    assert_only_the_flood(result)
    assert fitted(stack.sarcd.flood(after=2))["before"] == [0]
    with pytest.raises(InputError, match="same orbit"):
        stack.sarcd.flood(after=1)


def test_levels_may_vary_across_the_scene():
    db, wet = np.full((2, 128, 900), -10.0), np.zeros((128, 900), bool)
    wet[30:80, np.arange(900) % 150 < 60] = True
    db[1] -= wet * np.linspace(13, 7, 900)  # wind
    db += np.linspace(4, -4, 900)  # incidence angle
    stack = seen(db).assign_coords(x=10.0 * np.arange(900))
    result = stack.sarcd.flood()
    assert result.sarcd.evaluate(wet)["kappa"] > 0.93 and result.change.values[wet].mean() > 0.98
    part = stack[..., 600:].sarcd.flood(like=result)
    assert (part.change != result.change[:, 600:]).mean() < 1e-3


@pytest.mark.parametrize(("side", "share"), [(2000, 0.001), (128, 0.9), (256, 0)])
@pytest.mark.parametrize("looks", [1, 4.4])
def test_small_large_and_no_floods(side, share, looks):
    pair, truth = flood_pair(shape=(side, side), share=share, looks=looks)
    result = pair.sarcd.flood()
    assert result.change.values[~truth.change].mean() < (0.2 if share > 0.5 else 3e-4)
    # At one look, part of a field that was 7 dB darker than the rest counts as water before.
    assert not share or result.change.values[truth.change].mean() > (0.85 if looks == 1 else 0.9)


def miscalibrated(lake, levels, scale, gain):
    db = ground()
    db[:, *lake] = np.reshape(levels, (2, 1, 1))
    db[1] += gain * 0.9
    return seen(db + scale)


@given(st.sampled_from([(-21, -21), (-18, -24)]), st.floats(-30, 30), st.floats(-3, 3))
def test_calibration_does_not_matter(levels, scale, gain):
    assert_only_the_flood(miscalibrated(LAKE, levels, scale, gain).sarcd.flood())


@pytest.mark.parametrize("levels", [(-21, -21), (-18, -24)])
@pytest.mark.parametrize("scale", [-30, 2, 10])
def test_calibration_does_not_matter_beside_a_sea(levels, scale):
    assert_only_the_flood(miscalibrated(np.s_[70:, :], levels, scale, 0).sarcd.flood())


def test_tiles_leave_no_seam():
    pair = flood_pair()[0]
    whole = pair.sarcd.flood()
    tiled = pair.sarcd.flood(tile=50)
    np.testing.assert_allclose(tiled.score, whole.score, atol=1e-4)
    assert (tiled.change != whole.change).mean() < 1e-4


def test_it_says_when_it_cannot_tell():
    everywhere = seen(np.stack([ground()[0], ground()[0] - 10]))
    with pytest.warns(SarcdWarning, match="10.0 dB darker.*no flood is mapped.*water_db="):
        assert not everywhere.sarcd.flood().change.any()
    assert everywhere.sarcd.flood(water_db=-16).change.all()
    windy = seen(ground(water=-14))
    with pytest.warns(SarcdWarning, match="darkened by over 3 dB.*water_db="):
        windy.sarcd.flood()
    assert_only_the_flood(windy.sarcd.flood(water_db=-12.5))


def plain_history(dates, today):
    """The dry state, the flicker and the onset of one pixel."""
    steps = np.sort(np.abs(np.diff(dates)))
    steps, dates = steps[np.isfinite(steps)], [*dates[np.isfinite(dates)], today]
    halfway = min((max(dates[:-1]) + today) / 2, max(dates[:-1]))
    last = max(n for n, value in enumerate(dates[:-1]) if value >= halfway)
    dry = np.quantile(dates[: last + 1], rules.RULES.dry_quantile, method="higher")
    flicker = np.quantile(steps, 0.5, method="lower") / 0.954 if len(steps) > 3 else 0
    return dry, flicker, dates[last] - dates[last + 1]


@given(st.integers(0, 999), st.integers(1, 70))
def test_a_history_is_summed_up_as_the_plain_version_does(seed, dates):
    rng = np.random.default_rng(seed)
    history = np.where(rng.random((dates, 3, 3)) < 0.2, np.nan, rng.normal(size=(dates, 3, 3)))
    history[0], today = rng.normal(size=(2, 3, 3))
    found = np.array(levels_of(history, today[None]))[[0, 2, 3]]
    for y, x in np.ndindex(3, 3):
        expected = plain_history(history[:, y, x], today[y, x])
        np.testing.assert_allclose(found[:, y, x], expected, atol=1e-3)


@pytest.mark.parametrize(
    "dates",
    [
        "DWW",
        "DDWWWW",
        "D" + "W" * 30,
        "D" * 6 + "WWWW",
        "DWDDDW",
        "WWWWDDDD" * 3 + "WW",
        "DDDWWWWW" * 3,
    ],
)
def test_a_flood_may_last_and_come_back(dates):
    db = ground(len(dates))
    db[[date == "W" for date in dates], *FLOOD] = -20
    assert_only_the_flood(seen(db).sarcd.flood())


def test_a_crop_that_darkens_slowly_is_no_flood():
    db = ground(12)
    db[:, *FLOOD] = np.interp(np.arange(12), [4, 11], [-10, -19])[:, None, None]
    assert not seen(db).sarcd.flood().change.any()


@pytest.mark.parametrize("windy", [[0], [0, 2, 3, 5, 7]])
def test_a_lake_that_wind_had_roughened_is_no_flood(windy):
    vv = ground(windy[-1] + 2)
    vh = vv - 7
    vv[:, *LAKE], vh[:, *LAKE] = -24, -28
    vv[windy, *LAKE], vh[windy, *LAKE] = -11, -26.5
    stack = xr.Dataset({"vv": seen(vv), "vh": seen(vh, seed=1)})
    assert_only_the_flood(stack.sarcd.flood())
    if windy[1:]:
        assert_only_the_flood(stack.sarcd.flood(var="vv"))


def test_the_plot_and_the_report_give_both_waters_and_their_areas(tmp_path):
    db, grid = ground(), {"y": -100.0 * np.arange(128), "x": 100.0 * np.arange(128)}
    db[:, *LAKE] = -21
    result = seen(db).assign_coords(grid).rio.write_crs(32633).sarcd.flood()
    flooded, lake = (f"{int((result.water == n).sum()):,} ha" for n in (1, 2))
    legend = next(ax.get_legend() for ax in result.sarcd.plot().axes if ax.get_legend())
    result.sarcd.report(tmp_path / "page.html")
    for text in (
        [t.get_text() for t in legend.get_texts()],
        (tmp_path / "page.html").read_text("utf-8"),
    ):
        assert f"flooded: {flooded}" in text and f"permanent water: {lake}" in text


@quiet
def test_real_floods(data):
    rng, found, cut = np.random.default_rng(1), [], []
    for folder in sorted(path for path in (data / "floods").iterdir() if path.is_dir()):
        pair = sarcd_xr.open_stack([folder / "before.tif", folder / "after.tif"]).vv.load()
        shifted = pair.copy(data=pair.values * 10 ** rng.uniform(-0.25, 0.25, (2, 1, 1)))
        found.append(shifted.sarcd.flood().sarcd.evaluate(folder / "truth.png")["kappa"])
        darker = pair.sarcd.threshold(direction="decrease")
        cut.append(darker.sarcd.evaluate(folder / "truth.png")["kappa"])
    assert np.mean(found) >= 0.652 and np.mean(cut) >= 0.59
    split_based = [0.6, 0.56, 0.55, 0.6, 0.75, 0.49, 0.83, 0.84, 0.87, 0.35]
    assert (np.array(cut) > np.array(split_based) / 2).all()


@quiet
@pytest.mark.parametrize("var", [None, "vv"])
def test_real_pairs_with_no_flood(data, var):
    shares = []
    for folder in sorted((data / "series/opera_rtc").iterdir()):
        stack = sarcd_xr.open_stack(folder).load()
        shares += [
            stack.sarcd.flood(before=a, after=b, var=var).change.mean()
            for a, b in pairwise(stack.time.values)
        ]
    assert len(shares) == 120 and np.mean(shares) <= 0.001 and np.max(shares) <= 0.02


@quiet
def test_farmland_pairs_with_no_flood(data):
    shares = []
    for path in sorted((data / "series/farmland").glob("*.nc")):
        stack = sarcd_xr.open_stack(path).load()
        stack = stack.sel(time=stack.orbit == stack.orbit[0]) if "orbit" in stack.coords else stack
        pairs = pairwise(stack.time.values)
        shares += [stack.sarcd.flood(before=a, after=b).change.mean() for a, b in pairs]
    assert len(shares) > 250 and np.mean(shares) <= 5e-4


def test_the_command_on_two_files(data, tmp_path):
    files = [data / f"floods/guyana/{name}.tif" for name in ("before", "after")]
    told = sarcd("flood", *files, "-o", tmp_path / "flood.tif", "--plot", tmp_path / "flood.png")
    assert f"{int(sarcd_xr.open_stack(files).sarcd.flood().change.sum()):,} of" in told


def test_a_warning_points_at_the_call():
    pair, _ = sarcd_xr.simulate.flood_pair(shape=(64, 64))
    pair.vv.values[1] /= 100
    for call in (pair.sarcd.flood, lambda: sarcd_xr.flood(pair)):
        with pytest.warns(SarcdWarning, match="whole scene") as caught:
            call()
        assert caught[0].filename == __file__
