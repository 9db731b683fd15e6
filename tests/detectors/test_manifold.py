"""`manifold`: what it finds, with and without training, and the forms of the call."""

import json

import numpy as np
import pytest
import xarray as xr
from helpers import dice, fitted, sarcd, speckle
from scipy import ndimage, stats

import sarcd_xr
from sarcd_xr.algorithms.mixtures.density import fit_density
from sarcd_xr.algorithms.mixtures.features import fit_features
from sarcd_xr.algorithms.mixtures.objects import Objects, Sample
from sarcd_xr.errors import InputError, SarcdWarning
from sarcd_xr.simulate import flood_pair, optical_sar_pair

METHODS = pytest.mark.parametrize("method", ["dpm-mrf", "em"])


def detect(pair, **options):
    return pair.optical.sarcd.manifold(pair.sar, **options)


@pytest.fixture(scope="module")
def scene():
    pair, truth = optical_sar_pair(shape=(256, 256), size=22)
    return pair, truth, detect(pair)


@METHODS
@pytest.mark.parametrize("trained", [False, True])
def test_the_papers_scene(method, trained):
    pair, truth = optical_sar_pair()
    mask = ~truth.change & (truth.x // 200 % 3 == 0) if trained else None
    scores = sarcd_xr.evaluate(detect(pair, method=method, unchanged=mask), truth)
    assert scores["auc"] > 0.92
    assert scores["kappa"] > (0.6 if method == "em" else 0.7)


def flooded(share):
    pair, _ = optical_sar_pair(shape=(256, 256), share=0, size=22)
    flood = np.zeros(pair.sar.shape, bool)
    flood[: round(256 * share)] = True
    pair.sar.values[flood] = 0.01 * speckle(flood.sum(), 5)
    return pair, flood


@METHODS
def test_a_flood_over_a_fifth_needs_no_training(method):
    pair, flood = flooded(0.2)
    assert sarcd_xr.evaluate(detect(pair, method=method), flood)["kappa"] > 0.85


@pytest.mark.parametrize("seed", [0, 1])
def test_a_bright_town_does_not_hide_a_flood(seed):
    rng = np.random.default_rng(seed)
    fields = optical_sar_pair(shape=(300, 300), size=16, seed=seed)[1].objects
    cover = rng.random(int(fields.max()) + 1)
    db = -14 + 8 * cover + rng.normal(0, 1, cover.size)
    cover[::50], db[::50] = 1.3, 8
    flood = np.zeros(fields.shape, bool)
    flood[80:170, 40:190] = True
    optical = fields.copy(data=rng.normal(cover[fields], 0.03))
    power = 10 ** (np.where(flood, -22, db[fields]) / 10) * speckle(flood.shape, 4.4)
    result = optical.sarcd.manifold(fields.copy(data=power), unit="intensity")
    assert sarcd_xr.evaluate(result, flood)["kappa"] > 0.9


def test_a_training_area_settles_a_flood_over_most_of_the_scene():
    pair, flood = flooded(0.6)
    assert sarcd_xr.evaluate(detect(pair, unchanged=~flood), flood)["kappa"] > 0.85


@METHODS
@pytest.mark.parametrize("seed", [0, 1])
def test_no_change_gives_a_nearly_empty_map(method, seed):
    pair, _ = optical_sar_pair(shape=(256, 256), share=0, seed=seed)
    assert detect(pair, method=method).change.mean() < 0.015


def test_each_object_has_one_score_and_its_own_label(scene):
    _, _, result = scene
    by_object = result[["score", "segment"]].to_dataframe().groupby("segment").score
    assert (by_object.nunique() == 1).all()
    left, right = (
        set(np.unique(result.segment[:, part])) for part in (slice(192), slice(192, None))
    )
    assert not left & right


def test_no_window_edges_show():
    pair, truth = optical_sar_pair()
    score = detect(pair, tile=64).score.values
    inside = np.diff(truth.objects.values, axis=1)[:, 63::64] == 0
    assert np.abs(np.diff(score, axis=1))[:, 63::64][inside].mean() < 0.05 * score.std()


def test_one_seed_gives_one_result(scene):
    pair, _, result = scene
    lazy = detect(pair.chunk(x=50, y=77))
    assert lazy.change.chunks
    xr.testing.assert_identical(lazy.compute(scheduler="sync"), result)
    assert not detect(pair, seed=1).score.equals(result.score)


def test_like_from_a_store_on_another_area(scene, tmp_path, no_compute):
    scene[2].sarcd.write(tmp_path / "learnt.zarr")
    learnt = sarcd_xr.open_result(tmp_path / "learnt.zarr")
    pair, truth = optical_sar_pair(shape=(200, 200), share=0.5, seed=5)
    with no_compute():
        result = detect(pair.chunk(), like=learnt)
    assert sarcd_xr.evaluate(result, truth)["auc"] > 0.85
    assert fitted(result)["manifold"] == fitted(learnt)["manifold"]
    with pytest.raises(InputError, match="was fitted on sensors"):
        detect(pair, like=learnt, sensors=("optical", "optical"))


@METHODS
def test_three_images_many_bands_and_clouds(method):
    pair, flood = flooded(0.2)
    rng = np.random.default_rng(0)
    bands = pair.optical.values * rng.uniform(0.5, 1, (8, 1, 1)) + rng.normal(
        0, 0.02, (8, 256, 256)
    )
    bands[:, 200:, 200:] = np.nan
    images = pair.assign(colour=(("band", "y", "x"), bands))
    sensors = ("optical", "optical", "sar")
    result = images.sarcd.manifold("colour", "optical", "sar", sensors=sensors, method=method)
    assert (result.valid == np.isfinite(bands[0])).all()
    assert (result.score.notnull() == result.valid).all()
    assert not result.change[200:, 200:].any()
    assert sarcd_xr.evaluate(result, flood)["kappa"] > 0.7


def test_a_series_compares_its_ends():
    pair, truth = flood_pair()
    assert sarcd_xr.evaluate(pair.sarcd.manifold(), truth)["kappa"] > 0.8


@METHODS
@pytest.mark.kernel
@pytest.mark.parametrize("shape", [(1, 1), (2, 9), (30, 30)])
def test_tiny_and_constant_images(method, shape):
    image = xr.DataArray(np.zeros(shape, np.uint8), dims=("y", "x"))
    with pytest.warns(SarcdWarning, match="evidence is weak"):
        result = image.sarcd.manifold(image + np.uint8(255), method=method)
    assert result.valid.all()
    assert not result.change.any()


def test_an_empty_training_area_is_refused(scene):
    with pytest.raises(InputError, match="marks no pixel"):
        detect(scene[0], unchanged=np.zeros((256, 256), bool))


def test_the_density_is_a_gaussian_mixture():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(600, 3)) + 5 * rng.integers(2, size=(600, 1))
    density = fit_density(points, 4, 0.01 * np.eye(3))
    plain = sum(
        w * stats.multivariate_normal(m, c).pdf(points) for w, m, c in zip(*density, strict=True)
    )
    np.testing.assert_allclose(density.log_pdf(points), np.log(plain) + 1.5 * np.log(2 * np.pi))


