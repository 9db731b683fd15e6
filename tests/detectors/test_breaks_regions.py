"""`breaks` with its neighbours: weak regions, slow speckle, a known date and real forests."""

import warnings

import numpy as np
import pytest
import xarray as xr
from helpers import fitted, series, speckle
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

import sarcd_xr
from sarcd_xr.algorithms.series import known_date, regions, rules
from sarcd_xr.errors import InputError, SarcdWarning

BOX = np.s_[20:50, 10:40]
LAND = ("T137-292319-IW2", "T137-292320-IW2", "T137-292323-IW2")


def changed(db, box=BOX, dates=np.s_[15:], shape=(30, 80, 80)):
    values = speckle(shape, 4.4)
    values[dates, *box] *= 10 ** (db / 10)
    return series(values)


def slow(correlation, dates, blur):
    noise = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(dates, 160, 160)), (0, blur, blur)
    )
    for t in range(1, dates):
        noise[t] = correlation * noise[t - 1] + np.sqrt(1 - correlation**2) * noise[t]
    return series(np.exp(0.45 * noise / noise.std()))


@pytest.fixture(scope="module")
def land(data):
    return [sarcd_xr.open_stack(data / "series/opera_rtc" / name).load() for name in LAND]


def implanted(stack, date, db, side):
    stack, box = stack.copy(deep=True), np.s_[2 * date : 2 * date + side, 30 : 30 + side]
    for images in stack.values():
        images.values[date:, *box] *= 10 ** (-db / 10)
    return stack, box


@pytest.mark.kernel
@pytest.mark.parametrize(
    ("db", "least", "halo"), [(-2, 0.85, 0.05), (-8, 0.995, 0.01), (25, 0.995, 0.01)]
)
def test_a_region_keeps_its_outline(db, least, halo):
    result = changed(db).sarcd.breaks()
    assert (result.change_time[BOX] == 15).mean() > least
    assert result.change.sum() - result.change[BOX].sum() < halo * 900
    assert (result.change == (result.score > 3)).all()
    assert db != -2 or changed(db).sarcd.breaks(pool=1).change[BOX].mean() < 0.2


@pytest.mark.parametrize("box", [np.s_[30:31, 30:31], np.s_[30:31, 10:70]])
def test_a_strong_pixel_or_line_gives_its_neighbours_nothing(box):
    change = changed(25, box).sarcd.breaks().change
    assert change[box].all() and change[26:35, 6:74].sum() <= change[box].size + 2


@pytest.mark.parametrize(
    ("correlation", "dates", "blur"), [(0, 30, 1.5), (0.3, 30, 0), (0.6, 60, 1.5)]
)
def test_pfa_holds_on_slow_and_filtered_speckle(correlation, dates, blur):
    result = slow(correlation, dates, blur).sarcd.breaks(pfa=0.005, min_db=0)
    assert result.change.mean() < 0.01
    assert (fitted(result)["memory"]["1"][0] > 1.4) == (correlation > 0)


def test_direction_picks_the_breaks_that_count():
    stack = changed(-8, dates=np.s_[10:20])
    stack.values[20:, 60:, 60:] *= 6
    down, up = (
        stack.sarcd.breaks(direction=way, max_changes=1) for way in ("decrease", "increase")
    )
    assert ((down.change_time[BOX] == 10) & (down.change_db[BOX] < 0)).mean() > 0.98
    assert ((up.change_time[BOX] == 20) & (up.n_changes[BOX] == 1)).mean() > 0.98
    assert up.change[60:, 60:].mean() > 0.98 and down.change[60:, 60:].mean() < 0.01


@pytest.mark.parametrize("share", [0.35, 0.5, 0.65])
def test_the_gain_does_not_absorb_a_large_clearing(share):
    box = np.s_[: int(80 * share), :]
    stack = changed(-2.5, box)
    stack.values *= 10 ** np.random.default_rng(1).normal(0, 0.07, (30, 1, 1)).astype("f4")
    result = stack.sarcd.breaks()
    assert result.change[box].mean() > 0.95 and result.change[int(80 * share) + 2 :].mean() < 0.01
    assert float(result.change_db[box].median()) == pytest.approx(-2.5, abs=0.25)


