"""`threshold` on the real pairs, and its time and memory."""

import itertools
import warnings
from functools import partial

import numpy as np
from ablation import ablate, held_out
from common import data_folder, header, part, peak_as_area_grows, ratio, row, size, some

import sarcd_xr
from sarcd_xr.algorithms.thresholds import MODELS, rules

PUBLISHED = {
    "ottawa": 0.963,
    "sulzberger_1": 0.951,
    "san_francisco": 0.919,
    "yellow_river": 0.855,
    "farmland_c": 0.812,
    "yellow_river_coastline": "",
    "small_area_river": 0.721,
}


def load_pairs():
    for name in some(PUBLISHED):
        folder = data_folder() / "pairs" / name
        pair = sarcd_xr.open_stack([folder / "before.png", folder / "after.png"]).load()
        yield pair, sarcd_xr.open_image(folder / "truth.png").load()


def kappas(pairs, detect):
    return [sarcd_xr.evaluate(detect(pair), truth)["kappa"] for pair, truth in pairs]


def leave_one_pair_out(pairs):
    """Each pair under the tuning that is best on the other six."""
    table = []
    for tuning in some(itertools.product((0.06, 0.12, 0.24), (0.7, 0.9, 1.1, 1.4))):
        with mock.patch("sarcd_xr.detectors.threshold.log_ratio._TUNING", Tuning(*tuning)):
            table.append(kappas(pairs, sarcd_xr.threshold))
    table = np.array(table)
    others = table.sum(axis=1, keepdims=True) - table
    return table[others.argmax(axis=0), np.arange(len(pairs))].tolist()


def as_in_paper(model, despeckle):
    options = {"model": model, "despeckle": despeckle, "classes": "plain", "regularize": False}
    return partial(sarcd_xr.threshold, **options)


@part("accuracy", needs=["data"])
def scores():
    pairs = list(load_pairs())
    columns = {
        "Default": kappas(pairs, sarcd_xr.threshold),
        "Leave one out": leave_one_pair_out(pairs),
        "Paper's pipeline": kappas(pairs, as_in_paper("lognormal", "auto")),
        "PCA-k-means": kappas(pairs, sarcd_xr.baseline),
    }
    header("Pair, kappa", *columns, "Best published")
    for name, *values in zip(some(PUBLISHED), *columns.values(), strict=True):
        row(name, *(f"{value:.3f}" for value in values), PUBLISHED[name])
    row("mean", *(f"{np.mean(values):.3f}" for values in columns.values()), "")


@part("accuracy", needs=["data"])
def variants():
    pairs = list(load_pairs())
    header("Variant", "Mean kappa")
    for method in ("nonlocal", "boxcar"):
        found = kappas(pairs, partial(sarcd_xr.threshold, despeckle=method))
        row(f'default, with `despeckle="{method}"`', float(np.mean(found)))
    for despeckle, model in itertools.product(("auto", False), MODELS):
        found = kappas(pairs, as_in_paper(model, despeckle))
        state = "despeckled" if despeckle else "not despeckled"
        row(f"paper's pipeline, {model}, {state}", float(np.mean(found)))


@part("speed")
def speed():
    side = size(2048, smoke=128)
    pair = sarcd_xr.simulate.flood_pair(shape=(side, side))[0]
    header("Pair", "`threshold`, s", "PCA-k-means, s", "Ratio of the times")
    row(f"{side} x {side}", *ratio(pair.sarcd.threshold, pair.sarcd.baseline))


@part("speed")
def memory():
    peak_as_area_grows("threshold")
