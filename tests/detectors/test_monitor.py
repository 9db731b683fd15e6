import json
import warnings

import numpy as np
import pytest
import xarray as xr
from helpers import sarcd
from hypothesis import given, settings
from hypothesis import strategies as st
from rasters import CRS, TRANSFORM, write_raster
from stac_server import make_item, serve

import sarcd_xr
from sarcd_xr.errors import InputError, SarcdWarning, StoreError
from sarcd_xr.geo.georef import grid_coords
from sarcd_xr.io.store import atomic, write

TIMES = np.datetime64("2024-01-01T05:00", "ns") + np.timedelta64(12, "D") * np.arange(20)
START, BOX = TIMES[12], np.s_[10:22, 14:26]
pytestmark = pytest.mark.filterwarnings("ignore:.* is the first date of its orbit")


def series(db=4, shape=(40, 44), seed=0, spacing=1):
    """Fields under changing weather. BOX is darker from date 14 on."""
    rng = np.random.default_rng(seed)
    ground = 10 ** rng.uniform(-1.2, -0.8, shape) * 10 ** rng.normal(0, 0.08, (20, 1, 1))
    ground[14:, *BOX] /= 10 ** (db / 10)
    layers = {
        name: (
            ("time", "y", "x"),
            (level * rng.gamma(4.4, ground / 4.4)).astype("f4"),
            {"units": "intensity"},
        )
        for name, level in (("vv", 1), ("vh", 0.2))
    }
    place = TRANSFORM * TRANSFORM.scale(spacing)
    return xr.Dataset(layers, {"time": TIMES} | grid_coords(shape, CRS, place))


def outside(result):
    change = result.change.values.copy()
    change[BOX] = False
    return change.sum()


def test_an_alert_is_raised_then_confirmed_with_its_dates_and_outline():
    stack = series(8)
    first = stack.isel(time=slice(15)).sarcd.monitor(start=START)
    assert (first.status[BOX] == 1).mean() > 0.95 and not first.change.any()
    alerts = stack.sarcd.monitor(state=first)
    assert (alerts.status[BOX] == 2).all() and outside(alerts) < 12
    for name, date in (("last_unchanged", 13), ("change_time", 14), ("confirm_time", 15)):
        assert (alerts[name][BOX] == TIMES[date]).mean() > 0.85
    assert alerts.change_db[BOX].median() == pytest.approx(-8, abs=0.7)
    assert not stack.sarcd.monitor(start=START, direction="increase").change.any()


def test_an_alert_that_is_not_borne_out_is_withdrawn():
    stack = series(0)
    stack.vv.values[14, *BOX] /= 30
    assert (stack.isel(time=slice(15)).sarcd.monitor(start=START).status[BOX] == 1).mean() > 0.95
    later = stack.sarcd.monitor(start=START)
    assert (later.status[BOX] == 0).mean() > 0.97 and not later.change.any()
    assert (later.change_time.notnull() == (later.status > 0)).all()


def test_one_polarisation_and_one_pixel_are_enough():
    stack = series(0)
    stack.vh.values[14:, *BOX] /= 3
    stack.vv.values[14:, 32, 35] *= 100
    alerts = stack.sarcd.monitor(start=START, direction="both")
    assert alerts.change[BOX].mean() > 0.85 and alerts.change[32, 35]
    assert alerts.change[29:36, 32:39].sum() < 4  # no halo
    assert (
        alerts.change.sum() - alerts.change[9:23, 13:27].sum() < 8
    )  # so weak an edge is a pixel wide


def untidy(spacing):
    """A second orbit from date 13, half a date, a lost polarisation and a year's gap."""
    stack = series(spacing=spacing)
    other = np.isin(np.arange(20), (13, 16, 18))
    times = (
        TIMES + other * np.timedelta64(13, "h") + (np.arange(20) > 16) * np.timedelta64(360, "D")
    )
    for images in stack.values():
        images.values[other] *= np.linspace(0.2, 5, 44, dtype="f4")
        images.values[15, :, 30:] = np.nan
    stack.vh.values[17] = np.nan
    return stack.assign_coords(time=times)


