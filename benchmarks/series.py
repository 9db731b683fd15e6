"""`breaks` on real series in true date order, beside the omnibus test and a simple recipe."""

import warnings
from itertools import product

import numpy as np
from ablation import ablate, held_out
from common import data_folder, header, part, row, some
from objects import BURSTS, burst
from scipy import ndimage

import sarcd_xr
from sarcd_xr.algorithms.series import rules as numbers
from sarcd_xr.stats import rules as gain_numbers

METHODS = {"Default": {}, "`pool=1`": {"pool": 1}, "Omnibus": {"method": "omnibus"}}


def recipe(stack, date):
    """A drop of 1.5 dB in the smoothed difference of the means, given the first date after."""
    db = np.mean([10 * np.log10(series.values) for series in stack.values()], axis=0)
    difference = np.nanmean(db[date:], axis=0) - np.nanmean(db[:date], axis=0)
    known = np.isfinite(difference)
    weight = np.maximum(ndimage.gaussian_filter(known * 1.0, 1.5), 1e-6)
    smooth = ndimage.gaussian_filter(np.where(known, difference, 0), 1.5) / weight
    return known & (smooth - np.quantile(smooth[known], 0.6) < -1.5)


def implanted(stack, date, db, side, seed, stop=None):
    top, left = np.random.default_rng(seed).integers(3, 97 - side, 2)
    stack, box = stack.copy(deep=True), np.s_[top : top + side, left : left + side]
    for series in stack.values():
        series.values[date:stop, *box] *= 10 ** (-db / 10)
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
    for db, length in some(((3.5, 3), (3, 2), (2.5, 5))):
        found = []
        for seed, (stack, date) in enumerate(product(land.values(), some(range(6, 25, 3)))):
            scene, box = implanted(stack, date, db, 10, seed, date + length)
            maps = [scene.sarcd.breaks(**o).change.values for o in METHODS.values()]
            found.append([change[box].mean() for change in (*maps, recipe(scene, date))])
        row(f"{db} dB over 10 x 10 for {length} dates, % found", *percents(found))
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


def planted(stack):
    """A copy with drops of several kinds, and where each lies."""
    drops = {
        "Faint step": (2, np.s_[12:, 5:29, 5:29]),
        "Dip": (3, np.s_[12:15, 10:20, 60:70]),
        "Lone pixels": (6, np.s_[15:, 40:60:5, 5:25:5]),
    }
    stack = stack.copy(deep=True)
    for series, (db, where) in product(stack.values(), drops.values()):
        series.values[where] *= 10 ** (-db / 10)
    return stack, {name: where[1:] for name, (_, where) in drops.items()}


def real_sets():
    """A function that scores `breaks` on all the real series."""
    warnings.simplefilter("ignore")
    land = [burst(folder) for folder in some(BURSTS.values())]
    scenes = [planted(stack) for stack in (*land, *(stack[["vv"]] for stack in land))]
    forest = sarcd_xr.open_stack(data_folder() / "forest/bolivia_vv").load()
    truth = sarcd_xr.open_image(data_folder() / "forest/bolivia_truth.tif").load()
    winter = sarcd_xr.open_stack(data_folder() / "series/tuwien_vh").load()
    still = (winter.vh[-40:].mean("time") > 0.74 * winter.vh[:25].mean("time")).values

    def measure():
        maps = [(stack.sarcd.breaks().change.values, where) for stack, where in scenes]
        scores = {"Bolivia, kappa": sarcd_xr.evaluate(forest.sarcd.breaks(), truth)["kappa"]}
        scores |= {n: np.mean([m[where[n]].mean() for m, where in maps]) for n in maps[0][1]}
        scores["OPERA, %"] = 100 * np.mean([stack.sarcd.breaks().change.mean() for stack in land])
        scores["Winter, %"] = 100 * winter.sarcd.breaks().change.values[still].mean()
        return scores

    return measure, land, forest, truth


@part("accuracy", needs=["data"])
def rules():
    measure, land, *_ = real_sets()
    damaged = [implanted(s.isel(time=slice(t + 1)), t, 4, 20, t) for s in land for t in (3, 14, 26)]

    def with_a_known_date():
        maps = [(s.sarcd.breaks(at=s.time[-1]).change.values, box) for s, box in damaged]
        others = [(change.sum() - change[box].sum()) / 96 for change, box in maps]
        found = np.mean([change[box].mean() for change, box in maps])
        return measure() | {"`at=`": found, "`at=`, %": np.mean(others)}

    off = {"pooled_db": 0.0, "lone_db": 0.0, "passing_db": 0.0, "tail": 0.0, "longest_dip": 0}
    off |= {"patchy": 0.0}
    table = ablate(numbers, "BREAKS", with_a_known_date, off | {"clip": 99.0})
    held_out(table, ["Bolivia, kappa", "Faint step", "Dip"], lambda s: s["OPERA, %"] <= 0.5)


@part("accuracy", needs=["data"])
def gain_rules():
    from threshold import kappas, load_pairs, load_set

    measure, land, forest, truth = real_sets()
    pairs, towns, coast = list(load_pairs()), list(load_set("towns")), land[-1].copy(deep=True)
    for name, sea in burst("T137-292319-IW1").items():
        coast[name].values[..., :60] = sea.values[..., :60]
    crop = {"y": slice(20, 70), "x": slice(35, None)}

    def with_pairs():
        scores = measure()
        cropped = sarcd_xr.evaluate(forest.isel(crop).sarcd.breaks(), truth.isel(crop))["kappa"]
        return {name: scores[name] for name in ("Bolivia, kappa", "Faint step", "OPERA, %")} | {
            "Its cleared part, kappa": cropped,
            "Coast, %": 100 * coast.sarcd.breaks().change.values[:, 64:].mean(),
            "Pairs, kappa": np.mean(kappas(pairs, sarcd_xr.threshold)),
            "Towns, kappa": np.mean(kappas(towns, sarcd_xr.threshold)),
        }

    off = {"rarest": 1.0, "rarest_dry": 3.0, "wind": 1e9, "sigmas": 0.0}
    ablate(gain_numbers, "RULES", with_pairs, off, skip=["lasting_db"])
