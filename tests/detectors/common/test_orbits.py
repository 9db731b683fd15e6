"""Passes of different orbits are told apart, and never pooled."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from helpers import sarcd, series, speckle

from sarcd_xr.errors import InputError, SarcdWarning
from sarcd_xr.io.clean.normalize import normalize
from sarcd_xr.simulate import scatterer_series

DATES = 16
DAYS = pd.date_range("2024-01-01", periods=DATES, freq="6D")
TELLS = {
    "labels": {"orbit": ("time", ["A015", "D022"] * 8)},
    "stac": {
        "sat:relative_orbit": ("time", [15, 22] * 8),
        "sat:orbit_state": ("time", ["ascending", "descending"] * 8),
    },
    "direction": {"orbitProperties_pass": ("time", ["ASCENDING", "DESCENDING"] * 8)},
    "clock": {"time": DAYS + pd.to_timedelta(["17:20:03", "05:08:07"] * 8)},
}


def alternating(tell="labels"):
    """Each geometry sees another texture."""
    textures = np.tile(speckle((2, 40, 40), 0.7, seed=5), (8, 1, 1))
    return series(textures * speckle(textures.shape, 4.4)).assign_coords(
        {"time": DAYS} | TELLS[tell]
    )


@pytest.mark.parametrize("tell", TELLS)
def test_told_apart(tell):
    stack = alternating(tell)
    labels = normalize(stack).orbit.values
    assert len(set(labels)) == 2
    assert len(set(labels[::2])) == 1
    assert stack.sarcd.breaks().change.mean() < 0.005


@pytest.mark.parametrize("method", ["decompose", "threshold", "manifold"])
def test_other_detectors_ask(method):
    detect = getattr(alternating().sarcd, method)
    with pytest.raises(InputError, match=r"'A015' \(8 dates\).*orbit="):
        detect()
    alone = getattr(alternating().isel(time=slice(1, None, 2)).sarcd, method)()
    assert detect(orbit="D022").score.equals(alone.score)
    with pytest.raises(InputError, match="matches no date"):
        detect(orbit=99)


@pytest.mark.parametrize("orbit", [22, "22", "d22", "descending", "D"])
def test_ways_to_name_one(orbit):
    assert set(alternating("stac").sarcd.despeckle(method="boxcar", orbit=orbit).orbit.values) == {
        "D022"
    }


def test_explicit_dates_need_only_share_their_orbit():
    stack = alternating()
    assert stack.sarcd.threshold(before=DAYS[0], after=DAYS[2]).change.mean() < 0.01
    with pytest.raises(InputError, match="orbit="):
        stack.sarcd.threshold(before=DAYS[0], after=DAYS[1])


def test_despeckle_borrows_only_within_an_orbit():
    both, one = (alternating().sarcd.despeckle(orbit=orbit) for orbit in (None, "A"))
    np.testing.assert_allclose(both[::2], one)


def test_what_is_no_mix():
    plain = series(speckle((DATES, 4, 4), 1))
    for coords in (
        {"time": pd.date_range("2024-01-01 00:30", periods=DATES, freq="h")},
        {"time": pd.date_range("2024-01-01 01:00", periods=DATES, freq="12h")},
        {"time": DAYS + pd.to_timedelta(["23:59:50", "00:00:10"] * 8)},
        {"orbit": ("time", 40_000 + 175 * np.arange(DATES))},
    ):
        assert "orbit" not in normalize(plain.assign_coords(coords)).coords


def test_command_line(tmp_path):
    alternating().to_dataset(name="vv").to_netcdf(source := tmp_path / "mixed.nc")
    assert "--orbit" in sarcd("decompose", source, "-o", tmp_path / "a.zarr", status=2)
    flags = ["--orbit", "A", "--max-changes", "none", "--no-normalize"]
    assert "1,600 valid" in sarcd("decompose", source, *flags, "-o", tmp_path / "a.zarr")
    assert "1,600 valid" in sarcd("breaks", source, "--min-db", 3, "-o", tmp_path / "b.zarr")


@pytest.mark.parametrize("zone", ["America/New_York", "Europe/Paris"])
def test_daylight_saving_makes_no_orbit(zone):
    stack = scatterer_series(shape=(32, 32), dates=40)[0]
    local = stack.assign_coords(time=pd.date_range("2024-01-01", periods=40, freq="12D", tz=zone))
    np.testing.assert_array_equal(local.sarcd.decompose().change, stack.sarcd.decompose().change)


def labels(times, told=None):
    stack = series(speckle((len(times), 4, 4), 1)).assign_coords(time=pd.to_datetime(times))
    stack = normalize(stack if told is None else stack.assign_coords(orbit=("time", told)))
    return list(stack.orbit.values) if "orbit" in stack.coords else None


def test_a_label_has_one_spelling_and_lends_it_by_the_clock():
    times = DAYS[:5] + pd.to_timedelta(["17:20:03"] * 4 + ["05:08:07"])
    assert labels(times, ["A35", "035", "T35", "", ""]) == [*["A035"] * 4, "05:08"]


def test_the_clock_tells_a_pair_apart():
    assert labels(["2023-01-03T17:20", "2023-01-08T05:40"]) == ["17:20", "05:40"]
    assert labels(["2023-01-03T17:20", "2023-01-15T17:21"]) is None


def test_two_tracks_of_2026_stay_apart_in_a_monitor():
    days = pd.Timestamp("2026-04-10") + pd.to_timedelta(np.cumsum([6, 1, 5] * 3)[:8], "D")
    times = np.sort([*(days + pd.Timedelta("16:41:00")), *(days + pd.Timedelta("3D05:12:00"))])
    assert len(set(labels(times))) == 2
    stack = series(speckle((16, 32, 32), 5)).assign_coords(time=times)
    assert stack.sarcd.monitor().sizes["series"] == 2


@pytest.mark.parametrize(
    ("first", "steps", "is_mixed"),
    [
        ("2023-01-03", [5, 7] * 4, True),
        ("2023-01-03", [5], True),
        ("2026-05-03", [3, 3, 1, 5] * 2, True),
        ("2026-05-03", [1, 5, 6] * 3, False),
        ("2023-01-03", [6, 12, 24] * 3, False),
        ("2023-01-03", [11] * 8, False),
        ("2023-01-01", [31, 28, 31, 30], False),
    ],
)
def test_dates_that_one_track_cannot_have(first, steps, is_mixed):
    times = pd.Timestamp(first) + pd.to_timedelta(np.cumsum([0, *steps]), "D")
    stack = series(0.1 * speckle((len(times), 32, 32), 5)).assign_coords(time=times)
    with pytest.warns(SarcdWarning, match="one orbit") if is_mixed else nullcontext():
        assert stack.sarcd.flood().change.mean() < 0.01