@pytest.mark.parametrize("spacing", [1, 100])
def test_updates_through_a_store_equal_one_run(spacing, tmp_path):
    stack, path = untidy(spacing), tmp_path / "a.zarr"
    expected = stack.sarcd.monitor(start=START)
    assert expected.change[BOX].mean() > 0.9 and outside(expected) < 25
    assert expected.sizes["series"] == 4
    stack.isel(time=slice(13)).sarcd.monitor(start=START, tile=16).sarcd.write(path)
    for date in range(13, 20):
        new = stack.isel(time=[date], x=slice(30 if date == 15 else None))
        new = new.drop_vars("vh") if date == 17 else new
        new.sarcd.monitor(state=path, tile=11 + date).sarcd.write(path)
    xr.testing.assert_equal(sarcd_xr.open_result(path), expected)
    assert [p.name for p in tmp_path.iterdir()] == ["a.zarr"]


@settings(max_examples=8)
@given(st.lists(st.integers(13, 19), unique=True), st.integers(7, 50), st.sampled_from([1, 3, 9]))
def test_any_batches_and_tiles_give_the_same(cuts, tile, pool):
    stack, state = untidy(1), None
    options = {"start": START, "direction": "both", "pool": pool}
    for batch in np.split(np.arange(20), sorted(cuts)):
        state = stack.isel(time=batch).sarcd.monitor(state=state, tile=tile, **options)
    xr.testing.assert_equal(state, stack.sarcd.monitor(**options))


def test_what_an_update_cannot_take():
    stack = series()
    state = stack.drop_isel(time=[15, 19]).sarcd.monitor(start=START)
    xr.testing.assert_identical(stack.isel(time=[3, 18]).sarcd.monitor(state=state), state)
    with pytest.warns(SarcdWarning, match="2024-06-29.*older"):
        xr.testing.assert_identical(stack.isel(time=[15]).sarcd.monitor(state=state), state)
    new = stack.isel(time=[19])
    with pytest.warns(SarcdWarning, match="beyond the state's grid"):
        new.assign_coords(x=new.x + 50).sarcd.monitor(state=state)
    for images, options, message in [
        (new.assign_coords(x=new.x + 3), {}, "another grid"),
        (new, {"direction": "both"}, "begun with direction="),
        (new, {"start": "2020-01-01"}, "monitors from"),
        (new, {"state": state.drop_vars("sums")}, "lost its variable 'sums'"),
        (new, {"state": stack.sarcd.threshold()}, "one of its own"),
        (stack, {"state": None, "start": TIMES[1]}, "start later"),
    ]:
        with pytest.raises(InputError, match=message):
            images.sarcd.monitor(**{"state": state} | options)


def test_a_change_of_the_whole_scene_is_told():
    stack = series(0)
    for images in stack.values():
        images.values[15:] /= 4
    with pytest.warns(SarcdWarning, match="taken for weather"):
        stack.sarcd.monitor(start=START)


@pytest.mark.parametrize("place", ["disk", "memory"])
@pytest.mark.parametrize("step", ["tile", "swap"])
def test_an_interrupted_update_leaves_a_whole_state(step, place, tmp_path, monkeypatch):
    stack = series()
    path = f"{'memory:/' * (place == 'memory')}{tmp_path}/a.zarr"
    earlier, later = (stack.isel(time=slice(n)).sarcd.monitor(start=START) for n in (15, 20))
    earlier.sarcd.write(path)

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        if step == "tile":
            patch.setattr(write, "_write_tile", interrupt)
        elif place == "disk":
            patch.setattr(atomic.Path, "rename", interrupt)
        else:
            patch.setattr("fsspec.implementations.memory.MemoryFileSystem.copy", interrupt)
        stack.sarcd.monitor(state=path).sarcd.write(path)
    whole = later if step == "swap" else earlier
    xr.testing.assert_equal(sarcd_xr.open_result(path), whole)
    stack.sarcd.monitor(state=path).sarcd.write(path)
    xr.testing.assert_equal(sarcd_xr.open_result(path), later)


