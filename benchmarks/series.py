"""`breaks` on real series in true date order, beside the omnibus test and a simple recipe."""

import warnings

import dask
import numpy as np
from common import best_time, data_folder, header, row
from objects import BURSTS, burst
from scipy import ndimage

import sarcd_xr

METHODS = {"default": {}, "each pixel alone": {"pool": 1}, "omnibus": {"method": "omnibus"}}


def recipe(stack, date):
    """A drop of 1.5 dB in the smoothed difference of the means, given the first date after."""
    db = np.mean([10 * np.log10(series.values) for series in stack.values()], axis=0)
    difference = np.nanmean(db[date:], axis=0) - np.nanmean(db[:date], axis=0)
    known = np.isfinite(difference)
    weight = np.maximum(ndimage.gaussian_filter(known * 1.0, 1.5), 1e-6)
    smooth = ndimage.gaussian_filter(np.where(known, difference, 0), 1.5) / weight
    return known & (smooth - np.quantile(smooth[known], 0.6) < -1.5)


def implanted(stack, date, db, side, seed):
    top, left = np.random.default_rng(seed).integers(3, 97 - side, 2)
    stack, box = stack.copy(deep=True), np.s_[top : top + side, left : left + side]
    for series in stack.values():
        series.values[date:, *box] *= 10 ** (-db / 10)
    return stack, box


def accuracy(methods=METHODS):
    header("", *methods, "recipe")
    forest = sarcd_xr.open_stack(data_folder() / "forest/bolivia_vv").load()
    maps = [forest.sarcd.breaks(**options).change for options in methods.values()]
    maps.append(
        maps[0].copy(data=recipe(forest, int((forest.time < np.datetime64("2016-01-01")).sum())))
    )
    truth = data_folder() / "forest/bolivia_truth.tif"
    row("Bolivia, kappa", *(sarcd_xr.evaluate(change, truth)["kappa"] for change in maps))
    land = {name: burst(folder) for name, folder in BURSTS.items()}
    for name, stack in land.items():
        order = np.random.default_rng(0).permutation(31)
        shuffled = stack.isel(time=order).assign_coords(time=stack.time.values)
        for label, dates in ((name, stack), ("shuffled", shuffled)):
            maps = [dates.sarcd.breaks(**options).change for options in methods.values()]
            row(f"{label}, % flagged", *(100 * float(m.mean()) for m in (*maps, recipe(dates, 15))))
    for db, side in ((2, 30), (3, 10), (6, 10), (6, 1)):
        found, dated = [], []
        for seed, (stack, date) in enumerate(
            (s, d) for s in land.values() for d in range(8, 25, 3)
        ):
            scene, box = implanted(stack, date, db, side, seed)
            times = [scene.sarcd.breaks(**o).change_time.values[box] for o in methods.values()]
            found.append([*((t == t).mean() for t in times), recipe(scene, date)[box].mean()])
            dated.append([(t == stack.time.values[date]).mean() for t in times])
        row(f"{db} dB over {side} x {side}, found", *np.mean(found, axis=0).tolist())
        row("dated exactly", *np.mean(dated, axis=0).tolist(), "")
    found, others = [], []
    for seed, (stack, date) in enumerate((s, d) for s in land.values() for d in range(6, 31, 2)):
        scene, box = implanted(stack.isel(time=slice(date + 1)), date, 4, 20, seed)
        maps = [scene.sarcd.breaks(at=scene.time[-1], **o).change.values for o in methods.values()]
        maps.append(recipe(scene, date))
        found.append([change[box].mean() for change in maps])
        others.append([(change.sum() - change[box].sum()) / 96 for change in maps])
    row("known date, 4 dB over 20 x 20, found", *np.mean(found, axis=0).tolist())
    row("% flagged elsewhere", *np.mean(others, axis=0).tolist())


def speed():
    header("one core", "default s", "each pixel alone s", "ratio")
    town = (
        burst(BURSTS["town"])
        .drop_vars(["x", "y"])
        .isel(x=np.arange(500) % 100, y=np.arange(500) % 100)
    )
    simulated = sarcd_xr.simulate.scatterer_series(shape=(768, 768), dates=60)[0]
    for name, stack in (("OPERA town, tiled", town), ("simulated, 60 dates", simulated)):
        with dask.config.set(scheduler="sync"):
            times = [best_time(lambda p=p, s=stack: s.sarcd.breaks(pool=p)) for p in (None, 1)]
        row(name, *times, times[0] / times[1])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    accuracy()
    speed()
