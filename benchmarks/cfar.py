"""Detection and false alarms of `cfar`, on simulated changes and on real pairs with none.

    python benchmarks/cfar.py [PAIRS]

Speckle has a lag-1 intensity correlation of 0.3 to 0.5. No network was trained on these scenes.
"""

import sys

import numpy as np
import xarray as xr
from baselines import pca_k_means
from common import data_folder, header, held_out_reflectivities, row

import sarcd_xr
from sarcd_xr.algorithms.speckle.spectrum import halves
from sarcd_xr.detectors.common.recentring import recentred
from sarcd_xr.simulate import complex_pair

#: Side, contrast in dB, and number of the squares that go up or down in a 200 x 200 pair.
CASES = {"small": (8, 12.0, 8), "large": (32, 10.0, 2), "weak": (24, 6.0, 4)}
VARIANTS = ("patch", "pixel")


def detections(pair):
    results = {name: pair.sarcd.cfar(uncertainty=name) for name in VARIANTS}
    maps = {f"cfar, {name}": result.change.values for name, result in results.items()}
    smooth = results["patch"].before.values, results["patch"].after.values
    raw = np.abs(pair.vv.values) ** 2
    return maps | {"PCA-k-means": pca_k_means(*raw), "MERLIN, PCA-k-means": pca_k_means(*smooth)}


def mosaic(scenes, rng):
    """Four real scenes, each turned at random, as one of 200 x 200 pixels."""
    parts = [np.rot90(scenes[n], rng.integers(4)) for n in rng.integers(len(scenes), size=4)]
    return np.block([parts[:2], parts[2:]])


def simulated(pairs):
    scenes = list(held_out_reflectivities().values())
    header("changes", "detector", "overall error %", "false alarms %", "precision %", "recall %")
    for case, (side, change_db, changes) in CASES.items():
        counts = {}
        for seed in range(pairs):
            rng = np.random.default_rng(seed)
            options = {"reflectivity": mosaic(scenes, rng), "band": rng.uniform(0.6, 0.8)}
            pair, truth = complex_pair(
                side=side, change_db=change_db, changes=changes, seed=seed, **options
            )
            for name, found in detections(pair).items():
                cells = np.bincount((2 * truth.change.values + found).ravel(), minlength=4)
                counts[name] = counts.get(name, 0) + cells
        for name, (tn, fp, fn, tp) in counts.items():
            rates = (fp + fn) / (tn + fp + fn + tp), fp / (tn + fp), tp / (tp + fp), tp / (tp + fn)
            row(f"{case}: {side} px, {change_db:g} dB", name, *(100 * float(r) for r in rates))


def percent(flags):
    return 100 * float(flags.mean())


def unchanged():
    header("no change, pfa = 1 %", *(f"flagged %, {name}" for name in VARIANTS))
    rng = np.random.default_rng(0)
    areas = {name: np.tile(s, (4, 2)) for name, s in held_out_reflectivities().items()}
    areas = {"homogeneous": np.full((400, 200), 0.1), **areas}
    # One scene, so that one threshold has to serve every area.
    scene = np.hstack(list(areas.values()))
    pair, _ = complex_pair(reflectivity=scene, changes=0, seed=rng.integers(100))
    flags = [np.hsplit(pair.sarcd.cfar(uncertainty=v).change.values, len(areas)) for v in VARIANTS]
    for name, *parts in zip(areas, *flags, strict=True):
        row(f"simulated, {name}", *map(percent, parts))
    real = {"iw_amsterdam": sarcd_xr.open_stack(data_folder() / "slc/iw_amsterdam")}
    for path in sorted((data_folder() / "slc/stripmap").glob("test_*.npy")):
        images = halves(recentred(np.load(path)[None].astype(np.complex64))[0])
        real[f"halves of {path.stem}"] = xr.DataArray(np.stack(images), dims=("time", "y", "x"))
    for name, pair in real.items():
        results = (pair.sarcd.cfar(uncertainty=v) for v in VARIANTS)
        row(name, *(percent(r.change.values[r.valid.values]) for r in results))


if __name__ == "__main__":
    unchanged()
    simulated(int(sys.argv[1]) if sys.argv[1:] else 50)
