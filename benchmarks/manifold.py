"""`manifold` on the real pairs and the synthetic scene."""

import subprocess
import sys
import warnings
from functools import partial
from itertools import combinations, islice, product
from pathlib import Path

import dask
import numpy as np
import xarray as xr
from ablation import ablate
from common import data_folder, dice, header, part, ratio, row, scratch, size, some, training_blocks
from scipy import ndimage, stats

import sarcd_xr
from sarcd_xr.algorithms.mixtures import objects
from sarcd_xr.algorithms.mixtures import rules as numbers
from sarcd_xr.algorithms.mixtures.gibbs import Chain
from sarcd_xr.algorithms.mixtures.manifold import features_of, learn
from sarcd_xr.algorithms.mixtures.priors import fit_prior
from sarcd_xr.detectors.manifold.segmentation import speckled
from sarcd_xr.errors import held_warnings
from sarcd_xr.io.read.sensors import gather
from sarcd_xr.tiling.grid import Grid

#: The sensors of each pair, and its best published kappa.
PAIRS = {
    "gloucester_tsx": (("optical", "sar"), 0.847),
    "shuguang": (("sar", "optical"), 0.843),
    "california": (("optical", "sar"), 0.553),
    "wuhan": (("sar", "optical"), ""),
    "sardinia": (("optical", "optical"), 0.785),
    "toulouse_pleiades_wv2": (("optical", "optical"), 0.688),
    "taizhou": (("optical", "optical"), 0.932),
    "sztaki_tiszadob": (("optical", "optical"), ""),
}
METHODS = ("dpm-mrf", "em")
SCORES = ("odds", "density")


def opened(folder, sensors):
    crop = slice(None, None, size(1, smoke=4))
    files = (next(folder.glob(f"{stem}.*")) for stem in ("before", "after", "truth"))
    before, after, truth = (sarcd_xr.open_image(f).isel(y=crop, x=crop).load() for f in files)
    return before, after, truth.values[0], sensors


def real_pairs():
    for name, (sensors, _) in some(PAIRS.items()):
        yield name, opened(data_folder() / "mixed" / name, sensors)


def two_radar_images(name):
    for folder in some(sorted((data_folder() / name).iterdir())):
        yield folder.name, opened(folder, "sar")


def wet_squares(truth, side=256):
    """The squares of a mosaic in which over 2 % is flooded."""
    grid = Grid(tuple(n - n % side for n in truth.shape), side)
    return [tile.core for tile in grid if (truth[tile.core] == 255).mean() > 0.02]


