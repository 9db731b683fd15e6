"""`breaks` on real series in true date order, beside the omnibus test and a simple recipe."""

import warnings
from functools import partial

import dask
import numpy as np
from common import data_folder, header, part, ratio, row, size, some
from objects import BURSTS, burst
from scipy import ndimage

import sarcd_xr

METHODS = {"Default": {}, "`pool=1`": {"pool": 1}, "Omnibus": {"method": "omnibus"}}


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


def percents(shares):
    return (100 * np.mean(shares, axis=0)).tolist()


@part("accuracy", needs=["data"])
def scores():
    warnings.simplefilter("ignore")
    header("Measure", *METHODS, "Recipe")
    forest = sarcd_xr.open_stack(data_folder() / "forest/bolivia_vv").load()
    maps = [forest.sarcd.breaks(**options).change for options in METHODS.values()]
    maps.append(
        maps[0].copy(data=recipe(forest, int((forest.time < np.datetime64("2016-01-01")).sum())))
    )
    truth = data_folder() / "forest/bolivia_truth.tif"
    row(
        "forest loss in Bolivia, kappa",
        *(sarcd_xr.evaluate(change, truth)["kappa"] for change in maps),
    )
    land = {name: burst(folder) for name, folder in some(BURSTS.items())}
    for name, stack in land.items():
        order = np.random.default_rng(0).permutation(31)
        shuffled = stack.isel(time=order).assign_coords(time=stack.time.values)
        for label, dates in ((name, stack), (f"{name}, shuffled", shuffled)):
            maps = [dates.sarcd.breaks(**options).change for options in METHODS.values()]
            row(f"{label}, % flagged", *(100 * float(m.mean()) for m in (*maps, recipe(dates, 15))))
    for db, side in some(((2, 30), (3, 10), (6, 10), (6, 1))):
        found, dated = [], []
        for seed, (stack, date) in enumerate(
            (s, d) for s in land.values() for d in some(range(8, 25, 3))
        ):
            scene, box = implanted(stack, date, db, side, seed)
            times = [scene.sarcd.breaks(**o).change_time.values[box] for o in METHODS.values()]
            found.append([*((t == t).mean() for t in times), recipe(scene, date)[box].mean()])
            dated.append([(t == stack.time.values[date]).mean() for t in times])
        drop = f"{db} dB over {side} x {side}"
        row(f"{drop}, % found", *percents(found))
        row(f"{drop}, % dated exactly", *percents(dated), "")
    found, others = [], []
    for seed, (stack, date) in enumerate(
        (s, d) for s in land.values() for d in some(range(6, 31, 2))
    ):
        scene, box = implanted(stack.isel(time=slice(date + 1)), date, 4, 20, seed)
        maps = [scene.sarcd.breaks(at=scene.time[-1], **o).change.values for o in METHODS.values()]
        maps.append(recipe(scene, date))
        found.append([change[box].mean() for change in maps])
        others.append([(change.sum() - change[box].sum()) / 96 for change in maps])
    row("`at=`, one date after 4 dB over 20 x 20, % found", *percents(found))
    row("the same, % flagged elsewhere", *np.mean(others, axis=0).tolist())


@part("speed", needs=["data"])
def speed():
    warnings.simplefilter("ignore")
    dask.config.set(scheduler="sync")
    header("Series", "Default, s", "`pool=1`, s", "Ratio of the times")
    side = size(300, smoke=48)
    repeat = np.arange(side) % 100
    town = burst(BURSTS["town"]).drop_vars(["x", "y"]).isel(x=repeat, y=repeat)
    simulated = sarcd_xr.simulate.scatterer_series(shape=(side, side), dates=60)[0]
    for name, stack in (("OPERA town, repeated", town), ("simulated", simulated)):
        calls = stack.sarcd.breaks, partial(stack.sarcd.breaks, pool=1)
        row(f"{name}, {stack.sizes['time']} x {side} x {side}", *ratio(*calls))
