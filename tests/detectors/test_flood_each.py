"""A flood through time."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from helpers import sarcd, speckle
from hypothesis import given
from hypothesis import strategies as st

import sarcd_xr
from sarcd_xr.algorithms.flood import history
from sarcd_xr.errors import InputError, SarcdWarning
from sarcd_xr.stats import DB_PER_LOG


def extents(radii, side=100):
    return np.hypot(*np.indices((side, side)) - side / 2) < np.reshape(radii, (-1, 1, 1))


def season(radii, **coords):
    wet = extents(radii)
    values = np.where(wet, 0.006, 0.1) * speckle(wet.shape, 5)
    values[:, :12, :12] = 0.006 * speckle((len(wet), 12, 12), 5)
    coords |= {"time": pd.date_range("2024-01-01", periods=len(wet), freq="6D")}
    coords |= {"y": 5e6 - 10.0 * np.arange(100), "x": 5e5 + 10.0 * np.arange(100)}
    images = {"vv": (("time", "y", "x"), values.astype("f4"), {"units": "intensity"})}
    return xr.Dataset(images, coords).rio.write_crs(32633), wet


def overlap(found, wet):
    return (np.asarray(found) & wet).sum() / (np.asarray(found) | wet).sum()


RISES_AND_FALLS = [0, 0, 0, 15, 25, 32, 25, 15, 0, 0]


@pytest.mark.parametrize(
    "radii",
    [RISES_AND_FALLS, [30, 20, 0, 0, 0, 0], [0, *[30] * 12, 0], [0, 30], [0, 25, 0, 0, 30, 0, 0]],
)
def test_every_date_is_mapped(radii):
    stack, wet = season(radii)
    result = stack.sarcd.flood(each=True)
    assert overlap(result.flooded, wet) > 0.9 and result.observed.all()
    assert not result.flooded[np.equal(radii, 0)].any()
    np.testing.assert_array_equal(result.change, result.flooded.any("time"))
    np.testing.assert_array_equal(result.change, result.water == 1)
    np.testing.assert_array_equal(result.flooded_dates, result.flooded.sum("time"))
    first = result.flooded.idxmax("time").where(result.change)
    np.testing.assert_array_equal(result.change_time, first)
    assert (result.water[:8, :8] == 2).all()


@given(st.integers(0, 2**16), st.integers(2, 9))
def test_the_dry_state_is_that_of_a_plain_loop(seed, dates):
    logs = np.random.default_rng(seed).normal(size=dates)
    logs[1:-1][logs[1:-1] > 1] = np.nan
    images = np.exp(logs).astype("f4").reshape(-1, 1, 1)
    found = list(history.each_date(images, np.arange(dates), np.ones(dates, bool)))[
        np.nanargmin(logs)
    ]
    known = logs[~np.isnan(logs)]
    is_dry, start = known >= (known.min() + known.max()) / 2, known.argmin()
    stop = start
    while start and not is_dry[start - 1]:
        start -= 1
    while stop < len(known) and not is_dry[stop]:
        stop += 1
    kept = np.r_[known[:start], known[stop:]] if start else known
    expected = np.quantile(kept, 0.7, method="higher"), abs(np.diff(known))[(start or stop) - 1]
    np.testing.assert_allclose(
        np.ravel([found.before, found.onset]) / DB_PER_LOG, expected, atol=1e-5
    )


def test_each_orbit_has_its_own_dry_state_and_after_picks_dates():
    stack, wet = season(RISES_AND_FALLS, orbit=("time", ["A1", "D2"] * 5))
    stack.vv[1::2, 85:] *= 0.08  # in shadow from one side
    result = stack.sarcd.flood(each=True)
    assert overlap(result.flooded, wet) > 0.9
    some = stack.sarcd.flood(each=True, after=slice("2024-01-20", "2024-02-01"))
    xr.testing.assert_equal(some.flooded, result.flooded[4:6])
    told = stack.sarcd.flood(each=True, before=slice(None, "2024-01-14"))
    assert overlap(told.flooded, wet) > 0.9
    xr.testing.assert_equal(stack.sarcd.flood(like=result).flooded, result.flooded)
    assert "flooded" not in stack.sarcd.flood(like=result, each=False)


def test_what_cannot_be_mapped_is_told():
    stack, _ = season(RISES_AND_FALLS, orbit=("time", ["A1"] * 9 + ["D2"]))
    with pytest.warns(SarcdWarning, match="2024-02-24 cannot be mapped"):
        assert stack.sarcd.flood(each=True).sizes["time"] == 9
    with pytest.raises(InputError, match="another of its orbit"):
        stack.sarcd.flood(each=True, after="2024-02-24")
    stack = stack.isel(time=slice(9))
    stack.vv[4], stack.vv[5, :50], stack.vv[7] = np.nan, np.nan, 0.006 * speckle((100, 100), 5)
    with pytest.warns(SarcdWarning) as told:
        result = stack.sarcd.flood(each=True)
    assert "No data was found on 2024-01-25" in str(told[0].message)
    assert "On 2024-02-12: The whole scene" in str(told[1].message)
    assert result.observed.mean(["y", "x"]).values[3:7].tolist() == [1, 0, 0.5, 1]


def test_each_date_is_read_once_and_tiles_leave_no_trace():
    stack, reads = season(RISES_AND_FALLS)[0], []
    lazy = da.from_array(stack.vv.values, (1, -1, -1))
    lazy = lazy.map_blocks(lambda a: reads.append(len(a)) or a, meta=np.empty((0, 0, 0), "f4"))
    result = stack.assign(vv=stack.vv.copy(data=lazy)).sarcd.flood(each=True, tile=40)
    reads.clear()
    xr.testing.assert_allclose(result.compute(), stack.sarcd.flood(each=True))
    assert sum(reads) == len(lazy)


def test_the_plot_the_report_and_the_tables_give_the_area_by_date(tmp_path):
    season(RISES_AND_FALLS)[0].sarcd.write(tmp_path / "in.zarr")
    sarcd("flood", tmp_path / "in.zarr", "--each", "-o", tmp_path / "r.zarr")
    result = sarcd_xr.open_result(tmp_path / "r.zarr")
    hectares = result.flooded.sum(["y", "x"]).to_series() / 100
    (ax,) = (ax for ax in result.sarcd.plot().axes if ax.get_title() == "area by date")
    assert [bar.get_height() for bar in ax.patches] == pytest.approx(list(hectares))
    assert ax.get_ylabel() == "flooded (hectares)"
    listed = result.sarcd.events(split="date").groupby("date").area_m2.sum() / 1e4
    assert listed.to_dict() == pytest.approx(hectares[hectares > 0].to_dict())
    zone = result.sarcd.zonal(shapely.box(*result.rio.bounds()))
    assert zone.changed_m2[0] == result.sarcd.events().area_m2.sum() == 100 * result.change.sum()
    result.sarcd.report(tmp_path / "page.html")


@pytest.mark.parametrize("burst", ["T137-292319-IW2", "T137-292323-IW2"])
@pytest.mark.parametrize("names", [["vv"], ["vv", "vh"]])
def test_a_flood_that_rises_and_falls_in_a_real_series(data, burst, names):
    stack = sarcd_xr.open_stack(data / "series/opera_rtc" / burst)[names].load()
    assert not stack.sarcd.flood(each=True).change.any()
    wet = extents([0] * 12 + [12, 20, 28, 32, 28, 20, 12] + [0] * 12)
    for name, db in zip(names, (-21, -28), strict=False):
        stack[name].values[wet] = 10 ** (db / 10) * speckle((wet.sum(),), 10)
    assert overlap(stack.sarcd.flood(each=True).flooded, wet) > 0.9
