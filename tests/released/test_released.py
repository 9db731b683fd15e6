"""Programs and files made with any release keep working. These tests stay for good."""

import json
import runpy
import shutil
import warnings
from importlib import import_module
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pin
import pytest
import rasterio
import xarray as xr
from helpers import listed_pixels

import sarcd_xr
from sarcd_xr.accessor import SarcdAccessor
from sarcd_xr.cli import main
from sarcd_xr.detectors.common import declaration
from sarcd_xr.errors import StoreError

ARCHIVES = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.zip"))}
PROMISED = {v: json.loads(ZipFile(path).read("promised.json")) for v, path in ARCHIVES.items()}
RESULTS = [(version, name) for version in PROMISED for name in PROMISED[version]["calls"]]
#: Defaults that were changed because they gave wrong maps. like= still gives the earlier ones.
BETTER = {("decompose", "max_changes")}
#: Calls whose maps have improved since. The others are published methods, or have not changed.
IMPROVED = {"breaks", "breaks_at", "decompose", "decompose_several", "flood", "flood_series"}
IMPROVED |= {"monitor", "threshold", "manifold", "manifold_em"}
each_release = pytest.mark.parametrize("version", ARCHIVES)


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    root = tmp_path_factory.mktemp("released")
    for version, archive in ARCHIVES.items():
        shutil.unpack_archive(archive, root / version)
    return root


def assert_still_callable(function, released):
    """Every call that the released signature took means the same, and needs nothing more."""
    now = pin.signature(function)
    positional = [p for p in released if "POSITIONAL" in p[1]]
    assert [p[:2] for p in now[: len(positional)]] == [p[:2] for p in positional]
    kept = {name: (kind, default) for name, kind, default in now}
    for name, kind, default in released:
        now_kind, now_default = kept.pop(name)
        assert now_kind in (kind, "POSITIONAL_OR_KEYWORD"), name
        assert default in (None, now_default) or (function.__name__, name) in BETTER, name
    assert all(default or kind.startswith("VAR") for kind, default in kept.values())


@each_release
def test_functions_keep_their_names_and_signatures(version):
    promised = PROMISED[version]
    homes = [(sarcd_xr, promised["package"]), (SarcdAccessor, promised["accessor"])]
    homes += [(import_module(f"sarcd_xr.{m}"), names) for m, names in promised["modules"].items()]
    for home, functions in homes:
        for name, released in functions.items():
            assert_still_callable(getattr(home, name), released)


@each_release
def test_errors_are_caught_as_before(version):
    for name, parents in PROMISED[version]["errors"].items():
        assert set(parents) <= {kind.__name__ for kind in getattr(sarcd_xr.errors, name).__mro__}


@each_release
def test_commands_keep_their_flags(version):
    for command, released in PROMISED[version]["commands"].items():
        now = pin.flags(main.get_command(None, command))
        for flag, choices in released.items():
            assert set(choices) <= set(now[flag]), (command, flag)


@each_release
def test_a_stack_opens_whole_and_grows(version, unpacked, tmp_path):
    store = shutil.copytree(unpacked / version / "stack.zarr", tmp_path / "stack.zarr")
    stack = sarcd_xr.open_stack(store).load()
    assert pin.contents(stack) == PROMISED[version]["stores"]["stack"]
    later = stack.isel(time=[-1]).assign_coords(time=[np.datetime64("2030-01-01", "ns")])
    sarcd_xr.ingest(later, store)
    grown = sarcd_xr.open_stack(store)
    np.testing.assert_array_equal(grown.vh, np.concatenate([stack.vh, later.vh]))


@pytest.mark.parametrize(("version", "name"), RESULTS)
def test_a_result_opens_whole_and_like_gives_its_map(version, name, unpacked):
    folder, (method, source, options) = unpacked / version, PROMISED[version]["calls"][name]
    stored = sarcd_xr.open_result(folder / f"{name}.result.zarr")
    assert PROMISED[version]["stores"][name].items() <= pin.contents(stored).items()
    passed = {key: value for key, value in options.items() if key in ("weights", "after")}
    again = pin.run(folder, method, source, like=stored, **passed).compute()
    # A result of like= stands for the same model in its turn.
    twice = pin.run(folder, method, source, like=again, **passed)
    xr.testing.assert_equal(twice, again)
    for variable, expected in stored.items():
        found = again[variable]
        assert (found.dims, found.dtype.kind) == (expected.dims, expected.dtype.kind), variable
        if name in IMPROVED:
            assert (again.change == stored.change).mean() > 0.95
            continue
        # Another processor rounds otherwise, which may tip a pixel on a threshold.
        same = (found == expected) | (found.isnull() & expected.isnull())
        if expected.dtype.kind == "f":
            same |= np.isclose(found, expected, rtol=1e-3, atol=1e-3 * float(abs(expected).mean()))
        assert float(same.mean()) > 0.998, variable