def test_the_plot_shows_objects_on_the_manifold(scene):
    panel = next(ax for ax in scene[2].sarcd.plot().axes if ax.get_title() == "manifold")
    assert sum(len(c.get_offsets()) for c in panel.collections if "objects" in c.get_label()) == 400


def test_the_command(scene, tmp_path):
    pair, truth, _ = scene
    files = [tmp_path / "sar.tif", tmp_path / "optical.tif"]
    for path in files:
        pair[path.stem].rio.to_raster(path)
    sarcd(
        "manifold",
        "--sensors",
        "sar",
        "optical",
        *files,
        "--unit",
        "intensity",
        "-o",
        tmp_path / "out.zarr",
    )
    assert sarcd_xr.evaluate(sarcd_xr.open_result(tmp_path / "out.zarr"), truth)["auc"] > 0.9


def test_real_optical_pairs(data):
    found = {}
    for name in ("toulouse_pleiades_wv2", "taizhou", "sztaki_tiszadob", "sardinia"):
        before, after, truth = real_pair(data, name)
        result = before.sarcd.manifold(after, sensors="optical")
        found[name] = kappa(result, truth)
    assert np.mean(list(found.values())) >= 0.78
    assert min(found.values()) > 0.68
    assert found["taizhou"] > 0.75, "its thin changes must stay out of the manifold"
    other = before.sarcd.manifold(after, sensors="optical", seed=1)
    assert dice(result.change, other.change) >= 0.9


def test_a_real_pair_of_radar_images(data):
    folder = data / "pairs/san_francisco"
    before, after = (sarcd_xr.open_image(folder / f"{n}.png") for n in ("before", "after"))
    result = before.sarcd.manifold(after, sensors="sar")
    assert sarcd_xr.evaluate(result, folder / "truth.png")["kappa"] > 0.8


