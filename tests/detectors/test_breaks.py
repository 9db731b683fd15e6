import numpy as np
import pytest
import xarray as xr
from helpers import fitted, series, speckle

import sarcd_xr
from sarcd_xr.authoring import clean_stack
from sarcd_xr.detectors.breaks import breaks
from sarcd_xr.detectors.breaks.change_points import pixel_steps
from sarcd_xr.errors import InputError

METHODS = ("robust", "omnibus")
BURSTS = ("T137-292319-IW1", "T137-292319-IW2", "T137-292320-IW2", "T137-292323-IW2")


def dual(dates, looks=10.0, side=32):
    shape = (dates, side, side)
    return xr.Dataset({p: series(speckle(shape, looks, n)) for n, p in enumerate(("vh", "vv"))})


def scaled(stack, dates, db, rows=slice(4), cols=slice(None)):
    stack = stack.copy(deep=True)
    for images in stack.values():
        images.values[dates, rows, cols] *= 10 ** (db / 10)
    return stack


@pytest.mark.parametrize(
    ("dates", "looks", "gaps"), [(2, 1, 0), (2, 4.4, 0), (30, 1, 0), (30, 4.4, 0.3), (1000, 4.4, 0)]
)
def test_omnibus_flags_pfa_of_pure_speckle(dates, looks, gaps):
    stack, pfa = dual(dates, looks, 64 if dates > 100 else 160), 0.05 if dates > 100 else 0.01
    for n, images in enumerate(stack.values()):
        images.values[np.random.default_rng(9 + n).random(images.shape) < gaps] = np.nan
    for images in (stack, stack.vv):
        rate = breaks(images, method="omnibus", pfa=pfa).change.mean()
        assert rate == pytest.approx(pfa, rel=0.3)


@pytest.mark.parametrize(("dates", "looks", "gaps"), [(12, 4.4, 0), (40, 1, 0), (60, 4.4, 0.4)])
def test_robust_holds_pfa_on_speckle(dates, looks, gaps):
    stack = dual(dates, looks, 128)
    stack.vh.values[np.random.default_rng(5).random(stack.vh.shape) < gaps] = np.nan
    assert 0.003 < breaks(stack, pfa=0.01, min_db=0).change.mean() < 0.013


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("edges", [(25,), (20, 32), (15, 30, 45), (10, 20, 30, 40, 50)])
def test_counts_and_dates_several_breaks(method, edges):
    low = np.searchsorted(edges, np.arange(60), side="right") % 2 == 1
    found = breaks(scaled(dual(60), low, -8), method=method, normalize=False).isel(y=slice(4))
    assert (found.n_changes == len(edges)).mean() > 0.95
    assert (found.change_time == edges[0]).mean() > 0.95
    assert (found.last_change_time == edges[-1]).mean() > 0.95
    assert found.change_db.median() == pytest.approx(-8, abs=0.3)
    assert found.before.median() == pytest.approx(1, rel=0.05)
    assert found.after.median() == pytest.approx(10**-0.8 if low[-1] else 1, rel=0.05)


@pytest.mark.parametrize("dates", [0, 17, 39, slice(17, 19), slice(38, 40)])
def test_a_passing_ship_is_no_break(dates):
    assert breaks(scaled(dual(40), dates, 25)).change[:4].mean() < 0.02


def test_a_ship_does_not_move_a_break():
    found = breaks(scaled(scaled(dual(40), slice(15, None), -8), 30, 15)).isel(y=slice(4))
    assert ((found.change_time == 15) & (found.n_changes == 1)).mean() > 0.95


@pytest.mark.parametrize("method", METHODS)
def test_limits_on_size_duration_and_number(method):
    stack = scaled(scaled(dual(60), slice(20, 26), -12), slice(45, None), 5)

    def count(**options):
        return breaks(stack, method=method, **options).n_changes[:4].median()

    assert (count(), count(min_db=8), count(min_db=15), count(max_changes=2)) == (3, 2, 0, 2)
    flood = scaled(dual(60), slice(20, 26), -12)
    assert breaks(flood, method=method, min_duration=10).change[:4].mean() < 0.05


@pytest.mark.parametrize("method", METHODS)
def test_orbits_add_their_evidence_and_are_not_pooled(method):
    stack = scaled(dual(48), slice(None, None, 2), 7, rows=slice(16))
    stack = scaled(stack, slice(21, None), -8).assign_coords(orbit=("time", ["A1", "D2"] * 24))
    result = breaks(stack, method=method)
    assert result.change[4:].mean() < 0.005
    assert (result.change_time[:4] == 21).mean() > 0.95
    assert result.change_db[:4].median() == pytest.approx(-8, abs=0.3)
    assert breaks(stack, method=method, orbit="A1").change_time[:4].median() == 22


@pytest.mark.parametrize("method", METHODS)
def test_missing_data(method):
    stack = scaled(dual(40), slice(20, None), -8)
    stack = scaled(scaled(stack, slice(20, 22), np.nan), slice(None), np.nan, rows=31)
    stack.vv.values[:, 0] = np.nan
    result = breaks(stack, method=method)
    assert (result.change_time[:4] == 22).mean() > 0.95
    assert result.change_db[0].median() == pytest.approx(-8, abs=0.5)
    assert result.valid[:31].all()
    assert not result.valid[31].any()
    assert result.score[31].isnull().all()


