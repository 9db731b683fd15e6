"""`threshold`: what it finds, what it leaves, and its options."""

import warnings

import numpy as np
import pytest
import xarray as xr
from helpers import fitted, sarcd, series, speckle
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import sarcd_xr
from sarcd_xr.algorithms.thresholds import MODELS, variation
from sarcd_xr.errors import InputError, SarcdWarning
from sarcd_xr.simulate import flood_pair


def kappa(result, truth):
    return sarcd_xr.evaluate(result, truth)["kappa"]


def plain_denoise(image, weight):
    """The same accelerated dual projection, in whole-array steps."""

    def primal(p):
        return np.nan_to_num(image) + sum(np.diff(p[a], axis=a, prepend=0) for a in (0, 1))

    dual = ahead = np.zeros((2, *image.shape))
    for k in range(variation.ITERATIONS):
        u = primal(ahead) + 0 * image
        new = ahead + np.nan_to_num([np.diff(u, axis=a, append=np.nan) for a in (0, 1)]) / 8
        new /= np.maximum(np.hypot(*new) / weight, 1)
        dual, ahead = new, new + k / (k + 3) * (new - dual)
    return primal(dual) + 0 * image


@pytest.mark.kernel
@given(st.integers(0, 99), st.integers(1, 9), st.integers(1, 9), st.floats(0.1, 5))
def test_denoising_matches_the_plain_version_and_keeps_the_mean(seed, rows, cols, weight):
    rng = np.random.default_rng(seed)
    image = np.where(rng.random((rows, cols)) < 0.2, np.nan, rng.normal(0, 3, (rows, cols)))
    smooth = variation.denoise(image, weight)
    np.testing.assert_allclose(smooth, plain_denoise(image, weight), atol=2e-3)
    assert np.nansum(smooth) == pytest.approx(np.nansum(image), abs=1e-3)


@pytest.mark.parametrize("looks", [1, 4.4])
@pytest.mark.parametrize("side", [48, 400])
def test_nothing_changed(looks, side):
    pair, _ = flood_pair(shape=(side, side), share=0, looks=looks)
    assert pair.sarcd.threshold().change.mean() <= 1e-3


@pytest.mark.parametrize("looks", [1, 4.4])
@pytest.mark.parametrize(("side", "share"), [(1500, 0.005), (400, 0.4), (400, 0.6)])
@pytest.mark.parametrize("change_db", [-6, 10])
def test_small_and_large_changes(looks, side, share, change_db):
    pair, truth = flood_pair(shape=(side, side), share=share, looks=looks, change_db=change_db)
    result = pair.sarcd.threshold()
    assert kappa(result, truth) > 0.88
    assert np.median(result.change_db.values[truth.change]) == pytest.approx(change_db, abs=0.5)


def two_sided():
    stack = speckle((2, 200, 200), 4.4)
    stack[1, 20:70] *= 0.1
    stack[1, 130:160] *= 3.2
    return series(stack)


@pytest.mark.parametrize(
    ("direction", "expected"), [("both", (1, 1)), ("decrease", (1, 0)), ("increase", (0, 1))]
)
def test_either_side_or_both(direction, expected):
    result = two_sided().sarcd.threshold(direction=direction)
    change = result.change.values
    assert (change[23:67].mean(), change[133:157].mean()) == pytest.approx(expected, abs=0.02)
    assert change[75:125].mean() < 1e-3 and len(fitted(result)["thresholds_db"]) == sum(expected)


@pytest.mark.parametrize("model", MODELS)
def test_the_papers_pipeline(model):
    pair, truth = flood_pair(share=0.3, change_db=12, looks=12)
    result = pair.sarcd.threshold(
        model=model, direction="increase", classes="plain", despeckle=False, regularize=False
    )
    raw = 10 * np.log10(pair.vv.values[1] / pair.vv.values[0])
    np.testing.assert_allclose(result.change_db, raw, atol=1e-3)
    assert (result.change == (result.change_db > fitted(result)["thresholds_db"]["increase"])).all()
    assert kappa(result, truth) > 0.95


@pytest.mark.parametrize("despeckle", ["boxcar", "nonlocal"])
def test_other_despecklers(despeckle):
    pair, truth = flood_pair()
    assert kappa(pair.sarcd.threshold(despeckle=despeckle), truth) > 0.9


def test_the_graph_cut_removes_specks():
    pair, truth = flood_pair(looks=10)
    rough, smooth = (pair.sarcd.threshold(despeckle=False, regularize=r) for r in (False, True))
    assert kappa(smooth, truth) > kappa(rough, truth) + 0.02


def test_periods_are_averaged():
    stack, _ = sarcd_xr.simulate.scatterer_series(shape=(96, 96), dates=8, looks=1, changing=0)
    stack.vv[6:, :40] *= 0.2
    result = stack.sarcd.threshold(before=slice("2024-01-01", "2024-02-20"), after="2024-03-13")
    assert len(fitted(result)["before"]) == 5
    np.testing.assert_allclose(result.before, stack.vv[:5].mean("time"), rtol=1e-5)
    assert float(result.change_db[:36].median()) == pytest.approx(-7, abs=0.4)
    assert float(result.change_db[44:].median()) == pytest.approx(0, abs=0.3)
    assert result.change[:36].mean() > 0.97
    for options, message in [({"before": "1999"}, "matches no date"), ({"after": "2024"}, "both")]:
        with pytest.raises(InputError, match=message):
            stack.sarcd.threshold(**options)


