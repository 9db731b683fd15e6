"""What holds for every declared detector, and for the example in CONTRIBUTING."""

import dataclasses
import html
import json
import re
import shutil
import sys
from functools import cache
from importlib import import_module
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from helpers import dice, listed_pixels, sarcd
from processes import dask_cluster

import sarcd_xr
from sarcd_xr.cli import detect, main
from sarcd_xr.detectors.common import declaration
from sarcd_xr.errors import InputError, SarcdError, StoreError
from sarcd_xr.io.store import write
from sarcd_xr.results.variables import SHARED
from sarcd_xr.simulate.complex import complex_speckled

BUILT_IN = list(declaration.declarations())
EXAMPLE = "ratio"
TILE = 32
pytestmark = pytest.mark.filterwarnings("ignore::sarcd_xr.errors.SarcdWarning")


@pytest.fixture(scope="module", autouse=True)
def example(tmp_path_factory):
    """CONTRIBUTING's detector as a module, which a cluster's workers can import too."""
    page = (Path(__file__).parents[2] / "CONTRIBUTING.md").read_text()
    folder = tmp_path_factory.mktemp("example")
    (folder / "example_detector.py").write_text(re.search("```python\n(.*?)```", page, re.S)[1])
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setattr(declaration, "_DECLARED", dict(declaration._DECLARED))
        import_module("example_detector")
        patch.setattr(main, "commands", main.commands | {c.name: c for c in detect.commands()})
        yield folder
        del sys.modules["example_detector"]


@pytest.fixture(params=[*BUILT_IN, EXAMPLE])
def name(request):
    return request.param