def test_scene_wide_swings_are_removed():
    stack = scaled(dual(40), slice(10, 25), -5, rows=slice(None))
    assert breaks(stack).change.mean() < 0.005
    assert breaks(stack, normalize=False).change.mean() > 0.95


@pytest.mark.parametrize("method", METHODS)
def test_tiles_change_nothing(method):
    stack = scaled(dual(30), slice(12, None), -8)
    whole = breaks(stack, method=method)
    assert fitted(whole)["var"] == ["vv", "vh"]
    xr.testing.assert_allclose(breaks(stack, like=whole, tile=13), whole, atol=1e-3)


def test_pixel_steps_match_the_maps():
    stack = scaled(dual(30), slice(12, None), -8)
    result = breaks(stack)
    times, values, levels = pixel_steps(result, clean_stack(stack, None, None, None), 2, 5)
    assert times[1:][np.diff(levels["vv"]) != 0] == [12]
    assert levels["vv"][-1] - levels["vv"][0] == pytest.approx(
        result.change_db.values[2, 5], abs=1e-3
    )
    assert levels["vh"][0] == pytest.approx(values["vh"][:12].mean(), abs=1e-3)


@pytest.mark.parametrize(
    ("dates", "options", "message"),
    [
        (5, {}, "method='omnibus'"),
        (1, {"method": "omnibus"}, "at least 2 dates"),
        (10, {"min_duration": 6}, "counts dates"),
    ],
)
def test_bad_input(dates, options, message):
    with pytest.raises(InputError, match=message):
        breaks(dual(dates), **options)


def test_shuffled_bursts_hold_pfa_and_show_implanted_drops(data):
    rng, found, dated = np.random.default_rng(0), [], []
    for burst in BURSTS:
        stack, alarms = sarcd_xr.open_stack(data / "series/opera_rtc" / burst).load(), []
        for date in (8, 15, 24):
            shuffled = stack.isel(time=rng.permutation(31)).assign_coords(time=stack.time.values)
            alarms.append(breaks(shuffled).change.mean())
            box = (slice(3 * date, 3 * date + 10),) * 2
            times = breaks(scaled(shuffled, slice(date, None), -6, *box)).change_time[box]
            found.append(times.notnull().mean())
            dated.append((times == stack.time.values[date]).mean())
        # A shuffle may put dates of the same patchy weather together, which makes a true dip.
        assert np.mean(alarms) < 5e-3
        assert np.mean(dated[-3:]) > 0.9
    assert np.mean(found) > 0.98
    assert np.mean(dated) > 0.9


def test_finds_the_strip_and_not_the_winter_dip(data):
    stack = sarcd_xr.open_stack(data / "series/tuwien_vh").load()
    drop = 10 * np.log10(stack.vh[-40:].mean("time") / stack.vh[:25].mean("time"))
    result = breaks(stack)
    assert result.change.values[drop < -4].mean() > 0.8
    # By default a drop of 1.5 dB counts, and so does the rim of the strip. The manual has the rate.
    assert result.change.values[drop > -1.5].mean() < 0.005
    assert result.change.values[drop > -2].mean() < 0.02
    for options in ({"min_db": 3}, {"pool": 1}):
        change = breaks(stack, **options).change.values
        assert change[drop < -4].mean() > 0.8 and change[drop > -2].mean() < 0.002
    times = np.sort(result.change_time.values[result.change.values])
    assert np.datetime64("2020-12-01") < times[times.size // 2] < np.datetime64("2021-03-21")


def test_an_empty_polarisation_is_left_out():
    stack = sarcd_xr.simulate.scatterer_series(shape=(32, 32), dates=12)[0]
    both = stack.assign(vh=stack.vv * np.nan)
    with pytest.warns(sarcd_xr.errors.SarcdWarning, match="No data was found in vh"):
        result = both.sarcd.breaks()
    assert result.equals(stack.sarcd.breaks())
    assert result.equals(both.sarcd.breaks(like=result))


def test_a_pixel_needs_the_stack_that_was_used():
    stack = sarcd_xr.simulate.scatterer_series(shape=(32, 32), dates=12)[0]
    stack["vh"] = stack.vv
    result = stack.sarcd.breaks()
    for part in (stack.vv, stack.isel(time=slice(8))):
        with pytest.raises(sarcd_xr.errors.InputError, match="stack whole"):
            result.sarcd.plot_pixel(part, row=1, col=1)


def test_omnibus_finds_a_drop_before_a_rise():
    levels = 10 ** (np.repeat([0, -6, 0, 6], 15) / 10)[:, None, None]
    stack = series(levels * speckle((60, 20, 20), 4.4))
    result = stack.sarcd.breaks(method="omnibus", looks=4.4, normalize=False)
    assert (result.n_changes == 3).mean() > 0.8
    assert result.change_db.median() == pytest.approx(-6, abs=0.5)
