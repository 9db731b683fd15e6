"""Detection and false alarms of `cfar`, on simulated changes and on real pairs with none.

Speckle has a lag-1 intensity correlation of 0.3 to 0.5. No network was trained on these scenes.
"""

import numpy as np
import xarray as xr
from common import data_folder, header, held_out_reflectivities, part, row, size, some

import sarcd_xr
from sarcd_xr.algorithms.speckle.spectrum import halves
from sarcd_xr.detectors.common.despeckling.recentring import recentred
from sarcd_xr.simulate import complex_pair

#: Side, contrast in dB, and number of the squares that go up or down in a 200 x 200 pair.
CASES = ((8, 12.0, 8), (32, 10.0, 2), (24, 6.0, 4), (8, 6.0, 8), (4, 8.0, 8))
VARIANTS = ("patch", "pixel")
VARIANT_NAMES = [f'`"{name}"`' for name in VARIANTS]


def detections(pair):
    results = {name: pair.sarcd.cfar(uncertainty=name) for name in VARIANTS}
    maps = {f"cfar, {name}": result.change.values for name, result in results.items()}
    maps["no sieve"] = pair.sarcd.cfar(like=results["patch"], sieve=False).change.values
    smooth = results["patch"].before.sarcd.baseline(results["patch"].after, unit="intensity")
    peers = {"PCA-k-means": pair.sarcd.baseline(), "MERLIN, PCA-k-means": smooth}
    return maps | {name: result.change.values for name, result in peers.items()}


def mosaic(scenes, rng):
    """Four real scenes, each turned at random, as one of 200 x 200 pixels."""
    parts = [np.rot90(scenes[n], rng.integers(4)) for n in rng.integers(len(scenes), size=4)]
    return np.block([parts[:2], parts[2:]])


@part("accuracy", needs=["data", "torch"])
def simulated():
    scenes = list(held_out_reflectivities().values())
    pairs = size(12, smoke=1)
    others = '`"patch"`, `sieve=False`', "PCA-k-means", "MERLIN, then PCA-k-means"
    header(f"Squares, in {pairs} pairs each", *VARIANT_NAMES, *others)
    for side, change_db, changes in some(CASES):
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
        rates = ((tp / (tp + fp), tp / (tp + fn)) for _, fp, fn, tp in counts.values())
        row(f"{side} px, {change_db:g} dB", *(f"{100 * p:.1f} / {100 * r:.1f}" for p, r in rates))


def percent(flags):
    return 100 * float(flags.mean())


@part("accuracy", needs=["data", "torch"])
def unchanged():
    header("Pair, % flagged", *VARIANT_NAMES)
    rng, repeats = np.random.default_rng(0), size((4, 2), smoke=(1, 1))
    areas = {name: np.tile(s, repeats) for name, s in held_out_reflectivities().items()}
    areas = {"homogeneous": np.tile(np.full((100, 100), 0.1), repeats), **areas}
    # One scene, so that one threshold has to serve every area.
    scene = np.hstack(list(areas.values()))
    pair, _ = complex_pair(reflectivity=scene, changes=0, seed=rng.integers(100))
    flags = [np.hsplit(pair.sarcd.cfar(uncertainty=v).change.values, len(areas)) for v in VARIANTS]
    for name, *parts in zip(areas, *flags, strict=True):
        row(f"simulated, {name}", *map(percent, parts))
    real = {"Amsterdam, 12 days apart": sarcd_xr.open_stack(data_folder() / "slc/iw_amsterdam")}
    for path in sorted((data_folder() / "slc/stripmap").glob("test_*.npy")):
        images = halves(recentred(np.load(path)[None].astype(np.complex64))[0])
        real[f"spectral halves of {path.stem}"] = xr.DataArray(
            np.stack(images), dims=("time", "y", "x")
        )
    for name, pair in some(real.items()):
        results = (pair.sarcd.cfar(uncertainty=v) for v in VARIANTS)
        row(f"real, {name}", *(percent(r.change.values[r.valid.values]) for r in results))