def test_an_empty_last_date_is_passed_over():
    stack = np.concatenate([two_sided().values, np.full((1, 200, 200), np.nan)])
    with pytest.warns(SarcdWarning, match="no data"):
        assert series(stack).sarcd.threshold().equals(two_sided().sarcd.threshold())


def test_tiles_leave_no_seam():
    pair, _ = flood_pair()
    whole = pair.sarcd.threshold()
    tiled = pair.sarcd.threshold(like=whole, tile=64)
    assert (tiled.change != whole.change).mean() < 2e-4
    assert abs(tiled.change_db - whole.change_db).max() < 0.15


@given(st.floats(-30, 30), st.floats(-3, 3))
@settings(max_examples=5)
def test_calibration_and_gain_do_not_matter(scale, gain):
    pair = two_sided()
    scaled = pair * xr.DataArray(10 ** (np.array([scale, scale + gain / 2]) / 10), dims="time")
    change = scaled.sarcd.threshold(unit="intensity").change
    assert (change != pair.sarcd.threshold().change).mean() < 3e-3


def test_no_data():
    pair = two_sided()
    pair[0, :, :50] = np.nan
    result = pair.sarcd.threshold()
    assert (result.valid == pair[0].notnull()).all()
    assert (result.score.notnull() == result.valid).all()
    assert not result.change[:, :50].any()
    assert result.change[25:65, 50].all()


def test_eight_bit_images_with_zeros_and_saturation(tmp_path):
    pair, truth = flood_pair(change_db=-12)
    grey = np.clip(400 * np.sqrt(pair.vv.values), 0, 255).astype(np.uint8)
    grey[:, :, :70], grey[:, :, -20:] = 0, 255
    expected = truth.change.values.copy()
    expected[:, :70] = expected[:, -20:] = False
    for name, image in zip("ba", grey, strict=True):
        Image.fromarray(image).save(tmp_path / f"{name}.png")
    sarcd("threshold", tmp_path / "b.png", tmp_path / "a.png", "-o", tmp_path / "out.zarr")
    result = sarcd_xr.open_result(tmp_path / "out.zarr").load()
    assert result.valid.all()
    assert kappa(result, expected) > 0.95


def test_commands_on_a_stack(tmp_path):
    pair, truth = flood_pair(shape=(96, 96))
    source, out = tmp_path / "stack.zarr", tmp_path / "out.zarr"
    pair.sarcd.write(source)
    sarcd("threshold", source, "--before", "/2024-01-05", "-o", out, "--plot", tmp_path / "p.png")
    assert kappa(sarcd_xr.open_result(out), truth) > 0.9
    assert (tmp_path / "p.png").stat().st_size > 10_000
    sarcd("despeckle", source, "-o", tmp_path / "clean.zarr")
    clean = sarcd_xr.open_stack(tmp_path / "clean.zarr")
    np.testing.assert_allclose(clean.vv, pair.sarcd.despeckle().vv, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "least"), [("ottawa", 0.93), ("san_francisco", 0.88), ("farmland_c", 0.82)]
)
def test_real_pairs(data, name, least):
    folder = data / "pairs" / name
    result = sarcd_xr.open_stack([folder / "before.png", folder / "after.png"]).sarcd.threshold()
    assert kappa(result, folder / "truth.png") > least


def test_the_plot_shows_the_histogram_the_laws_and_the_criterion():
    figure = two_sided().sarcd.threshold(classes="plain").sarcd.plot()
    labels = {artist.get_label() for ax in figure.axes for artist in [*ax.lines, *ax.patches]}
    assert {"histogram", "fitted laws", "criterion", "threshold"} <= labels


@pytest.mark.parametrize("share", [0.75, 0.88])
def test_a_flood_over_most_of_a_calibrated_scene(share):
    pair, truth = sarcd_xr.simulate.flood_pair(share=share)
    with pytest.warns(sarcd_xr.errors.SarcdWarning, match="Most of the scene"):
        assert sarcd_xr.evaluate(pair.sarcd.threshold(), truth)["kappa"] > 0.9


@pytest.mark.parametrize("gain_db", [-4, 4, 8])
def test_a_gain_that_cancels_a_small_change(gain_db):
    pair, truth = sarcd_xr.simulate.flood_pair(share=0.1, change_db=-gain_db)
    pair.vv[1] *= 10 ** (gain_db / 10)
    with pytest.warns(SarcdWarning, match="whole scene shifted"):
        assert kappa(pair.sarcd.threshold(), truth) > 0.9


