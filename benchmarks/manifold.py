"""`manifold` on the real pairs and the synthetic scene."""

import subprocess
import sys
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import xarray as xr
from common import data_folder, header, part, ratio, row, scratch, size, some, training_blocks
from scipy import ndimage

import sarcd_xr

#: The sensors of each pair, and its best published kappa.
PAIRS = {
    "gloucester_tsx": (("optical", "sar"), 0.847),
    "shuguang": (("sar", "optical"), 0.843),
    "sardinia": (("optical", "optical"), 0.785),
    "toulouse_pleiades_wv2": (("optical", "optical"), 0.688),
    "california": (("optical", "sar"), 0.553),
    "taizhou": (("optical", "optical"), 0.932),
    "sztaki_tiszadob": (("optical", "optical"), ""),
}
METHODS = ("dpm-mrf", "em")
SCORES = ("odds", "density")


def real_pairs():
    for name, (sensors, _) in some(PAIRS.items()):
        folder, crop = data_folder() / "mixed" / name, slice(None, None, size(1, smoke=4))
        files = (next(folder.glob(f"{stem}.*")) for stem in ("before", "after", "truth"))
        before, after, truth = (sarcd_xr.open_image(f).isel(y=crop, x=crop).load() for f in files)
        yield name, (before, after, truth.values[0], sensors)


def synthetic_pair():
    side = size(600, smoke=160)
    pair, truth = sarcd_xr.simulate.optical_sar_pair(shape=(side, side))
    return pair.optical, pair.sar, truth.change.values * np.uint8(255), None


def kappas(before, after, truth, sensors):
    results = (before.sarcd.manifold(after, sensors=sensors, method=m) for m in METHODS)
    return [sarcd_xr.evaluate(result, truth)["kappa"] for result in results]


def rankings(before, after, truth, sensors):
    """AUC and EER of each trained variant, and then the AUC of darkness in the later image."""
    scores, mask = [], training_blocks(truth)
    for score, method in product(SCORES, METHODS):
        options = {"sensors": sensors, "method": method, "score": score, "unchanged": mask}
        found = sarcd_xr.evaluate(
            before.sarcd.manifold(after, **options), np.where(mask, 128, truth)
        )
        scores += [found["auc"], found["eer"]]
    grey = after.values.reshape(-1, *truth.shape).mean(axis=0)
    score = xr.DataArray(-ndimage.uniform_filter(grey, 7), dims=("y", "x"))
    result = xr.Dataset({"score": score, "change": score > 0, "valid": score.notnull()})
    return [*scores, sarcd_xr.evaluate(result, truth)["auc"]]


def table(measure):
    """The name and cells of each real pair, of their mean, and of the synthetic pair."""
    scores = {name: measure(*pair) for name, pair in real_pairs()}
    scores["mean"] = np.mean(list(scores.values()), axis=0)
    scores["synthetic"] = measure(*synthetic_pair())
    return [(name, [f"{value:.3f}" for value in values]) for name, values in scores.items()]


@part("accuracy", needs=["data"])
def untrained():
    header("Pair, kappa", "Default", "With EM", "Best published")
    for name, cells in table(kappas):
        row(name, *cells, PAIRS[name][1] if name in PAIRS else "")


@part("accuracy", needs=["data"])
def trained():
    found = table(rankings)
    header("Score, estimator; AUC / EER", *(name for name, _ in found))
    for n, names in enumerate(product(SCORES, METHODS)):
        row(", ".join(names), *(" / ".join(cells[2 * n : 2 * n + 2]) for _, cells in found))
    row("darkness after", *(cells[-1] for _, cells in found))


TIMED = """
import sys, time, dask, sarcd_xr
dask.config.set(scheduler="sync")
radar, optical = (sarcd_xr.open_image(f"{sys.argv[1]}/{n}.png").load() for n in ("before", "after"))
for line in sys.stdin:
    start = time.process_time()
    radar.sarcd.manifold(optical, sensors=("sar", "optical")).compute()
    print(time.process_time() - start, flush=True)
"""


@part("speed", needs=["data"])
def against_release():
    """Each version runs in a process of its own, and they take turns."""
    root, old = Path(__file__).parents[1], scratch()
    packed = subprocess.check_output(["git", "archive", "f550590", "sarcd_xr"], cwd=root)
    subprocess.run(["tar", "-x"], input=packed, cwd=old, check=True)
    command = [sys.executable, "-c", TIMED, data_folder().resolve() / "mixed/shuguang"]
    start = partial(subprocess.Popen, command, stdin=-1, stdout=-1, text=True)

    def seconds(process):
        print(file=process.stdin, flush=True)
        return float(process.stdout.readline())

    with start(cwd=old) as released, start(cwd=root) as current:
        times = ratio(partial(seconds, released), partial(seconds, current), 3, self_timed=True)
    header("Pair", "Release 0.2.0, CPU s", "This version, CPU s", "Times faster")
    row("shuguang", *times)