def scene(shape=(56, 60), dates=12):
    """Complex speckle on fields. From two thirds on, one block is brighter and one darker."""
    rng = np.random.default_rng(0)
    fields = np.kron(10 ** rng.uniform(-1.5, -0.5, (8, 8)), np.ones((8, 8)))[: shape[0], : shape[1]]
    ground = np.repeat(fields[None], dates, axis=0)
    ground[dates * 2 // 3 :, 8:14, 8:14] *= 100
    ground[dates * 2 // 3 :, 24:48, 20:44] /= 30
    looks = [complex_speckled(ground, 0.9, rng) for _ in range(5)]
    coords = {
        "time": np.datetime64("2024-01-01", "ns") + np.timedelta64(12, "D") * np.arange(dates),
        "y": 5e6 - 10.0 * np.arange(shape[0]),
        "x": 5e5 + 10.0 * np.arange(shape[1]),
    }
    power = np.mean(np.abs(looks) ** 2, axis=0)
    return [
        xr.Dataset({"vv": (("time", "y", "x"), values, attrs)}, coords).rio.write_crs(32633)
        for values, attrs in ((power, {"units": "intensity"}), (looks[0], {}))
    ]


def run(name, images, **options):
    return getattr(images.sarcd, name)(**{"tile": TILE} | options)


@cache
def needs_complex(name):
    try:
        run(name, scene((16, 16))[0])
    except InputError as error:
        assert "complex" in str(error)
        return True
    return False


@cache
def case(name):
    """An input with a corner that has no data, and its result."""
    stack = scene()[needs_complex(name)]
    stack["vv"].values[:, :4, -6:] = np.nan
    return stack, run(name, stack)


def maps_change(name):
    return bool(declaration.declared(name).variables)


def test_the_result_is_as_declared(name):
    declared, (stack, result) = declaration.declared(name), case(name)
    assert {"var", "unit", "orbit", "mask", "like", "tile", "halo"} <= set(declared.keywords)
    assert not result.chunks and result.rio.crs == stack.rio.crs
    assert json.loads(result.attrs["sarcd"])["method"] == name
    if maps_change(name):
        assert set(SHARED) <= set(result) <= set(declared.variables)
        for variable, array in result.items():
            np.testing.assert_equal(array.attrs, declared.variables[variable].attrs)
        assert result.change[24:48, 20:44].any() or result.change[8:14, 8:14].any()
        assert not result.valid[:4, -6:].any() and result.valid[10:].all()
        assert not (result.change & ~result.valid).any()
        assert (result.score.notnull() == result.valid).all()
        truth = xr.zeros_like(result.change)
        truth[8:14, 8:14] = truth[24:48, 20:44] = True
        scores = sarcd_xr.evaluate(result, truth)
        assert scores["precision"] > 0.8 and scores["recall"] > 0.05


def test_each_option_is_in_the_docstring_and_the_command(name):
    declared = declaration.declared(name)
    flags = {flag.name for flag in main.commands[name].params}
    for option, keyword in declared.keywords.items():
        assert name == EXAMPLE or re.search(
            rf"^ *(\w+, )*{option}\b", declared.function.__doc__, re.M
        )
        assert option in flags or keyword.option.help is None


def test_the_fit_is_frozen_and_versioned(name):
    kind, result = declaration.declared(name).fit, case(name)[1]
    fit, record = kind.of(result), json.loads(result.attrs["sarcd"])
    assert fit == dataclasses.replace(fit) and fit.tile == TILE
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.tile = 1
    assert record["fit_version"] == kind.version
    newer = result.assign_attrs(sarcd=json.dumps(record | {"fit_version": kind.version + 1}))
    with pytest.raises(InputError, match="Upgrade"):
        run(name, case(name)[0], like=newer)


@pytest.mark.parametrize(
    ("chunks", "scheduler"), [({"time": 1}, "sync"), ({"x": 17, "y": 33, "time": 5}, "threads")]
)
def test_it_is_lazy_and_the_same_for_any_chunks(name, chunks, scheduler):
    stack, expected = case(name)
    with dask.config.set(scheduler=scheduler):
        lazy = run(name, stack.chunk(chunks))
        assert all(array.chunks for array in lazy.values())
        xr.testing.assert_identical(lazy.compute(), expected)


def test_like_reads_no_pixel_and_gives_the_same_result(name, no_compute):
    stack, expected = case(name)
    with no_compute():
        lazy = run(name, stack.chunk(x=20), like=expected)
    xr.testing.assert_identical(lazy.compute(), expected)


#: Another value for the options whose declaration does not suggest one.
OTHER = {
    "at": "2024-04-01", "start": "2024-03-20", "before": slice(None, "2024-01-20"),
    "after": ["2024-04-30", "2024-05-12"], "levels": [0.003, 0.03, 0.1, 0.3], "looks": 2.0,
    "pool": 3, "min_db": 6.0, "min_duration": 2, "max_changes": 1, "smoothness": 1.0, "size": 3,
    "target_penalty": 9.0, "change_penalty": float("inf"), "threshold_db": 4.0, "water_db": -22.0,
    "window": 8, "seed": 1, "sweeps": 2, "var": "vv", "unit": "intensity", "tile": 40, "halo": 3,
    "sensors": ("sar", "sar"), "device": "cpu",
}  # fmt: skip
#: These name other data, of which the tests of each detector vary the content.
DATA = {"like", "state", "weights", "unchanged", "orbit", "mask"}
#: Their maps rest on what was learnt from the dates that like= compared.
CHOOSE_DATES = {"before", "after"}


def variations(name):
    """Each option with another value, and with whatever that value needs."""
    for option, keyword in declaration.declared(name).keywords.items():
        others = [c for c in keyword.choices if c != keyword.default]
        if option in DATA or (name, option) == ("cfar", "despeckle"):
            continue
        if option in OTHER:
            value = OTHER[option]
        elif others or isinstance(keyword.default, bool):
            value = others[0] if others else not keyword.default
        else:
            value = keyword.default / 2
        if option != "unit" or not needs_complex(name):
            yield {option: value} | ({"method": "boxcar"} if option == "size" else {})


def outcome(name, stack, **options):
    try:
        return run(name, stack, **options)
    except InputError as error:
        return str(error)


def test_like_and_the_record_hold_for_every_option(name):
    stack, first = case(name)
    stack = stack.isel(y=slice(40), x=slice(32)) if name == "cfar" else stack
    first = run(name, stack) if name == "cfar" else first
    for changed in variations(name):
        fresh, lent = outcome(name, stack, **changed), outcome(name, stack, like=first, **changed)
        if isinstance(fresh, str):
            assert lent == fresh and changed == {"score": "density"}
            continue
        if not CHOOSE_DATES & set(changed):
            xr.testing.assert_identical(lent, fresh)
        record = json.loads(fresh.attrs["sarcd"])
        xr.testing.assert_identical(run(name, stack, **record["given"]), fresh)
        # The option is inherited in its turn, unless it selects data or says how to compute.
        option = declaration.declared(name).keywords[next(iter(changed))].option
        inherited = option.model or option.fixed or option.overrides
        again = run(name, stack, like=fresh, **({} if inherited else changed))
        xr.testing.assert_identical(again, fresh)


def corner_mask(stack):
    """Ground in the two upper tiles, which holds parts of both changes."""
    mask = xr.zeros_like(stack.vv[0], bool).drop_vars("time")
    mask[2:30, 10:34] = mask[1, 58] = True
    return mask


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_mask_keeps_the_map_inside_and_leaves_nothing_outside(name, is_lazy):
    stack, whole = case(name)
    mask = corner_mask(stack)
    result = run(name, stack.chunk(x=20) if is_lazy else stack, mask=mask)
    assert bool(result.chunks) == is_lazy and result.rio.crs == whole.rio.crs
    result, inside = result.compute(), mask.values
    for variable, expected in whole.items():
        found = result[variable].values
        assert found.dtype == expected.dtype
        np.testing.assert_array_equal(found[..., inside], expected.values[..., inside], variable)
        if not expected.attrs.get("long_name", "").startswith("state: "):
            outside = found[..., ~inside]
            assert (outside == 0 if found.dtype.kind in "biu" else pd.isna(outside)).all(), variable


def test_a_mask_is_recorded_but_not_lent_and_nothing_is_learnt_for_it(name, tmp_path, no_compute):
    stack, whole = case(name)
    corner_mask(stack).astype("u1").rio.to_raster(path := tmp_path / "mask.tif")
    masked = run(name, stack, mask=path)
    with no_compute():
        lent, unmasked = (
            run(name, stack.chunk(), like=whole, mask=path),
            run(name, stack.chunk(), like=masked),
        )
    xr.testing.assert_identical(lent.compute(), masked)
    xr.testing.assert_identical(unmasked.compute(), whole)
    given = json.loads(masked.attrs["sarcd"])["given"]
    xr.testing.assert_identical(run(name, stack, **given), masked)
    if maps_change(name):
        masked.sarcd.report(tmp_path / "page.html")
        assert f"mask={str(path)!r}" in html.unescape((tmp_path / "page.html").read_text("utf-8"))
        assert masked.sarcd.events().pixels.sum() == listed_pixels(masked)


def map_of(name, stack):
    """What changed. For a filter, where the last date is under a quarter of the first."""
    result = run(name, stack, tile=None)
    return (result.change if maps_change(name) else result.vv[-1] < result.vv[0] / 4).values


@cache
def unvaried(name):
    stack = scene((64, 64))[needs_complex(name)]
    return stack, map_of(name, stack)


def with_values(stack, values, **attrs):
    return stack.assign(vv=(stack.vv.dims, values, stack.vv.attrs | attrs))


def cropped(stack, change):
    return stack.isel(y=slice(5, 59), x=slice(3, 57)), change[5:59, 3:57]


def mirrored(stack, change):
    return with_values(stack, stack.vv.values[..., ::-1]), change[:, ::-1]


def with_holes(stack, change):
    holes = np.random.default_rng(1).random(change.shape) < 0.005
    return with_values(stack, np.where(holes, np.nan, stack.vv)), change & ~holes


def with_holes_on_each_date(stack, change):
    holes = np.random.default_rng(1).random(stack.vv.shape) < 0.005
    return with_values(stack, np.where(holes, np.nan, stack.vv)), change


def calibrated(stack, change):
    gain = 10 ** (2.5 / (20 if stack.vv.dtype.kind == "c" else 10))
    return with_values(stack, stack.vv.values * gain), change


@pytest.mark.parametrize(
    "vary", [cropped, mirrored, with_holes, with_holes_on_each_date, calibrated]
)
def test_the_map_does_not_depend_on_what_does_not_matter(name, vary):
    stack, expected = vary(*unvaried(name))
    assert expected.sum() > 30 and dice(map_of(name, stack), expected) > 0.9


def test_the_map_does_not_depend_on_the_type_of_the_array(name):
    stack, types = unvaried(name)[0], ("c8", "c16")
    if not needs_complex(name):
        levels = np.clip(np.round(150 * np.sqrt(stack.vv.values)), 1, 255)
        stack, types = with_values(stack, levels, units="amplitude"), ("f4", "f8", "u1")
    first, *others = (with_values(stack, stack.vv.values.astype(kind)) for kind in types)
    expected = map_of(name, first)
    assert expected.sum() > 30
    for other in (*others, others[-1].chunk(time=5, x=40)):
        assert dice(map_of(name, other), expected) > 0.99, other.vv.data


def test_a_lone_variable_may_go_by_any_name_but_another_polarisations(name, no_compute):
    stack, first = case(name)
    with no_compute():
        renamed = run(name, stack.rename(vv="sigma").chunk(), like=first)
    np.testing.assert_array_equal(*(next(iter(result.values())) for result in (renamed, first)))
    darker = stack.rename(vv="vh").copy(data={"vh": stack.vv.values[:, ::-1] / 4})
    if name != "manifold":
        lent = run(name, darker, like=first)
        assert "was fitted on ['vv']" in lent.attrs.pop("sarcd_warnings", "") or name == "despeckle"
        xr.testing.assert_identical(lent, run(name, darker))


@pytest.mark.kernel
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (3, 2)])
def test_tiny_images(name, shape):
    stack = scene(shape)[needs_complex(name)]
    result = run(name, stack)
    assert (result.sizes["y"], result.sizes["x"]) == shape
    assert result.valid.all() if maps_change(name) else result.vv.notnull().all()
    if maps_change(name):
        same = stack.copy(data={"vv": np.broadcast_to(stack.vv[0], stack.vv.shape)})
        assert not run(name, same).change.any()


