"""`threshold` on the real pairs, and its time and memory."""

import itertools
import tempfile
from pathlib import Path
from unittest import mock

import dask
import numpy as np
from baselines import pca_k_means
from common import best_time, data_folder, header, local_cluster, peak_mb, row

import sarcd_xr
from sarcd_xr.algorithms.thresholds import MODELS, ratio

PUBLISHED = {
    "ottawa": 0.963,
    "sulzberger_1": 0.951,
    "san_francisco": 0.919,
    "yellow_river": 0.855,
    "farmland_c": 0.812,
    "yellow_river_coastline": "none",
    "small_area_river": 0.721,
}


def load_pairs():
    for name in PUBLISHED:
        folder = data_folder() / "pairs" / name
        pair = sarcd_xr.open_stack([folder / "before.png", folder / "after.png"]).load()
        yield pair, sarcd_xr.open_image(folder / "truth.png").load()


def kappas(pairs, detect):
    return [sarcd_xr.evaluate(detect(pair), truth)["kappa"] for pair, truth in pairs]


def leave_one_pair_out(pairs):
    """Each pair under the tuning that is best on the other six."""
    table = []
    for tuning in itertools.product((0.06, 0.12, 0.24), (0.7, 0.9, 1.1, 1.4)):
        with mock.patch("sarcd_xr.detectors.threshold.work._TUNING", ratio.Tuning(*tuning)):
            table.append(kappas(pairs, sarcd_xr.threshold))
    table = np.array(table)
    others = table.sum(axis=1, keepdims=True) - table
    return table[others.argmax(axis=0), np.arange(len(pairs))].tolist()


def accuracy():
    pairs = list(load_pairs())
    header("kappa", *PUBLISHED, "mean")

    def show(name, values):
        row(name, *(f"{value:.3f}" for value in [*values, np.mean(values)]))

    def variant(name, **options):
        show(name, kappas(pairs, lambda pair: pair.sarcd.threshold(**options)))

    variant("default")
    show("leave one pair out", leave_one_pair_out(pairs))
    for method in ("nonlocal", "boxcar"):
        variant(f"despeckle={method}", despeckle=method)
    for model, despeckle in itertools.product(MODELS, ("auto", False)):
        name = f"plain {model}, {'despeckled' if despeckle else 'raw'}"
        variant(name, model=model, despeckle=despeckle, classes="plain", regularize=False)
    show("PCA-k-means", kappas(pairs, lambda pair: pca_k_means(*pair["backscatter"].values)))
    row("published", *PUBLISHED.values(), "")


def cost(folder):
    pair = sarcd_xr.simulate.flood_pair(shape=(2048, 2048))[0]
    header("2048 x 2048", "ours s", "PCA-k-means s", "ratio")
    ours, peer = best_time(pair.sarcd.threshold), best_time(lambda: pca_k_means(*pair.vv.values))
    row("all cores", ours, peer, ours / peer)
    header("scene, Zarr to Zarr", "worker peak MB")
    for side in (2048, 6480):
        repeat = np.arange(side) % 2048
        wide = pair.vv.drop_vars(["x", "y", "spatial_ref"]).isel(x=repeat, y=repeat)
        with dask.config.set(scheduler="threads"):
            wide.sarcd.write(folder / f"{side}.zarr")
        with local_cluster(1) as client:
            result = sarcd_xr.open_stack(folder / f"{side}.zarr").sarcd.threshold()
            result.sarcd.write(folder / "out.zarr", overwrite=True)
            row(f"{side} x {side}", round(max(client.run(peak_mb).values())))


if __name__ == "__main__":
    accuracy()
    with tempfile.TemporaryDirectory() as scratch:
        cost(Path(scratch))
