"""`decompose` on real series: how quiet it is, and which implanted objects it finds."""

import numpy as np
from ablation import ablate
from common import PAPER, data_folder, dice, header, part, row, size, some
from scipy import ndimage

import sarcd_xr
from sarcd_xr.algorithms.decomposition import rules as search

BURSTS = {"town": "T137-292319-IW2", "hills": "T137-292320-IW2", "more hills": "T137-292323-IW2"}
#: A vehicle, a building and a ship.
SHAPES = ((3, 3), (6, 6), (5, 18))
#: The open sea leaves out a boat at row 139, and the port's azimuth ghosts west of column 900.
YARD, OPEN_SEA = np.s_[100:170, 255:310], np.s_[150:, 900:]
SEA, GHOSTS, TERMINAL = np.s_[300:500, 800:1000], np.s_[300:, 700:], np.s_[150:300, 540:760]


def cropped(stack, box):
    return stack.isel(y=box[0], x=box[1])


def burst(name):
    return sarcd_xr.open_stack(data_folder() / "series/opera_rtc" / name).load()


def jeddah():
    return sarcd_xr.open_stack(data_folder() / "series/jeddah_port", unit="amplitude").load()


def implanted(stack, shape, db, lasting, seed):
    """A copy with objects on a lattice, and each one's box and dates.

    An object multiplies the ground by its contrast, which flickers from date to date: by 2 dB for
    a visit, and by 1 dB for a lasting object.
    """
    rng, stack, objects = np.random.default_rng(seed), stack.copy(deep=True), []
    dates, (height, width) = stack.sizes["time"], shape
    for top in range(4 + seed % 5, stack.sizes["y"] - height - 2, 22):
        for left in range(4 + seed % 7, stack.sizes["x"] - width - 2, width + 18):
            if lasting:
                first, stop = rng.integers(dates // 3, 2 * dates // 3 + 1), dates
            else:
                length = rng.integers(1, min(4, dates - 1))
                first = rng.integers(0, dates - length + 1)
                stop = first + length
            box = np.s_[top : top + height, left : left + width]
            factors = 10 ** ((db + rng.normal(0, 1 if lasting else 2, stop - first)) / 10)
            for series in stack.values():
                series.values[first:stop, *box] *= factors[:, None, None].astype("f4")
            objects.append((box, (np.arange(dates) >= first) & (np.arange(dates) < stop)))
    return stack, objects


def variation(stack):
    """The coefficient of variation of the amplitude of 5 x 5 means, in its largest channel."""
    means = [np.sqrt(ndimage.uniform_filter(s.values, (1, 5, 5))) for s in stack.values()]
    return np.max([mean.std(axis=0) / mean.mean(axis=0) for mean in means], axis=0)


def count(change, objects):
    """The objects that are half flagged, and the regions of 9 pixels or more that touch none."""
    labels, _ = ndimage.label(change)
    sizes = np.bincount(labels.ravel())
    for box, _ in objects:
        sizes[labels[box].ravel()] = 0
    return sum(change[box].mean() >= 0.5 for box, _ in objects), int((sizes[1:] >= 9).sum())


def found_and_dated(result, objects):
    """How many objects are half flagged on all of their dates, and on no other."""
    on = (result.scatterers.values > 0) & result.change.values
    return sum(((on[:, *box].mean((1, 2)) >= 0.5) == when).all() for box, when in objects)


def score(stacks, shape, db, lasting, seeds):
    """Shares found by the three detectors, then false objects a scene of the first and last."""
    totals = np.zeros(5)
    number = 0
    for stack in stacks:
        # The recipe's threshold lets 0.5 % of the untouched scene through.
        limit = np.quantile(variation(stack), 0.995)
        for seed in range(seeds):
            scene, objects = implanted(stack, shape, db, lasting, seed)
            result = scene.sarcd.decompose()
            dated = found_and_dated(result, objects)
            maps = result.change.values, scene.sarcd.decompose(**PAPER).change.values
            default, paper, recipe = (count(m, objects) for m in (*maps, variation(scene) > limit))
            totals += [dated, paper[0], recipe[0], default[1], recipe[1]]
            number += len(objects)
    return totals / np.repeat([number, len(stacks) * seeds], [3, 2])


@part("accuracy", needs=["data"])
def implants():
    land = [burst(name) for name in BURSTS.values()]
    sea = [cropped(jeddah(), SEA)]
    cases = [("OPERA land", land, db, False) for db in (10, 15)]
    cases += [("Jeddah's sea", sea, db, False) for db in (15, 25)]
    cases += [("OPERA town", land[:1], 7, True)]
    header(
        "Ground, stay", "dB", "Default, % found and dated", "Paper's model, % found",
        "Recipe, % found", "Default, false objects a scene", "Recipe, false objects a scene",
    )  # fmt: skip
    for ground, stacks, db, lasting in some(cases):
        seeds = size(6 // len(stacks), smoke=1)
        figures = np.array([score(stacks, s, db, lasting, seeds) for s in some(SHAPES)]).T
        found = (", ".join(f"{100 * share:.0f}" for share in shares) for shares in figures[:3])
        stay = "lasting" if lasting else "1 to 3 dates"
        row(f"{ground}, {stay}", db, *found, *map(float, figures[3:].mean(axis=1)))


def emptied_yard(stack):
    """The pixels of the yard whose 5 x 5 mean drops by 6 dB after the second date."""
    mean = ndimage.uniform_filter(stack.backscatter.values, (1, 5, 5))
    emptied = np.zeros(mean.shape[1:], bool)
    emptied[YARD] = (mean[:2].mean(axis=0) > 4 * mean[2:].mean(axis=0))[YARD]
    return emptied


@part("accuracy", needs=["data"])
def untouched():
    header("Ground, % flagged", "Default", "Paper's model")
    for name, folder in some(BURSTS.items()):
        stack = burst(folder)
        maps = (stack.sarcd.decompose(**options).change for options in ({}, PAPER))
        row(f"OPERA {name}", *(100 * float(change.mean()) for change in maps))
    stack = jeddah()
    maps = [stack.sarcd.decompose(**options).change.values for options in ({}, PAPER)]
    row("Jeddah's open sea", *(100 * float(change[OPEN_SEA].mean()) for change in maps))
    row(
        "the same strip, with one boat in it",
        *(100 * float(change[:, 900:].mean()) for change in maps),
    )
    row("sea with the port's ghosts", *(100 * float(m[GHOSTS].mean()) for m in maps))
    row(
        "the yard that empties in Jeddah",
        *(100 * float(change[emptied_yard(stack)].mean()) for change in maps),
    )


@part("accuracy", needs=["data"])
def rules():
    land, port = [burst(name) for name in BURSTS.values()], jeddah()
    water, yard = burst("T137-292319-IW1"), emptied_yard(port)
    cases = {
        "Land, 10 dB": (land, 10, False, 2),
        "Sea, 15 dB": ([cropped(port, SEA)], 15, False, 3),
        "Town, lasting 7 dB": (land[:1], 7, True, 4),
    }
    scenes = {
        name: [implanted(s, SHAPES[0], db, lasting, n) for s in stacks for n in some(range(seeds))]
        for name, (stacks, db, lasting, seeds) in cases.items()
    }

    def measure():
        scores, false = {}, []
        for name, group in scenes.items():
            results = [(scene.sarcd.decompose(), objects) for scene, objects in group]
            found = sum(found_and_dated(*pair) for pair in results)
            scores[name] = 100 * found / sum(len(objects) for _, objects in results)
            false += [count(result.change.values, objects)[1] for result, objects in results]
        town, *hills, sea = (100 * s.sarcd.decompose().change.values.mean() for s in (*land, water))
        whole, crop = (s.sarcd.decompose().change.values for s in (port, cropped(port, TERMINAL)))
        return scores | {
            "False objects": sum(false),
            "Town": town,
            "Hills": np.mean(hills),
            "OPERA sea": sea,
            "Jeddah's sea": 100 * whole[GHOSTS].mean(),
            "Yard": 100 * whole[yard].mean(),
            "Crop": dice(crop, whole[TERMINAL]),
        }

    off = {
        "wide_db": 99.0,
        "sure_db": 1e3,
        "texture_db": 0.0,
        "most_looks": 1e3,
        "prior_dates": 1e9,
        "patch": 0,
    }
    off |= {"screen": 0.0, "rounds": 0, "reach": 0, "gap": np.inf}
    ablate(search, "RULES", measure, off)