def test_a_state_is_not_updated_twice_or_from_a_stale_copy(tmp_path):
    stack, path = series(), tmp_path / "a.zarr"
    stack.isel(time=slice(15)).sarcd.monitor(start=START).sarcd.write(path)
    lazy, other = (stack.isel(time=[n]).sarcd.monitor(state=path) for n in (15, 16))
    other = other.compute()
    for _ in range(2):
        lazy.sarcd.write(path)
    with pytest.raises(InputError, match="was updated after"):
        lazy.compute()
    with pytest.raises(StoreError):
        other.sarcd.write(path)


@pytest.mark.parametrize("source", ["files", "stac"])
def test_the_command_reads_only_what_is_new(source, tmp_path):
    stack, items, folder = series(8), [], tmp_path / "in"
    table, path = tmp_path / "new.geojson", tmp_path / "a.zarr"
    folder.mkdir()
    with serve(folder) as server:
        words = [folder] if source == "files" else [server.url, "--collections", "rtc"]

        def run(dates):
            for old in folder.glob("*.tif"):
                old.write_text("never to be read again")
            for image in stack.vv[dates]:
                time = str(image.time.values)[:19]
                name = f"power_{time.replace(':', '')}_VV.tif"
                write_raster(folder / name, image.values)
                items.append(make_item(time, f"{time}Z", {"vv": f"{server.url}/{name}"}))
            server.configure(items=items)
            told = sarcd(
                "monitor", *words, "--start", "2024-05-20", "-o", path, "--new-alerts", table
            )
            return told, sum(
                f["properties"]["pixels"] for f in json.loads(table.read_text())["features"]
            )

        assert run(slice(15))[1] == 0
        first, second = run(slice(15, 16))[1], run(slice(16, 20))[1]
        written = (path / "change/zarr.json").stat().st_mtime_ns
        told, none = run(slice(0))
    assert (
        "nothing new" in told
        and none == 0
        and (path / "change/zarr.json").stat().st_mtime_ns == written
    )
    expected = stack[["vv"]].sarcd.monitor(start="2024-05-20")
    assert first > 130 and first + second == expected.change.sum()
    xr.testing.assert_equal(sarcd_xr.open_result(path), expected)


def test_the_plot_shows_alerts_by_date():
    ax = next(
        ax
        for ax in series(8).sarcd.monitor(start=START).sarcd.plot().axes
        if "alerts" in ax.get_title()
    )
    assert [bars.get_label() for bars in ax.containers] == ["first seen", "confirmed"]
    assert max(bar.get_height() for bar in ax.containers[0]) == pytest.approx(1.44, rel=0.15)


def test_real_forest_and_real_land(data):
    with warnings.catch_warnings(action="ignore"):
        forest = sarcd_xr.open_stack(data / "forest/bolivia_vv").load()
    with pytest.warns(SarcdWarning, match="one orbit"):  # its names give only the day
        alerts = forest.sarcd.monitor(start="2015-10-01")
    assert sarcd_xr.evaluate(alerts, data / "forest/bolivia_truth.tif")["kappa"] >= 0.92
    flagged, found = [], []
    for burst in ("292319-IW2", "292320-IW2", "292323-IW2"):
        stack = sarcd_xr.open_stack(data / f"series/opera_rtc/T137-{burst}").load()
        flagged.append(stack.sarcd.monitor(start=stack.time[18]).change.mean())
        boxes = [
            np.s_[top : top + 10, left : left + 10] for top, left in ((10, 70), (45, 20), (80, 50))
        ]
        for images, box in ((images, box) for images in stack.values() for box in boxes):
            images.values[24:, *box] /= 2
        change = stack.isel(time=slice(28)).sarcd.monitor(start=stack.time[18]).change
        found += [change[box].mean() for box in boxes]
    assert np.mean(flagged) <= 0.005 and np.mean(found) >= 0.85


def test_a_scene_of_a_few_pixels_does_not_take_its_change_for_noise():
    alerts = series(10).isel(y=slice(12, 14), x=slice(16, 18)).sarcd.monitor(start=START)
    assert alerts.change.all()
