"""`threshold` on the real pairs, and its time and memory."""

import itertools
import warnings
from functools import partial

import numpy as np
from ablation import ablate, held_out
from common import data_folder, header, part, row, some

import sarcd_xr
from sarcd_xr.algorithms.thresholds import MODELS
from sarcd_xr.algorithms.thresholds import rules as numbers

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


def load_set(name):
    for folder in some(sorted(p for p in (data_folder() / name).iterdir() if p.is_dir())):
        pair = sarcd_xr.open_stack([folder / "before.tif", folder / "after.tif"]).load()
        yield pair, sarcd_xr.open_image(folder / "truth.png").load()


def as_in_paper(model, despeckle):
    options = {"model": model, "despeckle": despeckle, "classes": "plain", "regularize": False}
    return partial(sarcd_xr.threshold, **options)


@part("accuracy", needs=["data"])
def scores():
    warnings.simplefilter("ignore")
    pairs = list(load_pairs())
    columns = {
        "Default": kappas(pairs, sarcd_xr.threshold),
        "Paper's pipeline": kappas(pairs, as_in_paper("lognormal", "auto")),
        "PCA-k-means": kappas(pairs, sarcd_xr.baseline),
    }
    header("Pair, kappa", *columns, "Best published")
    for name, *values in zip(some(PUBLISHED), *columns.values(), strict=True):
        row(name, *(f"{value:.3f}" for value in values), PUBLISHED[name])
    row("mean", *(f"{np.mean(values):.3f}" for values in columns.values()), "")


@part("accuracy", needs=["data"])
def towns():
    warnings.simplefilter("ignore")
    header("Town", "Kappa", "AUC", "Kappa of a cut at 3 dB")
    names, table = sorted(p.name for p in (data_folder() / "towns").iterdir() if p.is_dir()), []
    for name, (pair, truth) in zip(names, load_set("towns"), strict=False):
        found, fixed = (
            pair.sarcd.threshold(threshold_db=db).sarcd.evaluate(truth) for db in (None, 3)
        )
        table.append([found["kappa"], found["auc"], fixed["kappa"]])
        row(name, *map(float, table[-1]))
    row("mean", *np.mean(table, axis=0).tolist())


@part("accuracy", needs=["data"])
def rules():
    warnings.simplefilter("ignore")
    sets = {
        "Pairs, kappa": (list(load_pairs()), "both"),
        "Towns, kappa": (list(load_set("towns")), "both"),
        "Floods, kappa": (list(load_set("floods")), "decrease"),
    }

    def measure():
        return {
            name: np.mean(kappas(pairs, partial(sarcd_xr.threshold, direction=way)))
            for name, (pairs, way) in sets.items()
        }

    off = dict.fromkeys(("floor", "blur", "variation", "least_db", "least_noise", "potts"), 0.0)
    table = ablate(
        numbers, "RULES", measure, off | {"valley_db": 0.0, "most_db": 999.0}, skip=["suspect_db"]
    )
    held_out(table, sets)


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