@pytest.mark.kernel
@pytest.mark.parametrize("at", [None, 15])
def test_tiles_and_strips_change_nothing(at, monkeypatch):
    stack = changed(-3)
    stack.values[14:17, 25:30] = np.nan
    whole = stack.sarcd.breaks(at=at)
    assert (whole.change_time[26:29, 12:38] == 17).mean() > 0.7
    monkeypatch.setattr(regions, "_STRIP_VALUES", 1)
    xr.testing.assert_allclose(stack.sarcd.breaks(like=whole, at=at, tile=37), whole, atol=1e-3)


@pytest.mark.parametrize("dates", [2, 12])
def test_a_known_date_needs_one_image_after_it(dates):
    stack = changed(-5, dates=np.s_[-1:], shape=(dates, 80, 80))
    stack = stack.assign_coords(
        time=np.datetime64("2023-02-08T03", "ns") - np.arange(dates)[::-1] * np.timedelta64(12, "D")
    )
    result = stack.sarcd.breaks(at="2023-02-06")
    assert (result.change_time[BOX] == stack.time[-1]).mean() > 0.8 and result.change[
        55:
    ].mean() < 0.003
    assert result.equals(stack.sarcd.breaks(at="2023-02-08"))
    assert result.sarcd.plot_pixel(stack, row=30, col=20).axes[0].lines
    for at in ("2023-02-09", "2001-01-01", "soon", 3, ["2023-02-06"]):
        with pytest.raises(InputError, match=r"^at="):
            stack.sarcd.breaks(at=at)


@pytest.mark.parametrize("method", ["robust", "omnibus"])
def test_a_known_date_holds_pfa(method):
    result = series(speckle((10, 200, 200), 4.4)).sarcd.breaks(
        at=9, method=method, pfa=0.01, min_db=0
    )
    assert 0.003 < result.change.mean() < 0.015


@given(st.integers(0, 999), st.integers(2, 7))
def test_the_known_date_is_students_test(seed, at):
    values = np.random.default_rng(seed).gamma(4, size=(1, 9, 1))
    roots = values.ravel() ** 0.25 / (values**0.25).mean()
    own = (roots[:at].var() * at + roots[at:].var() * (9 - at)) / 7
    t = abs(stats.ttest_ind(roots[:at], roots[at:]).statistic)
    score = known_date.screen(values, np.zeros(9, int), at, known_date.Spread((own,), (own,)))
    assert 10 ** -score[0] == pytest.approx(2 * stats.t.sf(t, 7 + rules.BREAKS.prior_dates))


def test_omnibus_is_the_textbook_test_and_warns_of_real_ground(land):
    with pytest.warns(SarcdWarning, match="assumes independent speckle"):
        land[0].sarcd.breaks(method="omnibus")
    with pytest.raises(InputError, match="each pixel alone"):
        land[0].sarcd.breaks(method="omnibus", pool=3)


def test_real_land_is_quiet(land):
    shares = [stack.sarcd.breaks().change.mean() for stack in land]
    assert np.mean(shares) <= 0.005 and max(shares) <= 0.01


@pytest.mark.parametrize(("db", "dates"), [(3.5, 3), (4, 2), (3, 5)])
def test_a_clearing_that_grows_back_on_real_land(land, db, dates):
    found = []
    for stack, date in ((stack.copy(deep=True), date) for stack in land for date in (8, 17)):
        for images in stack.values():
            images.values[date : date + dates, 60:70, 20:30] *= 10 ** (-db / 10)
        found.append((stack.sarcd.breaks().change_time[60:70, 20:30] == stack.time[date]).mean())
    assert np.mean(found) > 0.75