@pytest.mark.parametrize(("version", "name"), [r for r in RESULTS if "despeckle" not in r[1]])
def test_a_result_is_drawn_reported_and_exported(version, name, unpacked, tmp_path):
    stored = sarcd_xr.open_result(unpacked / version / f"{name}.result.zarr")
    assert stored.change.any()
    figure = stored.sarcd.plot()
    if name.startswith(("threshold", "manifold")):
        assert any(ax.get_title().endswith(("classes", "noise", "manifold")) for ax in figure.axes)
    stored.sarcd.report(tmp_path / "report.html")
    assert f".sarcd.{name.split('_')[0]}(" in (tmp_path / "report.html").read_text("utf-8")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The result has no CRS|Dataset has no geotransform")
        stored.sarcd.write(tmp_path / "map.geojson")
        stored.sarcd.write(tmp_path / "map.tif")
        with rasterio.open(tmp_path / "map.tif") as raster:
            classes = [name for name in ("kind", "water", "status") if name in stored]
            assert raster.descriptions == (*classes, "change")
            assert ("kind" in stored) == (raster.tags(1).get("CLASS_2") == "appears")
            np.testing.assert_array_equal(raster.read()[-1] == 1, stored.change)
    features = json.loads((tmp_path / "map.geojson").read_text())["features"]
    assert sum(feature["properties"]["pixels"] for feature in features) == listed_pixels(stored)


@each_release
def test_an_unfinished_run_shows_its_tiles_and_never_looks_whole(version, unpacked):
    store = unpacked / version / "unfinished.zarr"
    with pytest.raises(StoreError, match="unfinished"):
        sarcd_xr.open_result(store)
    part = sarcd_xr.open_result(store, allow_unfinished=True).compute()
    assert PROMISED[version]["stores"]["unfinished"].items() <= pin.contents(part).items()
    assert 0.2 < part.valid.mean() < 0.85
    whole = pin.run(unpacked / version, "breaks", "stack", like=part).compute()
    assert (whole.change == part.change).values[part.valid].mean() > 0.95


@each_release
def test_stores_are_checked_and_an_unfinished_one_is_not_completed_otherwise(version, unpacked):
    folder = unpacked / version
    assert "is whole" in sarcd_xr.check(folder / "decompose.result.zarr")
    assert "stack.zarr" in sarcd_xr.check(folder / "stack.zarr")
    with pytest.raises(StoreError, match="other inputs or options"):
        pin.run(folder, "breaks", "stack", tile=24, halo=0).sarcd.write(folder / "unfinished.zarr")


@pytest.mark.parametrize("version", [v for v in PROMISED if "state" in PROMISED[v]["stores"]])
def test_a_state_opens_whole_and_goes_on(version, unpacked, tmp_path):
    folder = unpacked / version
    store = shutil.copytree(folder / "state.zarr", tmp_path / "state.zarr")
    state = sarcd_xr.open_result(store)
    assert PROMISED[version]["stores"]["state"].items() <= pin.contents(state).items()
    assert (state.status == 1).any() and not state.change.any()
    pin.opened(folder, "stack").sarcd.monitor(state=store).sarcd.write(store)
    updated, whole = map(sarcd_xr.open_result, (store, folder / "monitor.result.zarr"))
    assert updated.change[22:30, 10:22].all()
    assert float((updated.change == whole.change).mean()) > 0.98


@pytest.mark.parametrize("version", [v for v in PROMISED if "authoring" in PROMISED[v]])
def test_an_authors_detector_runs(version, unpacked, monkeypatch):
    assert all(hasattr(sarcd_xr.authoring, name) for name in PROMISED[version]["authoring"])
    assert all(hasattr(sarcd_xr.authoring.options, name) for name in PROMISED[version]["options"])
    monkeypatch.setattr(declaration, "_DECLARED", dict(declaration._DECLARED))
    runpy.run_path(unpacked / version / "example_detector.py")
    pair, truth = sarcd_xr.simulate.flood_pair(shape=(48, 48))
    result = pair.sarcd.ratio(limit=4.0)
    assert sarcd_xr.evaluate(result, truth)["auc"] > 0.8
    xr.testing.assert_identical(pair.sarcd.ratio(like=result), result)


def test_the_example_detector_of_0_1_0_runs():
    from functools import partial

    from sarcd_xr.detectors import base
    from sarcd_xr.detectors.periods import period_mean, select_periods
    from sarcd_xr.io.result import label_result
    from sarcd_xr.tiling.engine import map_tiles

    def ratio_tile(limit, tile, before, after):
        images = {"before": period_mean(before), "after": period_mean(after)}
        score = np.abs(10 * np.log10(images["after"] / images["before"]))
        return {"change": score > limit, "score": score, "valid": np.isfinite(score), **images}

    @base.detector("limit")
    def ratio(obj, *, limit=6.0, orbit=None, var=None, unit=None, like=None, tile=None, halo=None):
        fitted = base.earlier_fit(like)
        series = base.one_series(obj, var, unit, orbit, fitted)
        periods = select_periods(series, None, None, fitted)
        grid = base.tile_grid(series, tile, halo, layers=2, largest=512, margin=0)
        arrays = map_tiles(partial(ratio_tile, limit), periods, base.OUTPUTS, grid)
        return label_result(arrays, series, fitted)

    pair = sarcd_xr.simulate.flood_pair(shape=(48, 48))[0]
    result = ratio(pair, limit=4.0)
    np.testing.assert_array_equal(result.change, result.score > 4)
    xr.testing.assert_identical(ratio(pair, like=result), result)
    assert {"var", "unit", "before", "after"} <= set(base.earlier_fit(result))
    assert result.sarcd.plot().axes[0].get_title().startswith("before: 20")
