"""`decompose` on whole objects: visits, flicker, polarisations and real ground."""

import json

import numpy as np
import pytest
import xarray as xr
from helpers import fitted, series, speckle
from scipy import ndimage

import sarcd_xr
from sarcd_xr.errors import InputError, SarcdWarning

SHIP, BUILDING = np.s_[20:26, 10:30], np.s_[40:46, 40:46]
LAND = ("T137-292319-IW2", "T137-292320-IW2", "T137-292323-IW2")


def visited(pattern, db, looks=1, box=SHIP, shape=(48, 48)):
    on = np.array([state == "1" for state in pattern])
    values = 0.01 * speckle((len(on), *shape), looks)
    values[on, *box] *= 10 ** (np.reshape(db, (-1, 1, 1)) / 10)
    return series(values), on


def there(result, box=SHIP):
    return (result.scatterers.values[:, *box] > 0).mean(axis=(1, 2))


def burst(data, name=LAND[0]):
    return sarcd_xr.open_stack(data / "series/opera_rtc" / name).load()


@pytest.mark.kernel
@pytest.mark.parametrize(
    "pattern",
    ["01", "10000", "00100", "00001", "11110", "01111", "11011", "0110010011", "1" * 15 + "0"],
)
def test_a_ship_is_there_on_its_dates_and_keeps_its_outline(pattern):
    stack, on = visited(pattern, 25)
    result = stack.sarcd.decompose()
    np.testing.assert_allclose(there(result), on, atol=0.05)
    assert result.change.sum() < 1.1 * 120
    assert np.median(result.n_changes[SHIP]) == np.count_nonzero(np.diff(on))
    assert float(result.background[SHIP].median()) == pytest.approx(0.01, rel=0.3)


@pytest.mark.parametrize("stay", ["visit", "first", "last", "lasting"])
def test_recall_holds_at_every_length(stay):
    flicker = np.random.default_rng(1).uniform(12, 26, 40)
    for dates in range(4, 41):
        start = {"visit": "011", "first": "1", "last": "0" * (dates - 1) + "1", "lasting": "00"}
        pattern = start[stay].ljust(dates, "01"[stay == "lasting"])
        stack, on = visited(pattern, flicker[: pattern.count("1")], looks=4.4, shape=(36, 40))
        np.testing.assert_allclose(there(stack.sarcd.decompose()), on, atol=0.03, err_msg=pattern)


@pytest.mark.parametrize("looks", [1, 4.4])
def test_a_lone_scatterer_stays_alone(looks):
    result = visited("0011100000", 40, looks, np.s_[20:21, 20:21])[0].sarcd.decompose()
    assert np.argwhere(result.change.values[15:26, 15:26]).tolist() == [[5, 5]]


def test_an_object_wider_than_its_surroundings_is_whole():
    box = np.s_[40:110, 40:110]
    result = visited("00110000", 15, 4.4, box, (150, 150))[0].sarcd.decompose()
    assert result.change[box].mean() > 0.99 and result.change.sum() < 1.02 * 70**2


def test_ships_side_by_side_keep_their_own_dates():
    stack, on = visited("0110000", 20, 4.4)
    stack.values[4:6, 26:32, 10:30] *= 100
    result = stack.sarcd.decompose()
    np.testing.assert_allclose(there(result), on, atol=0.02)
    np.testing.assert_allclose(there(result, np.s_[26:32, 10:30]), np.roll(on, 3), atol=0.02)


def test_wind_around_a_ship_is_no_target_and_rescales_no_land():
    stack, on = visited("01000000", 20, 4.4, shape=(96, 128))
    wind = np.array([0, -3, 7, 0, 5, -2, 0, 6])
    stack.values[..., :90] *= 10 ** (wind[:, None, None] / 10)
    stack.values[..., 90:] *= 30
    result = stack.sarcd.decompose()
    assert np.abs(fitted(result)["gain"]["db"]).max() < 0.2
    np.testing.assert_allclose(there(result), on, atol=0.02)
    assert result.change.sum() < 130


@pytest.mark.parametrize("pattern", ["01010", "10101", "0110110", "1101011101"])
@pytest.mark.parametrize("db", [18, 40])
def test_a_stay_ends_when_the_berth_is_empty(pattern, db):
    stack, on = visited(pattern, db)
    np.testing.assert_allclose(there(stack.sarcd.decompose()), on, atol=0.1)


def test_a_mirror_and_a_calibration_change_no_target():
    stack = visited("0110010", 14, shape=(51, 61))[0]
    change = stack.sarcd.decompose(normalize=False).change.values
    other = series(7 * stack.values[:, ::-1, ::-1]).sarcd.decompose(normalize=False).change.values
    assert change.sum() > 100 and (change != other[::-1, ::-1]).sum() <= 1


def test_no_data_around_an_area_acts_as_a_crop():
    stack, box = visited("0110010", 20, 4.4, shape=(100, 100))[0], np.s_[12:36, 4:40]
    stack.values[3] *= 10
    blanked = np.full_like(stack.values, np.nan)
    blanked[:, *box] = stack.values[:, *box]
    masked, crop = (s.sarcd.decompose(normalize=False) for s in (series(blanked), stack[:, *box]))
    np.testing.assert_array_equal(masked.change[box], crop.change)
    assert masked.change[SHIP].all() and masked.change.sum() < 130