def test_empty_images(name):
    stack, result = case(name)
    for empty in (stack.isel(x=slice(0)), stack.isel(time=slice(0)), stack.where(False)):
        with pytest.raises(InputError):
            run(name, empty)
    blank = run(name, stack.where(False), like=result)
    assert not (blank.valid | blank.change if maps_change(name) else blank.vv.notnull()).any()


def test_a_write_that_was_cut_short_resumes(name, tmp_path, monkeypatch):
    stack, expected = case(name)
    lazy, written, write_tile = run(name, stack.chunk(), like=expected), [], write._write_tile

    def counted(*args):
        written.append(args[1])
        if len(written) == 3:
            raise KeyboardInterrupt
        write_tile(*args)

    monkeypatch.setattr(write, "_write_tile", counted)
    with dask.config.set(scheduler="sync"):
        with pytest.raises(KeyboardInterrupt):
            lazy.sarcd.write(tmp_path / "out.zarr")
        with pytest.raises(StoreError, match="unfinished"):
            sarcd_xr.open_result(tmp_path / "out.zarr")
        run(name, stack.chunk(), like=expected).sarcd.write(tmp_path / "out.zarr")
    assert len(written) == 5
    stored = sarcd_xr.open_result(tmp_path / "out.zarr")
    xr.testing.assert_equal(stored, expected)
    xr.testing.assert_equal(run(name, stack, like=stored), expected)


