"""Each paper's comparison, repeated on our data with its methods, its measures and ROC curves.

A row marked "paper's" turns off all that we added to that method. Each part also draws its figure
into docs/figures.
"""

import io
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from cfar import mosaic
from common import (
    PAPER,
    SMOKE,
    data_folder,
    header,
    held_out_reflectivities,
    part,
    row,
    size,
    some,
    training_blocks,
)
from matplotlib.figure import Figure
from objects import BURSTS, burst, implanted
from PIL import Image

import sarcd_xr
from sarcd_xr import baseline, evaluate, simulate

FIGURES = Path(__file__).parents[1] / "docs/figures"
COLOURS = ("#000000", "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
#: The false-alarm rates at which a curve is drawn.
RATES = np.geomspace(1e-4, 1, 400)
SENSORS = {
    "sztaki_tiszadob": ("optical", "optical"),
    "toulouse_pleiades_wv2": ("optical", "optical"),
    "gloucester_tsx": ("optical", "sar"),
    "shuguang": ("sar", "optical"),
}
warnings.simplefilter("ignore", sarcd_xr.errors.SarcdWarning)


def recalls(found):
    return np.interp(RATES, found["roc"].fpr, found["roc"].tpr)


def draw(name, panels, dashed=(), dots=None):
    """Save {title: {method: recalls}}. A method in ``dashed`` keeps the previous one's colour."""
    columns = min(len(panels), 3) if len(panels) != 4 else 2
    rows = -(-len(panels) // columns)
    figure = Figure((max(3.3 * columns, 6.6), 2.9 * rows + 1), dpi=100, layout="constrained")
    axes = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for ax, (title, curves) in zip(axes, panels.items(), strict=False):
        colours = iter(COLOURS)
        for method, curve in curves.items():
            if method not in dashed:
                colour = next(colours)
            style = "--" if method in dashed else "-"
            ax.semilogx(RATES, curve, style, color=colour, label=method.replace("`", ""))
            if dots:
                ax.plot(*dots[title][method], "o", color=colour, fillstyle="none", clip_on=False)
        ax.set(title=title, xlim=(RATES[0], 1), ylim=(0, 1.01), xlabel="false-alarm rate")
        ax.grid(alpha=0.3)
    for ax in axes[::columns]:
        ax.set_ylabel("recall")
    legend = axes[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    figure.savefig(picture := io.BytesIO())
    if not SMOKE:
        FIGURES.mkdir(exist_ok=True)
        small = Image.open(picture).convert("RGB").quantize(64, Image.Quantize.FASTOCTREE)
        small.save(FIGURES / f"roc-{name}.png", optimize=True)


def rankings(name, scenes):
    """Print and draw {scene: {method: evaluation}}."""
    header("Method, AUC / EER in %", *scenes)
    for method in next(iter(scenes.values())):
        found = (methods[method] for methods in scenes.values())
        row(method, *(f"{e['auc']:.3f} / {100 * e['eer']:.1f}" for e in found))
    draw(name, {s: {m: recalls(e) for m, e in methods.items()} for s, methods in scenes.items()})


def labelled_series():
    side = size(192, smoke=48)
    points, truth = simulate.scatterer_series(shape=(side, side), dates=13, looks=1)
    yield "Simulated points", points.vv, truth.change.values
    town, objects = implanted(burst(BURSTS["town"]).isel(time=slice(13)), (6, 6), 7, True, 0)
    truth = np.zeros(town.vv.shape[1:], bool)
    for box, _ in objects:
        truth[box] = True
    yield "Buildings in a town", town.vv, truth
    forest = sarcd_xr.open_stack(data_folder() / "forest/bolivia_vv").vv.load()
    # The names tell no orbit, but one orbit repeats every 12 days. Keep the fullest.
    orbit = forest.time.values.astype("M8[D]").astype(int) % 12
    forest = forest[orbit == np.bincount(orbit).argmax()]
    yield "Forest loss", forest, data_folder() / "forest/bolivia_truth.tif"


@part("accuracy", needs=["data"])
def decomposition():
    # The paper has one change penalty for all dates. The curve moves the cut on the score.
    published = PAPER | {"variation": "amplitude", "normalize": False, "change_penalty": 7.0}
    methods = {
        "`decompose`, paper's": partial(sarcd_xr.decompose, **published),
        "`decompose`, default": sarcd_xr.decompose,
        "Lombardo": partial(baseline, method="lombardo"),
        "Lombardo, `window=1`": partial(baseline, method="lombardo", window=1),
        "Wilcoxon": partial(baseline, method="wilcoxon"),
        "NORCAMA": partial(baseline, method="norcama"),
    }
    scenes = {
        name: {method: evaluate(detect(series), truth) for method, detect in methods.items()}
        for name, series, truth in some(labelled_series())
    }
    rankings("decomposition", scenes)


def floods():
    """The middle of each flood scene."""
    half = size(384, smoke=48)
    for folder in some(sorted(p for p in (data_folder() / "floods").iterdir() if p.is_dir())):
        pair = sarcd_xr.open_stack([folder / "before.tif", folder / "after.tif"])
        box = {d: slice(pair.sizes[d] // 2 - half, pair.sizes[d] // 2 + half) for d in ("y", "x")}
        yield pair.isel(box).load(), sarcd_xr.open_image(folder / "truth.png").isel(box).values[0]


@part("accuracy", needs=["data", "torch"])
def thresholding():
    laws = {"gaussian": "Gaussian", "nakagami": "Nakagami", "lognormal": "log-normal"}
    laws["weibull"] = "Weibull"
    plain = {"classes": "plain", "despeckle": False, "regularize": False, "direction": "decrease"}
    found = {}
    for pair, truth in floods():
        for state, images in {
            "raw": pair,
            "SAR2SAR": pair.sarcd.despeckle(method="sar2sar"),
        }.items():
            for model, law in laws.items():
                result = images.sarcd.threshold(model=model, **plain)
                found.setdefault(f"paper's, {law}, {state}", []).append(evaluate(result, truth))
        result = pair.sarcd.threshold(direction="decrease")
        found.setdefault("`threshold`, default", []).append(evaluate(result, truth))
    measures = ("accuracy", "precision", "recall", "f1")
    header("Method, mean over the floods", "Accuracy", "Precision", "Recall", "F1")
    for method, scenes in found.items():
        row(method, *(f"{np.nan_to_num([e[m] for e in scenes]).mean():.3f}" for m in measures))
    # The law only moves the cut along one curve.
    curves = {
        "ratio, raw": "paper's, log-normal, raw",
        "ratio, after SAR2SAR": "paper's, log-normal, SAR2SAR",
        "`threshold`, default": "`threshold`, default",
    }
    means = {name: np.mean(list(map(recalls, found[m])), axis=0) for name, m in curves.items()}
    draw("thresholding", {"Mean over the floods": means})


def squares(side, change_db, changes):
    """Six simulated pairs over real reflectivities, side by side as one scene."""
    scenes, rng = list(held_out_reflectivities().values()), np.random.default_rng(0)
    count = size(6, smoke=1)
    land = np.hstack([mosaic(scenes, rng) for _ in range(count)])
    return simulate.complex_pair(
        reflectivity=land, side=side, change_db=change_db, changes=changes * count
    )


def cfar_comparison(name, title, pair, truth):
    published = {"calibrate": False, "trim": False}
    results = {
        "`cfar`, paper's": pair.sarcd.cfar(**published),
        "`cfar`, default": pair.sarcd.cfar(),
        "pixel uncertainty, paper's": pair.sarcd.cfar(uncertainty="pixel", **published),
    }
    smooth = pair.sarcd.despeckle(method="merlin")
    for label, method in some(
        {"PCA-k-means": "pca-kmeans", "SAFNet": "safnet", "FFITN": "ffitn"}.items()
    ):
        results[f"{label} after MERLIN"] = smooth.sarcd.baseline(method=method)
        results[label] = pair.sarcd.baseline(method=method)
    found = {method: evaluate(result, truth) for method, result in results.items()}
    measures = ("overall_error", "false_alarm_rate", "precision", "recall")
    header("Method, %", "Overall error", "False alarms", "Precision", "Recall")
    for method, figures in found.items():
        row(method, *(100 * figures[m] for m in measures))
    dots = {m: (max(e["false_alarm_rate"], RATES[0]), e["recall"]) for m, e in found.items()}
    curves = {method: recalls(figures) for method, figures in found.items()}
    draw(name, {title: curves}, ("PCA-k-means", "SAFNet", "FFITN"), {title: dots})


@part("accuracy", needs=["data", "torch"])
def cfar_small():
    cfar_comparison("cfar-small", "Squares of 8 pixels and 12 dB", *squares(8, 12.0, 8))


@part("accuracy", needs=["data", "torch"])
def cfar_large():
    cfar_comparison("cfar-large", "Squares of 32 pixels and 10 dB", *squares(32, 10.0, 2))


def two_sensors(name):
    """The two images, the reference map and the sensors of a pair."""
    if name == "synthetic":
        pair, truth = simulate.optical_sar_pair(shape=size((400, 400), smoke=(160, 160)))
        return pair.optical, pair.sar, truth.change.values * np.uint8(255), ("optical", "sar")
    folder, crop = data_folder() / "mixed" / name, slice(None, None, size(1, smoke=4))
    files = (next(folder.glob(f"{stem}.*")) for stem in ("before", "after", "truth"))
    before, after, truth = (sarcd_xr.open_image(f).isel(y=crop, x=crop).load() for f in files)
    return before, after, truth.values[0], SENSORS[name]


def trained_rankings(name, window, estimators):
    """All that learn get one training area, and no method is scored on it."""
    before, after, truth, sensors = two_sensors(name)
    area = training_blocks(truth)
    manifold = partial(before.sarcd.manifold, after, sensors=sensors, unchanged=area)
    peer = partial(before.sarcd.baseline, after, sensors=sensors)
    results = {"EM, paper's": manifold(score="density", method="em", window=window)}
    results |= {label: manifold(**options) for label, options in estimators.items()}
    results["conditional copulas"] = peer(method="copula", window=9, unchanged=area)
    results["correlation"] = peer(method="correlation", window=window)
    results["mutual information"] = peer(method="mutual-information", window=window)
    return {m: evaluate(result, np.where(area, 128, truth)) for m, result in results.items()}


@part("accuracy", needs=["data"])
def manifold_em():
    rankings("manifold-em", {name: trained_rankings(name, 10, {}) for name in some(SENSORS)})


@part("accuracy", needs=["data"])
def manifold_dpm_mrf():
    estimators = {
        "DPM-MRF, paper's": {"score": "density", "cutoff": 5.0},
        "`manifold`, default": {},
    }
    windows = some({"synthetic": 20, "gloucester_tsx": 10}.items())
    rankings("manifold-dpm-mrf", {n: trained_rankings(n, side, estimators) for n, side in windows})