def test_tiles_change_no_pattern():
    stack = visited("0110010", 18, shape=(70, 70))[0]
    stack.values[2, 22:40, 25:] = np.nan
    whole = stack.sarcd.decompose()
    tiled = stack.sarcd.decompose(tile=13, halo=0)
    for name in ("change", "n_changes", "change_time", "score"):
        xr.testing.assert_equal(tiled[name], whole[name])


def test_the_cut_is_exact_for_the_dates_that_are_left():
    stack = visited("0110010", 18, 4.4, shape=(32, 36))[0]
    result = stack.sarcd.decompose(normalize=False)
    xr.testing.assert_equal(result, stack.sarcd.decompose(normalize=False, solver="pymaxflow"))
    free = stack.where(~(result.change & (result.scatterers > 0)))
    plain = free.sarcd.decompose(like=result, pool=1, max_changes=1, change_penalty=float("inf"))
    np.testing.assert_array_equal(plain.background, result.background)


def test_which_calls_are_the_papers_model():
    stack = visited("0011000", 25, 4.4)[0]
    for options in ({"change_penalty": 8}, {"likelihood": "rice"}, {"pool": 1, "max_changes": 1}):
        result = stack.sarcd.decompose(**options)
        given = json.loads(result.attrs["sarcd"])["given"]
        assert (given["pool"], given["max_changes"]) == (1, 1) and result.n_changes.max() <= 1
        xr.testing.assert_identical(stack.sarcd.decompose(like=result), result)
    for options in ({"change_penalty": 8, "pool": 5, "max_changes": "auto"}, {"pool": 1}):
        assert (stack.sarcd.decompose(**options).n_changes[SHIP] == 2).mean() > 0.95
    busy = visited("0101010101", 25, 4.4)[0]
    assert [busy.sarcd.decompose(max_changes=k).n_changes.max() <= k for k in (1, 4)] == [True] * 2
    with pytest.raises(InputError, match="pool=1"):
        stack.sarcd.decompose(likelihood="rice", pool=3)


def test_every_polarisation_is_heard():
    vh, on = visited("0001111000", 12, 4.4)
    stack = xr.Dataset({"vh": vh, "vv": series(0.1 * speckle(vh.shape, 4.4, seed=5))})
    result = stack.sarcd.decompose()
    np.testing.assert_allclose(there(result), on, atol=0.02)
    assert float(result.sarcd.regularized()[4, *SHIP].mean()) == pytest.approx(0.1, rel=0.2)
    assert stack.sarcd.decompose(var="vv").change[SHIP].mean() < 0.02
    xr.testing.assert_identical(stack.sarcd.decompose(like=result), result)
    with pytest.warns(SarcdWarning, match="No data was found in vh"):
        assert stack.assign(vh=vh.where(False)).sarcd.decompose().valid.all()


def test_real_land_is_quiet(data):
    assert np.mean([burst(data, name).sarcd.decompose().change.mean() for name in LAND]) <= 0.005


@pytest.mark.parametrize(
    ("name", "dates", "db"),
    [
        ("vv", np.s_[10:20], 15),
        ("vh", np.s_[15:], 12),
        ("vv", np.s_[15:], 7),
        ("vv", np.s_[7:8], 15),
    ],
)
def test_buildings_in_a_real_town(data, name, dates, db):
    stack = burst(data)
    stack[name].values[dates, *BUILDING] *= 10 ** (db / 10)
    on = np.zeros(31)
    on[dates] = 1
    np.testing.assert_allclose(there(stack.sarcd.decompose(), BUILDING), on, atol=0.12)


def test_like_knows_the_next_burst(data):
    first = burst(data).sarcd.decompose()
    second = burst(data, LAND[1]).sarcd.decompose(like=first)
    assert fitted(second)["gain"]["db"] == fitted(first)["gain"]["db"]


def test_the_port(data):
    stack = sarcd_xr.open_stack(data / "series/jeddah_port", unit="amplitude").load()
    result = stack.sarcd.decompose()
    assert np.ptp(fitted(result)["gain"]["db"]) < 0.6
    assert result.change[150:, 900:].mean() < 5e-4
    mean = ndimage.uniform_filter(stack.backscatter.values, (1, 5, 5))[:, 100:170, 255:310]
    emptied = mean[:2].mean(axis=0) > 4 * mean[2:].mean(axis=0)
    assert result.change.values[100:170, 255:310][emptied].mean() > 0.7


@pytest.mark.parametrize(
    "box", [np.s_[120:280, 500:720], np.s_[190:270, 590:710], np.s_[290:420, 460:620]]
)
def test_a_crop_of_a_terminal_keeps_its_ships_and_their_dates(data, box):
    stack = sarcd_xr.open_stack(data / "series/jeddah_port", unit="amplitude").load()
    whole, crop = (
        (result.scatterers.values > 0) & result.change.values
        for result in (stack.sarcd.decompose(), stack.isel(y=box[0], x=box[1]).sarcd.decompose())
    )
    whole = whole[:, *box]
    assert 2 * (whole & crop).sum() > 0.85 * (whole.sum() + crop.sum())


def test_a_very_wide_target_is_not_taken_for_ground():
    values = speckle((8, 320, 320), 4.4)
    values[5:, 100:220, 100:220] *= 16
    change = series(values).sarcd.decompose().change
    assert change[100:220, 100:220].mean() > 0.98 and change.sum() < 1.05 * 120**2