@pytest.mark.parametrize("lazy", [False, True])
def test_the_periods_of_a_series(lazy):
    stack = sarcd_xr.simulate.scatterer_series(shape=(40, 40), dates=6)[0]
    stack.vv[0] = np.nan
    stack, times = stack.chunk() if lazy else stack, stack.time.values
    with pytest.warns(sarcd_xr.errors.SarcdWarning, match="has no data"):
        np.testing.assert_allclose(stack.sarcd.manifold().before, stack.vv[1])
    result = stack.sarcd.manifold(before=slice(None, times[2]), after=times[4])
    np.testing.assert_allclose(result.before, stack.vv[1:3].mean("time"), rtol=1e-6)
    np.testing.assert_allclose(result.after, stack.vv[4])


@pytest.mark.parametrize("seed", [1, 2])
def test_two_dates_of_stable_ground_give_a_nearly_empty_map(seed):
    """Its objects differ by a fraction of a dB, and the largest of those errors are no change."""
    stack = sarcd_xr.simulate.scatterer_series(shape=(100, 100), dates=6, seed=seed)[0]
    times = stack.time.values
    for before, after in (times[1], times[5]), (slice(times[1], times[2]), times[4]):
        assert stack.sarcd.manifold(before=before, after=after).change.mean() < 0.01


@pytest.mark.parametrize(("seed", "side", "db"), [(0, 200, -3), (2, 96, -9), (4, 96, -9)])
def test_the_least_size_hides_no_flood(seed, side, db):
    """Among few fields, the later image predicts the earlier exactly, flooded or not."""
    pair, truth = flood_pair(shape=(side, side), change_db=db, seed=seed)
    assert kappa(pair.sarcd.manifold(), truth) > 0.75