def test_plot_and_report(name, tmp_path):
    (stack, result), declared = case(name), declaration.declared(name)
    titles = [ax.get_title() for ax in result.sarcd.plot().axes]
    assert ("change" in titles) == maps_change(name)
    if declared.drawings["steps"]:
        assert result.sarcd.plot_pixel(stack, row=10, col=10).axes[0].lines
    if maps_change(name):
        result.sarcd.report(tmp_path / "page.html")
        page = (tmp_path / "page.html").read_text("utf-8")
        assert f"stack.sarcd.{name}(tile={TILE})" in page
        assert f"{int(result.change.sum()):,}" in page


def test_exports(name, tmp_path):
    result = case(name)[1]
    result.sarcd.write(tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as raster:
        assert (raster.crs, raster.transform) == (result.rio.crs, result.rio.transform())
        last = raster.read()[-1]
    if not maps_change(name):
        return np.testing.assert_array_equal(last, result.vv[-1])
    np.testing.assert_array_equal(last, result.change.astype(int).where(result.valid, 255))
    result.sarcd.write(tmp_path / "map.geojson")
    features = json.loads((tmp_path / "map.geojson").read_text())["features"]
    assert sum(feature["properties"]["pixels"] for feature in features) == listed_pixels(result)
    events = result.sarcd.events()
    assert set(features[0]["properties"]) | {"x", "y", "geometry"} <= set(events)
    assert (events.last_unchanged < events.date).all()
    assert [shape.area for shape in events.geometry] == list(events.area_m2)
    result.sarcd.write(tmp_path / "map.csv")
    result.sarcd.write(tmp_path / "map.gpkg")
    assert list(pd.read_csv(tmp_path / "map.csv").pixels) == list(events.pixels)
    assert pyogrio.read_info(tmp_path / "map.gpkg")["features"] == len(events)


@pytest.fixture(scope="module")
def address(example):
    with dask_cluster(example, 2, path=example) as found:
        yield found


def test_the_command_on_a_cluster_equals_the_call(name, address, tmp_path):
    stack, expected = case(name)
    stack.sarcd.write(source := tmp_path / "in.zarr")
    flags = ["--tile", TILE, "--scheduler", address, "-o", tmp_path / "out.zarr"]
    assert "Tiling: 4 of" in sarcd(name, source, *flags, "-v")
    xr.testing.assert_equal(sarcd_xr.open_result(tmp_path / "out.zarr"), expected)
    shutil.move(tmp_path / "out.zarr", tmp_path / "first.zarr")
    sarcd(name, source, "--like", tmp_path / "first.zarr", *flags[:2], *flags[4:])
    xr.testing.assert_equal(sarcd_xr.open_result(tmp_path / "out.zarr"), expected)


def test_the_command_takes_a_mask_on_a_cluster(name, address, tmp_path):
    stack, mask = case(name)[0], tmp_path / "mask.tif"
    stack.sarcd.write(source := tmp_path / "in.zarr")
    corner_mask(stack).astype("u1").rio.to_raster(mask)
    flags = ["--tile", TILE, "--mask", mask, "--scheduler", address]
    sarcd(name, source, *flags, "-o", tmp_path / "out.zarr")
    expected = run(name, stack, mask=corner_mask(stack))
    xr.testing.assert_equal(sarcd_xr.open_result(tmp_path / "out.zarr"), expected)
    assert "holds the input" in sarcd(name, source, *flags, "-o", mask, "--overwrite", status=2)


def test_bad_options_are_named_before_any_work(name, no_compute):
    stack = case(name)[0].chunk()
    for option, keyword in declaration.declared(name).keywords.items():
        numeric = {int, float} & set(keyword.types) and str not in keyword.types
        bad = ["nonsense"] * bool(numeric or keyword.choices or bool in keyword.types)
        bad += [keyword.option.low - 1, float("nan"), [1, 2]] if numeric else []
        bad += [2.5] if numeric and int in keyword.types else []
        for value in bad:
            with no_compute(), pytest.raises(InputError, match=f"^{option}="):
                run(name, stack, **{option: value})
    for option, value, message in [
        ("var", "hh", "vv"),
        ("unit", "furlong", "furlong"),
        ("orbit", 7, "orbit"),
        ("like", stack, "not a detector's result"),
        ("like", case(next(other for other in BUILT_IN if other != name))[1], "one of its own"),
    ]:
        with pytest.raises(SarcdError, match=message):
            run(name, stack, **{option: value})