def test_a_dip_needs_two_dark_dates_and_obeys_min_duration():
    stack = changed(-4, dates=np.s_[12:14])
    result = stack.sarcd.breaks()
    assert ((result.change_time[BOX] == 12) & (result.last_change_time[BOX] == 14)).mean() > 0.9
    assert stack.sarcd.breaks(min_duration=3).change.mean() < 0.005
    assert changed(-8, dates=np.s_[12:13]).sarcd.breaks().change.mean() < 0.005


def test_the_map_and_the_score_show_no_squares():
    stack = changed(-2)
    result = stack.sarcd.breaks()
    score = result.score.values
    assert (score[:, 1:] == score[:, :-1])[score[:, 1:] > 0.5].mean() < 0.01
    # A lattice would not move with the image.
    moved = stack[:, 1:, 1:].sarcd.breaks(like=result)
    xr.testing.assert_equal(moved.change[12:, 12:], result.change[13:, 13:])


@pytest.mark.parametrize("wander", [0.3, 1.8])
def test_a_known_date_tells_the_smallest_step_that_it_sees(wander):
    moved = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(200, 200)), 3)
    moved *= wander / moved.std()

    def found(db):
        values = speckle((2, 200, 200), 30)
        values[1] *= 10 ** (moved / 10)
        values[1, :40] *= 10 ** (db / 10)
        return series(values).sarcd.breaks(at=1)

    with warnings.catch_warnings(record=True, action="always") as heard:
        least = fitted(found(0))["smallest_db"]
        assert (least > 5) == (wander > 1) == any("only a step" in str(w.message) for w in heard)
        assert (
            found(1.6 * least).change[:40].mean()
            > 0.8
            > 0.4
            > found(0.5 * least).change[:40].mean()
        )


def test_a_lasting_change_of_the_whole_scene_is_told():
    with pytest.warns(SarcdWarning, match=r"moved by -2.5 dB.*stayed there.*mask="):
        changed(-2.5, np.s_[:, :]).sarcd.breaks()


@pytest.mark.parametrize(("db", "side", "least"), [(2, 30, 0.75), (3, 10, 0.75), (6, 10, 0.98)])
def test_recall_on_real_land(land, db, side, least):
    found, dated = [], []
    for stack, date in ((stack, date) for stack in land for date in (9, 15, 21)):
        scene, box = implanted(stack, date, db, side)
        times = scene.sarcd.breaks().change_time[box]
        found.append(times.notnull().mean())
        dated.append((times == stack.time[date]).mean())
    assert np.mean(found) >= least and np.mean(dated) >= 0.9 * np.mean(found)


def test_damage_on_real_land(land):
    found, elsewhere = [], []
    for stack, date in ((stack, date) for stack in land for date in range(10, 31, 4)):
        scene, box = implanted(stack.isel(time=slice(date + 1)), date, 4, 20)
        change = scene.sarcd.breaks(at=scene.time[-1]).change
        found.append(change[box].mean())
        elsewhere.append((change.sum() - change[box].sum()) / 9600)
    assert np.mean(found) >= 0.8 and np.mean(elsewhere) <= 0.01


def test_bolivia(data, tmp_path):
    with pytest.warns(SarcdWarning, match="one orbit"):  # its names give only the day
        stack = sarcd_xr.open_stack(data / "forest/bolivia_vv", "db")
        stack.sarcd.breaks().sarcd.write(tmp_path / "a.zarr")
    assert (
        sarcd_xr.evaluate(tmp_path / "a.zarr", data / "forest/bolivia_truth.tif")["kappa"] >= 0.94
    )


def test_the_clearing_in_riau_grows_outwards(data):
    result = sarcd_xr.open_stack(data / "forest/riau_vh", unit="db").sarcd.breaks().compute()
    assert result.change[26:48, 20:36].mean() > 0.95 and result.change[55:, :45].mean() < 0.01
    core, rim = (
        result.change_time[box].mean() for box in (np.s_[28:36, 26:34], np.s_[28:46, 2:12])
    )
    assert np.datetime64("2016-06-01") < core < rim - np.timedelta64(90, "D")