def corners(shape):
    return list(product(*((slice(2 * n // 3), slice(n // 3, None)) for n in shape)))


def views(truth):
    """The whole, its corners and its halves."""
    shape = truth.shape
    whole, (rows, columns) = slice(None), ((slice(n // 2), slice(n // 2, None)) for n in shape)
    return [(whole, whole), *corners(shape), *product(rows, [whole]), *product([whole], columns)]


def is_doubted(told):
    return any("evidence is weak" in text for text in told)


def synthetic_pair():
    side = size(600, smoke=160)
    pair, truth = sarcd_xr.simulate.optical_sar_pair(shape=(side, side))
    return pair.optical, pair.sar, truth.change.values * np.uint8(255), None


def towns():
    for folder in some(sorted((data_folder() / "towns").iterdir())):
        files = folder.parents[1] / f"towns_optical/{folder.name}.tif", folder / "after.tif"
        before, after, truth = (
            sarcd_xr.open_image(f).load() for f in (*files, folder / "truth.png")
        )
        yield folder.name, (before, after, truth.values[0], ("optical", "sar"))


def groups():
    pairs = list(real_pairs())
    yield "radar pairs", [pair for pair in pairs if "sar" in pair[1][3]]
    yield "optical pairs", [pair for pair in pairs if "sar" not in pair[1][3]]
    yield "towns", list(towns())


def kappas(before, after, truth, sensors):
    """The default's kappa and each variation's, the seeds' mean overlap, and any warning."""
    call = partial(before.sarcd.manifold, after, sensors=sensors)
    with held_warnings() as told:
        default = call()
    with held_warnings():
        others = call(unchanged=training_blocks(truth)), call(sweeps=0)
        maps = [result.change.values for result in (default, call(seed=1), call(seed=2))]
    found = [sarcd_xr.evaluate(result, truth)["kappa"] for result in (default, *others)]
    overlap = np.mean([dice(*two) for two in combinations(maps, 2)])
    return [*found, overlap], is_doubted(told)


def rankings(before, after, truth, sensors):
    """AUC and EER of each trained variant, and then the AUC of darkness in the later image."""
    scores, mask = [], training_blocks(truth)
    for score, method in product(SCORES, METHODS):
        options = {"sensors": sensors, "method": method, "score": score, "unchanged": mask}
        found = sarcd_xr.evaluate(
            before.sarcd.manifold(after, **options), np.where(mask, 128, truth)
        )
        scores += [found["auc"], found["eer"]]
    grey = after.values.reshape(-1, *truth.shape).mean(axis=0)
    score = xr.DataArray(-ndimage.uniform_filter(grey, 7), dims=("y", "x"))
    result = xr.Dataset({"score": score, "change": score > 0, "valid": score.notnull()})
    return [*scores, sarcd_xr.evaluate(result, truth)["auc"]]


@part("accuracy", needs=["data"])
def untrained():
    dask.config.set(scheduler="sync")
    header(
        "Pair",
        "Kappa",
        "With a training area",
        "Greedy sweeps only",
        "Overlap of two seeds",
        "Warns",
        "Best published",
    )
    for group, pairs in some(groups()):
        found = []
        for name, pair in pairs:
            scores, warns = kappas(*pair)
            found.append(scores)
            row(name, *(f"{v:.2f}" for v in scores), "yes" * warns, PAIRS.get(name, ["", ""])[1])
        row(f"**{group}**", *(f"{v:.3f}" for v in np.mean(found, axis=0)), "", "")


@part("accuracy", needs=["data"])
def crops():
    """Each corner of each pair, two thirds of its height and width, against the whole's map."""
    dask.config.set(scheduler="sync")
    found = {}
    for _, (before, after, truth, sensors) in real_pairs():
        with held_warnings():
            whole = before.sarcd.manifold(after, sensors=sensors).compute()
        for y, x in some(corners(truth.shape)):
            call = partial(before.isel(y=y, x=x).sarcd.manifold, after.isel(y=y, x=x))
            for name, options in {
                "alone": {"sensors": sensors},
                "with a training area": {
                    "sensors": sensors,
                    "unchanged": training_blocks(truth[y, x]),
                },
                "with `like=` the whole": {"like": whole},
            }.items():
                with held_warnings() as told:
                    own = call(**options).change.values
                warns = is_doubted(told)
                found.setdefault(name, []).append((dice(own, whole.change.values[y, x]), warns))
    header("A crop", "Overlap of 0.8 or more", "Under 0.5", "Under 0.5, with no warning")
    for name, own in found.items():
        overlap, warns = np.transpose(own)
        counted = overlap >= 0.8, overlap < 0.5, (overlap < 0.5) & (warns == 0)
        row(name, *(f"{is_so.sum()} of {len(own)}" for is_so in counted))


@part("accuracy", needs=["data"])
def doubts():
    """How often it warns, by how good the map is."""
    dask.config.set(scheduler="sync")
    for_each = {
        "with an optical image": (real_pairs(), views),
        "of two radar images": (two_radar_images("pairs"), views),
        "of Sentinel-1 floods": (two_radar_images("floods"), wet_squares),
    }
    header("Maps with a warning", "Kappa under 0.3", "0.3 to 0.6", "Over 0.6")
    for group, (pairs, boxes) in for_each.items():
        found = []
        for _, (before, after, truth, sensors) in pairs:
            for y, x in some(boxes(truth)):
                if not (truth[y, x] == 255).any():
                    continue
                with held_warnings() as told:
                    own = before.isel(y=y, x=x).sarcd.manifold(
                        after.isel(y=y, x=x), sensors=sensors
                    )
                kappa = sarcd_xr.evaluate(own, truth[y, x])["kappa"]
                found.append((np.digitize(kappa, [0.3, 0.6]), is_doubted(told)))
        counted = ([warns for grade, warns in found if grade == n] for n in range(3))
        row(group, *(f"{sum(own)} of {len(own)}" for own in counted))


@part("accuracy", needs=["data"])
def recipes():
    """Each is cut at the threshold that is best for the pair, which flatters it."""
    warnings.simplefilter("ignore")
    found = {}
    for name, (before, after, truth, sensors) in islice(real_pairs(), 4):
        methods = ("correlation", "mutual-information")
        scores = {m: before.sarcd.baseline(after, method=m, sensors=sensors).score for m in methods}
        first, second = (
            ndimage.uniform_filter(image.values.mean(axis=0), 7) for image in (before, after)
        )
        ranks = [stats.rankdata(image).reshape(image.shape) for image in (first, second)]
        scores |= {"darkness after": -second, "difference of ranks": abs(ranks[0] - ranks[1])}
        for recipe, score in scores.items():
            values = np.asarray(score)
            cuts = np.nanquantile(values, np.linspace(0.6, 0.99, 14))
            maps = (xr.DataArray(values > cut, dims=("y", "x")) for cut in cuts)
            best = max(sarcd_xr.evaluate(own, truth)["kappa"] for own in maps)
            found.setdefault(recipe, {})[name] = best
    header("Recipe, best kappa", *found["correlation"], "mean")
    for recipe, own in found.items():
        row(recipe, *(f"{v:.2f}" for v in (*own.values(), np.mean([*own.values()]))))


@part("accuracy", needs=["data"])
def trained():
    warnings.simplefilter("ignore")
    pairs = [*islice(real_pairs(), 4), ("synthetic", synthetic_pair())]
    found = {name: [f"{value:.3f}" for value in rankings(*pair)] for name, pair in pairs}
    header("Score, estimator; AUC / EER", *found)
    for n, names in enumerate(product(SCORES, METHODS)):
        row(", ".join(names), *(" / ".join(own[2 * n : 2 * n + 2]) for own in found.values()))
    row("darkness after", *(own[-1] for own in found.values()))


@part("accuracy", needs=["data"])
def gloucester():
    """What the papers' score owes to the form of our copy of the pair."""
    warnings.simplefilter("ignore")
    _, (optical, radar, truth, sensors) = next(real_pairs())
    grey, tenth = optical.mean("band"), training_blocks(truth)
    flood = np.s_[len(truth) // 2 :]
    header("The papers' score on Gloucester", "EER")
    for name, first, unit, rows in some([
        ("three colours, and the radar's grey levels squared", optical, "amplitude", np.s_[:]),
        ("the grey levels taken for intensity", optical, "intensity", np.s_[:]),
        ("and the optical image in grey", grey, "intensity", np.s_[:]),
        ("and only the half with the flood", grey, "intensity", flood),
    ]):  # fmt: skip
        result = first.isel(y=rows).sarcd.manifold(
            radar.isel(y=rows), sensors=sensors, unit=unit, score="density", unchanged=tenth[rows]
        )
        row(name, sarcd_xr.evaluate(result, np.where(tenth, 128, truth)[rows])["eer"])


@part("accuracy", needs=["data"])
def rules():
    """The objects are found once, on each whole image, and the rest is repeated."""
    found = {}
    for group, pairs in some([*groups(), ("two radar images", two_radar_images("pairs"))]):
        for _, (before, after, truth, sensors) in pairs:
            images = gather(before, (after,), sensors=sensors, var=None, unit=None)
            data, is_gamma = np.concatenate(images.arrays), speckled(images)
            own = objects.sampled_objects(data, is_gamma, fit_prior([data], is_gamma), [0], Chain())
            found.setdefault(group, []).append((images, data, own, truth))

    def kappa(images, data, own, truth):
        rng, is_radar = np.random.default_rng(0), [name == "sar" for name in images.sensors]
        sample = objects.Sample([own], [data], [np.zeros(truth.shape, bool)], rng)
        features = features_of(sample.means, speckled(images), [*map(len, images.arrays)])
        features = features._replace(small=numbers.RULES.small)
        scores = learn(sample, features, is_radar, None, rng)[0].scores(
            objects.as_points(own, data, features)
        )
        return sarcd_xr.evaluate(xr.DataArray(scores > 0, dims=("y", "x")), truth)["kappa"]

    def measure():
        return {group: np.mean([kappa(*own) for own in pairs]) for group, pairs in found.items()}

    off = {"small": 0.0, "knots": 0, "tolerance": 0.0, "min_db": 0.0, "thin": 99.0, "coupling": 0.0}
    off |= {"optical_floor": 0.0, "large": 1e9}
    silent = ("parts", "better", "agreed", "few", "clear", "loosest", "related", "most_flagged")
    ablate(numbers, "RULES", measure, off, silent)


TIMED = """
import sys, time, dask, sarcd_xr
dask.config.set(scheduler="sync")
radar, optical = (sarcd_xr.open_image(f"{sys.argv[1]}/{n}.png").load() for n in ("before", "after"))
for line in sys.stdin:
    start = time.process_time()
    radar.sarcd.manifold(optical, sensors=("sar", "optical")).compute()
    print(time.process_time() - start, flush=True)
"""


@part("speed", needs=["data"])
def against_release():
    """Each version runs in a process of its own, and they take turns."""
    root, old = Path(__file__).parents[1], scratch()
    packed = subprocess.check_output(["git", "archive", "f550590", "sarcd_xr"], cwd=root)
    subprocess.run(["tar", "-x"], input=packed, cwd=old, check=True)
    command = [sys.executable, "-c", TIMED, data_folder().resolve() / "mixed/shuguang"]
    start = partial(subprocess.Popen, command, stdin=-1, stdout=-1, text=True)

    def seconds(process):
        print(file=process.stdin, flush=True)
        return float(process.stdout.readline())

    with start(cwd=old) as released, start(cwd=root) as current:
        times = ratio(partial(seconds, released), partial(seconds, current), 3, self_timed=True)
    header("Pair", "Release 0.2.0, CPU s", "This version, CPU s", "Times faster")
    row("shuguang", *times)
