"""`flood` and `threshold` on real floods, beside simple recipes.

Run as a script, it draws every map of errors into the folder `errors`.
"""

import itertools
import warnings
from unittest import mock

import numpy as np
from common import data_folder, header, part, peak_as_area_grows, ratio, row, size, some
from scipy import ndimage

import sarcd_xr
from sarcd_xr.algorithms.flood.evidence import Tuning

GRID = {"depth": (0.3, 0.38, 0.46), "surprise": (1.6, 2.0, 2.4), "prior": (0.2, 0.4)}


def load_floods():
    """Each scene with a calibration error of up to 2.5 dB, which differs between its images."""
    rng = np.random.default_rng(0)
    for folder in sorted(path for path in (data_folder() / "floods").iterdir() if path.is_dir()):
        pair = sarcd_xr.open_stack([folder / "before.tif", folder / "after.tif"]).load()
        shift = rng.uniform(-2.5, 2.5, 2)
        shifted = pair.copy(
            data={"vv": pair.vv.values * 10 ** (shift / 10)[:, None, None].astype("f4")}
        )
        yield folder.name, pair, shifted, sarcd_xr.open_image(folder / "truth.png").values.squeeze()


def kappa(change, truth):
    flagged, flooded = np.asarray(change)[truth != 128], truth[truth != 128] == 255
    chance = flagged.mean() * flooded.mean() + (1 - flagged.mean()) * (1 - flooded.mean())
    return float(((flagged == flooded).mean() - chance) / (1 - chance))


def otsu(values):
    """The threshold, the smaller class's share, and Ashman's D."""
    counts, edges = np.histogram(values, 128)
    below, sums = np.cumsum(counts)[:-1], np.cumsum(counts * edges[1:])
    gap = (sums[-1] - sums[:-1]) / (values.size - below) - sums[:-1] / below
    cut = edges[1 + (gap**2 * below * (values.size - below)).argmax()]
    dark, bright = values[values < cut], values[values >= cut]
    apart = (bright.mean() - dark.mean()) / np.sqrt((dark.var() + bright.var()) / 2 + 1e-9)
    return cut, min(dark.size, bright.size) / values.size, apart


def recipes(pair):
    """On the images without a calibration error, which a fixed drop could not bear."""
    db = 10 * np.log10(pair.vv.values)
    known = np.isfinite(db).all(axis=0)
    weight = np.where(known, ndimage.gaussian_filter(known * 1.0, 2), np.nan)
    before, after = (ndimage.gaussian_filter(np.where(known, d, 0), 2) / weight for d in db)
    drop, (height, width) = before - after, after.shape
    tiles = after[: height // 64 * 64, : width // 64 * 64].reshape(height // 64, 64, -1, 64)
    splits = [otsu(t) for t in tiles.swapaxes(1, 2).reshape(-1, 4096) if np.ptp(t) > 0]
    cut = np.median([cut for cut, share, apart in splits if share > 0.1 and apart > 3.5])
    return drop > 3, drop > otsu(drop[known])[0], (after < cut) & (drop > 3)


def leave_one_out(floods):
    """Each scene under the constants that are best on the other nine."""
    table = []
    for values in some(itertools.product(*GRID.values())):
        tuning = Tuning(**dict(zip(GRID, values, strict=True)))
        with mock.patch("sarcd_xr.detectors.flood.inundation._TUNING", tuning):
            table.append([kappa(shifted.sarcd.flood().change, t) for _, _, shifted, t in floods])
    table = np.array(table)
    others = table.sum(axis=1, keepdims=True) - table
    return table[others.argmax(axis=0), np.arange(len(floods))].tolist()


@part("accuracy", needs=["data"])
def scores():
    warnings.simplefilter("ignore", sarcd_xr.errors.SarcdWarning)
    floods = some(load_floods())
    header(
        "Scene, kappa",
        "`flood`",
        "Leave one out",
        "`threshold`",
        "3 dB drop",
        "Otsu",
        "Split-based",
    )
    table = []
    for (name, pair, shifted, truth), unseen in zip(floods, leave_one_out(floods), strict=True):
        maps = shifted.sarcd.flood().change, pair.sarcd.threshold(direction="decrease").change
        table.append([kappa(change, truth) for change in (*maps, *recipes(pair))])
        table[-1].insert(1, unseen)
        row(name, *(f"{value:.3f}" for value in table[-1]))
    row("mean", *(f"{value:.3f}" for value in np.mean(table, axis=0)))


@part("accuracy", needs=["data"])
def no_flood():
    warnings.simplefilter("ignore", sarcd_xr.errors.SarcdWarning)
    folders = some(sorted((data_folder() / "series/opera_rtc").iterdir()))
    stacks = [sarcd_xr.open_stack(folder).load() for folder in folders]
    pairs = some(s.isel(time=[t - 1, t]) for s in stacks for t in range(1, s.sizes["time"]))
    header("Polarisations", "Pairs", "Mean % flagged", "Worst % flagged")
    for name, var in (("default", None), ("VV alone", "vv")):
        shares = [100 * float(pair.sarcd.flood(var=var).change.mean()) for pair in pairs]
        row(name, len(pairs), float(np.mean(shares)), max(shares))


@part("speed")
def speed():
    side = size(2048, smoke=128)
    pair = sarcd_xr.simulate.flood_pair(shape=(side, side))[0]
    header("Pair", "`flood`, s", "`threshold`, s", "Ratio of the times")
    row(f"{side} x {side}", *ratio(pair.sarcd.flood, pair.sarcd.threshold))


@part("speed")
def memory():
    peak_as_area_grows("flood")


if __name__ == "__main__":
    for name, _, shifted, truth in load_floods():
        shifted.sarcd.flood().sarcd.plot_errors(truth, f"errors/{name}.png")
