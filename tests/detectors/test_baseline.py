"""The classical methods of `baseline`. The conformance test covers its default one."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from helpers import sarcd

import sarcd_xr
from sarcd_xr.detectors.baseline.table import METHODS
from sarcd_xr.errors import InputError, SarcdWarning
from sarcd_xr.simulate import scene

SERIES = ["wilcoxon", "lombardo", "norcama"]
MIXED = ["correlation", "mutual-information", "copula"]
CLASSICAL = ["pca-kmeans", *MIXED, *SERIES]
SENSORS = ("optical", "sar")
TRUTH = np.pad(np.ones((24, 24), bool), ((20, 20), (20, 28)))


def stepped(db, dates=12):
    """Single-look speckle, with a step halfway through."""
    values = np.random.default_rng(0).exponential(0.1, (dates, *TRUTH.shape)).astype(np.float32)
    values[dates // 2 :, TRUTH] *= 10 ** (db / 10)
    return scene.on_map({"vv": values}, "intensity")


def two_sensors():
    """Radar is dark where the optical image is bright, except in the block that changed."""
    rng = np.random.default_rng(0)
    ground, other = rng.uniform(0.1, 0.9, (2, *TRUTH.shape))
    radar = scene.speckled((1 - np.where(TRUTH, other, ground)) ** 3, 20, rng)
    pair = scene.on_map({"optical": ground.astype(np.float32), "sar": radar})
    pair.sar.attrs["units"] = "intensity"
    return pair


def run(method, images, **options):
    if method in MIXED:
        return images.optical.sarcd.baseline(images.sar, method=method, sensors=SENSORS, **options)
    return images.sarcd.baseline(method=method, **options)


@cache
def case(method):
    """An input with a corner that has no data, and its result."""
    images = two_sensors() if method in MIXED else stepped(8)
    images["sar" if method in MIXED else "vv"].values[..., :4, -6:] = np.nan
    return images, run(method, images)


@pytest.mark.filterwarnings("ignore:The images are not registered")
def test_pca_kmeans_on_sulzberger(data):
    folder = data / "pairs/sulzberger_1"
    pair = sarcd_xr.open_stack([folder / "before.png", folder / "after.png"])
    result = pair.sarcd.baseline(method="pca-kmeans")
    assert result.sarcd.evaluate(folder / "truth.png")["kappa"] >= 0.8


@pytest.mark.parametrize("db", [8, -8])
@pytest.mark.parametrize("method", SERIES)
def test_a_step_in_twelve_single_look_dates_is_found_and_dated(method, db):
    stack = stepped(db)
    result = run(method, stack)
    assert result.sarcd.evaluate(TRUTH)["auc"] >= 0.9
    assert (result.change_time == stack.time[6]).values[TRUTH].mean() > 0.8
    assert (result.last_unchanged == stack.time[5]).values[TRUTH].mean() > 0.8
    assert (result.change_time.notnull() == result.change).all()
    ratio = np.median((result.after / result.before).values[TRUTH])
    assert 10 * np.log10(ratio) == pytest.approx(db, abs=1)


@pytest.mark.parametrize("method", SERIES)
def test_pure_speckle_is_flagged_near_the_nominal_rate(method):
    assert run(method, stepped(0), pfa=0.01).change.mean() < 0.03


@pytest.mark.parametrize("method", MIXED)
def test_optical_against_radar(method):
    result = case(method)[1]
    assert result.sarcd.evaluate(TRUTH)["auc"] > 0.9
    assert "change_time" not in result


def test_copula_learns_from_a_training_area_where_most_ground_changed():
    ground = np.broadcast_to(np.linspace(0.1, 0.9, TRUTH.shape[1]), TRUTH.shape)
    steady = np.indices(TRUTH.shape)[0] < 16
    radar = scene.speckled(np.where(steady, 1 - ground, ground) ** 3, 20, np.random.default_rng(0))
    pair = two_sensors().copy(data={"optical": ground.copy(), "sar": radar})
    trained, untrained = run("copula", pair, unchanged=steady), run("copula", pair)
    assert trained.sarcd.evaluate(~steady)["auc"] > 0.9 > untrained.sarcd.evaluate(~steady)["auc"]


@pytest.mark.parametrize("method", CLASSICAL)
def test_it_is_lazy_and_the_same_for_any_tiles_and_chunks(method):
    images, whole = case(method)
    lazy = run(method, images.chunk(x=17, y=33), tile=40)
    assert all(array.chunks for array in lazy.values())
    xr.testing.assert_allclose(lazy.compute(), whole, atol=1e-4)
    assert not whole.valid[:4, -6:].any() and whole.valid.sum() == TRUTH.size - 24


@pytest.mark.parametrize("method", CLASSICAL)
def test_like_reuses_a_stored_fit_and_reads_no_pixel(method, no_compute, tmp_path):
    images, result = case(method)
    result.sarcd.write(tmp_path / "result.zarr")
    stored = sarcd_xr.open_result(tmp_path / "result.zarr")
    with no_compute():
        again = run(method, images.chunk(), like=stored, unit="intensity")
    xr.testing.assert_equal(again.compute(), result)
    blank = run(method, images.where(False), like=stored)
    assert not (blank.valid | blank.change).any()


@pytest.mark.parametrize("method", ["copula", "lombardo"])
def test_plot_report_and_command(method, tmp_path):
    images, result = case(method)
    assert "change" in [ax.get_title() for ax in result.sarcd.plot().axes]
    result.sarcd.report(tmp_path / "page.html")
    assert method in (tmp_path / "page.html").read_text("utf-8")
    assert len(result.sarcd.events())
    if method in MIXED:
        words = [tmp_path / f"{name}.tif" for name in SENSORS]
        for name, path in zip(SENSORS, words, strict=True):
            images[name].rio.to_raster(path)
        words += ["--sensors", *SENSORS, "--unit", "intensity"]
    else:
        words = [tmp_path / "in.zarr"]
        images.sarcd.write(words[0])
    sarcd("baseline", *words, "--method", method, "-o", tmp_path / "out.zarr")
    np.testing.assert_array_equal(sarcd_xr.open_result(tmp_path / "out.zarr").score, result.score)


@pytest.mark.filterwarnings("ignore::sarcd_xr.errors.SarcdWarning")
@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (12, 12)])
@pytest.mark.parametrize("method", CLASSICAL)
def test_tiny_and_flat_images_show_no_change(method, shape):
    flat = scene.on_map({"vv": np.full((2, *shape), 0.1, np.float32)}, "intensity")
    result = flat.sarcd.baseline(method=method)
    assert result.valid.all() and not result.change.any()


@pytest.mark.parametrize("method", CLASSICAL)
def test_each_method_cites_its_paper_and_its_departures(method):
    text = METHODS[method].load().__doc__
    assert "Departures" in text and "References\n----------\n.. [1]" in text


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s, p: s.sarcd.baseline(method="pca"), "pca-kmeans"),
        (lambda s, p: s.isel(time=[0]).sarcd.baseline(method="wilcoxon"), "dates"),
        (lambda s, p: s.sarcd.baseline(method="lombardo", before=s.time[0]), "every date"),
        (lambda s, p: p.optical.sarcd.baseline(p.sar, method="norcama"), "one radar series"),
        (lambda s, p: p.optical.sarcd.baseline(p.sar, sensors=SENSORS), "one sensor"),
        (lambda s, p: p.sar.sarcd.baseline(p.sar, p.sar, sensors="sar"), "images"),
        (lambda s, p: s.sarcd.baseline(unchanged=TRUTH), "no training area"),
        (lambda s, p: run("copula", p, unchanged=TRUTH & False), "unchanged="),
        (lambda s, p: run("copula", p, orbit=3), "select the dates first"),
        (lambda s, p: s.sarcd.baseline(like=case("copula")[1], sensors="sar"), "sensors"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(stepped(8), two_sensors())


@pytest.mark.parametrize(("sensor", "fill"), [("sar", 1e30), ("optical", -9999), ("optical", 3e30)])
def test_one_wild_pixel_is_told_and_spoils_nothing(sensor, fill):
    values = np.random.default_rng(0).gamma(50, 0.002, (2, *TRUTH.shape))
    pair = scene.on_map({"vv": values}, "intensity").vv
    pair.values[1, TRUTH] *= 4
    pair.values[1, 5, 7] = fill
    with pytest.warns(SarcdWarning, match="Image 2 has values far"):
        result = pair[0].sarcd.baseline(pair[1], sensors=sensor, unit="intensity")
    assert sarcd_xr.evaluate(result, TRUTH)["kappa"] > 0.8


def test_sensors_may_be_an_array():
    pair, sensors = stepped(8, dates=2).vv, np.array(["sar", "sar"])
    found = pair[0].sarcd.baseline(pair[1], sensors=sensors)
    assert (found.change == pair.sarcd.baseline(sensors=sensors).change).all()