@pytest.mark.parametrize("db", [-9, -5, 6])
@pytest.mark.parametrize("share", [0.4, 0.5, 0.6, 0.8, 0.9])
def test_a_change_of_much_of_a_radar_pair_is_never_missed_silently(share, db):
    """A training area mends it, unless the change is so large that it draws the fit to itself."""
    pair, truth = flood_pair(share=share, change_db=db, seed=2)
    with pytest.warns(SarcdWarning, match="which part of the scene.*unchanged="):
        pair.sarcd.manifold()
    area = ~truth.change & (np.indices(truth.change.shape).sum(axis=0) // 16 % 10 == 0)
    with sarcd_xr.errors.held_warnings() as told:
        is_right = kappa(pair.sarcd.manifold(unchanged=area), truth) > 0.9
    assert is_right or share >= 0.8
    assert is_right != any("of the training area is flagged" in text for text in told)


def test_a_training_area_on_changed_ground_gives_a_warning(scene):
    pair, truth, _ = scene
    with pytest.warns(SarcdWarning, match="% of the training area is flagged. Check that"):
        detect(pair, unchanged=truth.change)


@pytest.mark.parametrize(("first", "second"), [(1, 1), (1, 100), (100, 1)])
def test_two_radars_may_differ_in_gain_and_in_bands(first, second):
    pair, truth = flood_pair()
    before, after = (image.drop_vars("time") for image in pair.vv)
    for later in after, xr.concat([after, after / 5], "band"):
        result = (before * first).sarcd.manifold(later * second, sensors="sar", unit="intensity")
        assert kappa(result, truth) > 0.9


def test_features_know_their_spread_in_decibels():
    db = np.random.default_rng(0).normal(0, 2, (5000, 10))
    features = fit_features(10 ** (db / 10), 0.03 * (np.arange(10) > 0), [1, 2, 7])
    optical, *radars = map(features.decibels, features.images)
    assert optical == np.inf
    np.testing.assert_allclose(radars, 2, rtol=0.1)


def test_separate_images_have_no_periods(scene):
    with pytest.raises(InputError, match="radar series"):
        detect(scene[0], before=0)


def land_covers(seed, flooded_rows):
    """Forest, crops, soil, grass, a rough town and lakes, in four optical bands and in radar."""
    rng = np.random.default_rng(seed)
    fields = optical_sar_pair(shape=(256, 256), size=23, seed=seed)[1].objects.values
    colours = [[3, 5, 3, 30], [5, 8, 6, 38], [11, 14, 17, 23], [7, 10, 10, 26], [14, 15, 16, 19]]
    cover = rng.choice(6, fields.max() + 1, p=[0.21] * 4 + [0.08] * 2)
    tint = np.exp(rng.normal(0, 0.08, (cover.size, 1)) + rng.normal(0, 0.04, (cover.size, 4)))
    optical = rng.normal((np.array([*colours, [4, 4, 3, 1.5]])[cover] * tint)[fields], 0.4)
    db = rng.normal(np.array([-8, -11, -14, -12, -2, -21])[cover], 0.8)[fields]
    db += (cover[fields] == 4) * rng.normal(0, 5, db.shape)
    flood = (np.arange(256)[:, None] < flooded_rows) & (cover[fields] < 4)
    radar = 10 ** (np.where(flood, -21, db) / 10) * speckle(db.shape, 4, seed)
    pair = {"optical": (("y", "x", "band"), optical), "sar": (("y", "x"), radar)}
    return xr.Dataset(pair), np.where(cover[fields] == 4, 128, flood)


@pytest.mark.parametrize("seed", [0, 1, 2, 8])
def test_floods_among_land_covers(seed):
    """The town is unlabelled."""
    for rows in (25, 60):
        pair, flood = land_covers(seed, rows)
        assert sarcd_xr.evaluate(detect(pair, unit="intensity"), flood)["kappa"] > 0.75
    pair, truth = land_covers(seed, 0)
    assert detect(pair, unit="intensity").change.values[truth == 0].mean() < 0.015


def kappa(result, truth):
    return sarcd_xr.evaluate(result, truth)["kappa"]


def real_pair(data, name):
    files = (next(data.glob(f"mixed/{name}/{n}.*")) for n in ("before", "after", "truth"))
    return [sarcd_xr.open_image(file).load() for file in files]


def test_radar_against_optical(data):
    found = {}
    for name in ("gloucester_tsx", "shuguang", "california", "wuhan"):
        before, after, truth = real_pair(data, name)
        sensors = ("sar", "optical") if name in ("shuguang", "wuhan") else ("optical", "sar")
        found[name] = kappa(before.sarcd.manifold(after, sensors=sensors), truth)
    assert np.mean(list(found.values())) >= 0.65
    assert min(found.values()) >= 0.4


@pytest.mark.parametrize(
    ("name", "sensors"), [("shuguang", ("sar", "optical")), ("california", ("optical", "sar"))]
)
def test_a_crop_gives_the_map_of_the_whole(data, name, sensors):
    """Shuguang's lower right lacks the main change, and has only a corner of the lake."""
    before, after, _ = real_pair(data, name)
    whole = before.sarcd.manifold(after, sensors=sensors).change.values
    rows, columns = whole.shape
    for box in np.s_[: 2 * rows // 3, : 2 * columns // 3], np.s_[rows // 3 :, columns // 3 :]:
        own = before[(..., *box)].sarcd.manifold(after[(..., *box)], sensors=sensors)
        assert dice(own.change.values, whole[box]) >= 0.8


@pytest.mark.parametrize(("gain", "offset"), [(1e4, 0), (1, -3), (1, -12), (1, -50), (1, 1000)])
def test_optical_values_may_be_scaled_shifted_or_negative(gain, offset):
    pair, flood = land_covers(0, 60)
    result = detect(pair.assign(optical=gain * pair.optical + offset), unit="intensity")
    assert np.isfinite(result.score).all()
    assert kappa(result, flood) > 0.75


def test_the_log_keeps_the_order_of_negative_values():
    values = np.linspace(-2, 8, 101)[:, None]
    features = fit_features(values, 0.3, [1])
    points, positive = features(values)[:, 0], values[:, 0] >= 0
    assert (np.diff(points) > 0).all()
    logs = np.log(values[positive] + features.floors) - features.centre
    np.testing.assert_allclose(points[positive], (logs @ features.projection)[:, 0])


def test_a_large_object_keeps_its_own_distance_however_thin():
    labels = np.arange(300 * 300).reshape(300, 300)
    labels[:, 150:156] = 0
    labels = np.unique(labels, return_inverse=True)[1].reshape(labels.shape)
    count = labels.max() + 1
    means = np.zeros((count, 1, 1))
    means[labels[0, 150]] = means[labels[60, 60]] = 1
    found, rng = Objects(labels, np.ones((count, 1)), means), np.random.default_rng(0)
    sample = Sample([found], [labels[None]], [labels < 0], rng)
    near = sample.context(sample.means[:, 0], 7.5).reshape(100, 100)
    assert near[50, 50] > 0.9
    assert near[20, 20] < 0.1


def test_a_training_area_does_not_spoil_a_real_map(data):
    """Blocks of dry land lack the wet paddies, which a fit from them alone takes for flood."""
    before, after, truth = real_pair(data, "california")
    blocks = (truth[0] == 0).coarsen(y=20, x=20, boundary="pad").min().values > 0
    blocks &= np.random.default_rng(0).random(blocks.shape) < 0.1
    area = np.kron(blocks, np.ones((20, 20), bool))[: truth.sizes["y"], : truth.sizes["x"]]
    plain, trained = (
        kappa(before.sarcd.manifold(after, sensors=("optical", "sar"), unchanged=mask), truth)
        for mask in (None, area)
    )
    assert trained >= plain > 0.4


def test_the_advice_helps_where_a_real_flood_covers_a_third(data):
    images = real_pair(data, "gloucester_tsx")
    wet = ndimage.uniform_filter((images[2].values[0] == 255) * 1.0, 256, mode="constant")
    y, x = np.unravel_index(wet.argmax(), wet.shape)
    before, after, truth = (i[:, max(y - 128, 0) : y + 128, x - 128 : x + 128] for i in images)
    with pytest.warns(SarcdWarning, match="evidence is weak.*unchanged="):
        before.sarcd.manifold(after, sensors=("optical", "sar"))
    area = ndimage.binary_erosion(truth.values[0] == 0, iterations=3)
    result = before.sarcd.manifold(after, sensors=("optical", "sar"), unchanged=area)
    assert kappa(result, truth) > 0.8


@pytest.mark.parametrize("corner", [np.s_[:298, :522], np.s_[149:, 261:]])
def test_a_large_change_that_bends_the_fit_gives_a_warning(data, corner):
    """A fifth or more of these fields changed, and the fit from all of them takes that as usual."""
    before, after, truth = (image[(..., *corner)] for image in real_pair(data, "sztaki_tiszadob"))
    with pytest.warns(SarcdWarning, match="which part of the scene.*unchanged="):
        before.sarcd.manifold(after, sensors="optical")
    area = ndimage.binary_erosion(truth.values[0] == 0, iterations=3)
    assert kappa(before.sarcd.manifold(after, sensors="optical", unchanged=area), truth) > 0.8


def test_two_radar_images_that_are_much_flagged_give_a_warning():
    pair, _ = flood_pair(shape=(200, 200), share=0)
    pair.vv[1, :84] *= 0.05
    with pytest.warns(SarcdWarning, match="may be swapped"):
        pair.sarcd.manifold()


def test_a_training_area_silences_no_warning_in_a_town(data):
    folder = data / "towns/paris"
    files = data / "towns_optical/paris.tif", folder / "after.tif", folder / "truth.png"
    before, after, truth = (sarcd_xr.open_image(file).load() for file in files)
    area = (truth.values[0] == 0) & (np.arange(truth.sizes["x"]) // 20 % 10 == 0)
    with pytest.warns(SarcdWarning, match="does not stand apart.*have them.$"):
        before.sarcd.manifold(after, sensors=("optical", "sar"), unchanged=area)


def test_towns_are_mapped_or_doubted(data):
    found, doubted, overlaps = [], [], []
    for folder in sorted((data / "towns").iterdir()):
        files = data / f"towns_optical/{folder.name}.tif", folder / "after.tif"
        before, after = (sarcd_xr.open_image(file).load() for file in files)
        with sarcd_xr.errors.held_warnings() as told:
            result = before.sarcd.manifold(after, sensors=("optical", "sar"))
        with sarcd_xr.errors.held_warnings():
            others = [
                before.sarcd.manifold(after, sensors=("optical", "sar"), seed=s) for s in (1, 2)
            ]
        maps = [own.change.values for own in (result, *others)]
        overlaps.append(np.mean([dice(maps[n - 1], maps[n]) for n in range(3)]))
        found.append(kappa(result, folder / "truth.png"))
        doubted += [any("evidence is weak" in text for text in told)] * (found[-1] < 0.1)
    assert np.mean(found) >= 0.08
    assert np.mean(doubted) >= 0.8
    assert min(overlaps) >= 0.9


def test_unrelated_images_give_a_warning():
    first, second = (optical_sar_pair(shape=(200, 200), size=8, seed=s)[0] for s in (0, 1))
    with pytest.warns(SarcdWarning, match="says almost nothing.*unchanged="):
        first.optical.sarcd.manifold(second.sar)


@pytest.mark.parametrize("share", [0.4, 0.6, 0.8])
def test_a_flood_too_large_to_find_gives_a_warning(share):
    with pytest.warns(SarcdWarning, match="evidence is weak.*unchanged="):
        detect(flooded(share)[0])


def test_two_later_images_that_agree_hide_nothing(scene):
    pair, truth, result = scene
    clean = optical_sar_pair(shape=(256, 256), size=22, looks=1e6)[0].sar
    third = clean * speckle(clean.shape, 5, 7)
    found = pair.optical.sarcd.manifold(pair.sar, third, sensors=("optical", "sar", "sar"))
    assert kappa(found, truth) > kappa(result, truth) - 0.05


@METHODS
def test_thirteen_bands_are_no_worse_than_one(method):
    pair, truth = optical_sar_pair(shape=(160, 160), size=20)
    rng = np.random.default_rng(1)
    bands = rng.normal(pair.optical.values * rng.uniform(0.5, 1.5, (13, 1, 1)), 0.02)
    many = detect(pair.assign(optical=(("band", "y", "x"), bands)), method=method)
    assert kappa(many, truth) > kappa(detect(pair, method=method), truth) - 0.1


@pytest.mark.parametrize(("name", "value"), [("optical", -9999), ("optical", 1e30), ("sar", 1e30)])
def test_a_wild_pixel_spoils_nothing(scene, name, value):
    pair, truth, result = scene
    wild = pair.copy(deep=True)
    wild[name][6, 6] = value
    assert kappa(detect(wild), truth) > kappa(result, truth) - 0.05


def test_many_wild_pixels_give_a_warning(scene):
    wild = scene[0].copy(deep=True)
    wild.optical[:6] = 5000
    with pytest.warns(SarcdWarning, match="far from all others, such as 5000"):
        detect(wild)


def test_a_tile_larger_than_any_image(scene):
    assert (detect(scene[0], tile=10**10, like=scene[2]).segment > 0).all()


@METHODS
def test_the_papers_score_knows_only_the_training_area(method):
    pair, truth = optical_sar_pair(shape=(256, 256), size=22)
    mask = ~truth.change & (truth.x < truth.x[160])
    result = detect(pair, method=method, score="density", unchanged=mask)
    assert sarcd_xr.evaluate(result, truth)["auc"] > 0.8
    assert 0.005 < result.change.values[mask].mean() < 0.1
    assert set(fitted(result)["manifold"]) == {"features", "unchanged"}
    xr.testing.assert_equal(detect(pair, like=result).score, result.score)
    assert any(ax.get_title() == "manifold" for ax in result.sarcd.plot().axes)


def test_the_papers_score_needs_a_training_area(scene):
    with pytest.raises(InputError, match="Pass unchanged="):
        detect(scene[0], score="density")


def test_the_samplers_options_shape_the_objects(scene):
    pair = scene[0].isel(y=slice(64), x=slice(64))
    pair["optical"] = pair.optical + np.random.default_rng(0).normal(0, 0.05, (64, 64))

    def segments(**options):
        """With the noise that was learnt on the clean scene, whatever the options."""
        record = json.loads(scene[2].attrs["sarcd"])
        record["given"] |= options
        return detect(pair, like=scene[2].assign_attrs(sarcd=json.dumps(record))).segment

    usual = segments()
    assert np.unique(segments(strength=0.0, concentration=1e6)).size > 2 * np.unique(usual).size
    for options in ({"sweeps": 0}, {"reach": 3.0}, {"cutoff": 5.0}):
        assert not segments(**options).equals(usual)


def test_two_dates_of_one_orbit_need_no_orbit():
    stack = sarcd_xr.simulate.scatterer_series(shape=(32, 32), dates=4)[0]
    stack, times = stack.assign_coords(orbit=("time", ["A1", "D2"] * 2)), stack.time.values
    chosen = stack.sarcd.manifold(before=times[0], after=times[2])
    xr.testing.assert_equal(chosen.score, stack.sarcd.manifold(orbit="A").score)
    with pytest.raises(InputError, match="mix the passes"):
        stack.sarcd.manifold(before=times[0], after=times[1])


def test_a_wild_pixel_does_not_move_the_object_that_holds_it():
    pair, truth = flood_pair(shape=(96, 96))
    clean = kappa(pair.sarcd.manifold(), truth)
    pair.vv[1, 6, 6] = 1e30
    assert kappa(pair.sarcd.manifold(), truth) > clean - 0.05