def test_black_water_that_is_not_exactly_equal(data):
    folder = data / "pairs/san_francisco"
    pair = sarcd_xr.open_stack([folder / "before.png", folder / "after.png"]).backscatter.load()
    noisy = pair.copy(data=pair.values * speckle(pair.shape, 8))
    assert sarcd_xr.evaluate(noisy.sarcd.threshold(), folder / "truth.png")["kappa"] > 0.85


def shoulder(share, drop, spread=1.5):
    """Fields that each vary between the dates, some of which also dropped."""
    rng = np.random.default_rng(0)
    dropped = np.kron(rng.random((30, 30)) < share, np.ones((10, 10)))
    db = np.kron(rng.normal(0, spread, (30, 30)), np.ones((10, 10))) - drop * dropped
    return series(speckle((2, 300, 300), 20) * [np.ones_like(db), 10 ** (db / 10)]), dropped > 0


def test_a_shoulder_is_a_class():
    pair, truth = shoulder(0.2, 6)
    assert kappa(pair.sarcd.threshold(direction="decrease"), truth) > 0.8


def test_a_class_at_the_least_cut_is_not_split():
    pair, truth = shoulder(0.2, 3.2, spread=0.2)
    assert kappa(pair.sarcd.threshold(), truth) > 0.9


def test_a_few_bright_sites_are_kept_beside_many_faint_fields():
    pair, _ = shoulder(0.2, 2, spread=0.3)
    pair.values[1, 50:60, 50:60] *= 5
    result = pair.sarcd.threshold()
    assert result.change[51:59, 51:59].all() and result.change.mean() < 0.005
    size, score = abs(result.change_db.values.ravel()), result.score.values.ravel()
    assert np.corrcoef(size, score)[0, 1] > 0.98


@pytest.mark.filterwarnings("ignore::sarcd_xr.errors.SarcdWarning")
def test_the_seven_towns(data):
    folders = [path for path in (data / "towns").iterdir() if path.is_dir()]
    found = [
        sarcd_xr.open_stack(f).sarcd.threshold().sarcd.evaluate(f / "truth.png") for f in folders
    ]
    assert len(found) == 7 and np.mean([scores["kappa"] for scores in found]) >= 0.17
    assert min(scores["auc"] for scores in found) > 0.55


@pytest.mark.parametrize("kind", ["f4", "f8", "u2"])
def test_black_is_data_in_an_eight_bit_image_of_any_type(kind):
    grey = np.clip(400 * np.sqrt(flood_pair(change_db=-12)[0].vv) - 30, 0, 255).astype("u1")
    found, expected = (a.sarcd.threshold(unit="amplitude") for a in (grey.astype(kind), grey))
    assert (grey == 0).any() and found.equals(expected)
    assert not (2 * grey.astype(kind)).sarcd.threshold(unit="amplitude").valid.all()


@pytest.mark.parametrize("cut", [3, -3])
def test_a_cut_by_hand(cut):
    pair = two_sided()
    result = pair.sarcd.threshold(threshold_db=cut, direction="decrease", regularize=False)
    assert (result.change == (result.change_db < -3)).all()
    both = pair.sarcd.threshold(like=result, direction="both")
    assert (both.change == (abs(both.change_db) > 3)).all()


def test_brighter_ground_is_never_a_decrease():
    pair = series(speckle((2, 200, 200), 4.4))
    pair[1, :140] *= 10
    pair[1, 140:] *= 2
    pair[1, 190:] /= 10
    with warnings.catch_warnings(action="ignore", category=SarcdWarning):
        result = pair.sarcd.threshold(direction="decrease")
    assert not (result.change & (result.change_db > 0)).any() and result.change[192:].all()


def test_a_shift_of_the_whole_scene_is_not_missed_in_silence():
    pair = series(speckle((2, 100, 100), 4.4) * np.reshape([1, 0.1], (2, 1, 1)))
    with pytest.warns(SarcdWarning, match=r"whole scene shifted by -10.0 dB.*threshold_db="):
        assert not pair.sarcd.threshold(direction="decrease").change.any()
    assert pair.sarcd.threshold(threshold_db=3).change.all()


def test_a_change_pasted_into_a_copy():
    pair, truth = flood_pair()
    pair.vv.values[1] = np.where(truth.change, pair.vv.values[1], pair.vv.values[0])
    assert kappa(pair.sarcd.threshold(), truth) > 0.9


@pytest.mark.filterwarnings("ignore:The images are not registered")
def test_the_seven_pairs(data):
    """The two dates of sulzberger_1 lie two pixels apart."""
    folders = [path for path in (data / "pairs").iterdir() if path.is_dir()]
    pairs = [sarcd_xr.open_stack([f / "before.png", f / "after.png"]) for f in folders]
    found = [
        kappa(p.sarcd.threshold(), f / "truth.png") for p, f in zip(pairs, folders, strict=True)
    ]
    assert len(found) == 7 and np.mean(found) >= 0.87


@pytest.mark.parametrize("fill", [1e20, 3.4e38])
def test_one_huge_fill_value_spoils_nothing(fill):
    pair, truth = flood_pair(shape=(96, 96))
    pair.vv.values[1, 5, 7] = fill
    assert kappa(pair.sarcd.threshold(), truth) > 0.9
