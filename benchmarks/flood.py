"""`flood` and `threshold` on real floods, beside simple recipes. `errors` also draws every map."""

import itertools
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import dask
import numpy as np
from common import best_time, data_folder, header, local_cluster, peak_mb, row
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
    for values in itertools.product(*GRID.values()):
        tuning = Tuning(**dict(zip(GRID, values, strict=True)))
        with mock.patch("sarcd_xr.detectors.flood.work._TUNING", tuning):
            table.append([kappa(shifted.sarcd.flood().change, t) for _, _, shifted, t in floods])
    table = np.array(table)
    others = table.sum(axis=1, keepdims=True) - table
    return table[others.argmax(axis=0), np.arange(len(floods))].tolist()


def accuracy(floods):
    header("kappa", "flood", "leave one out", "threshold", "3 dB drop", "Otsu", "split-based")
    table = []
    for (name, pair, shifted, truth), unseen in zip(floods, leave_one_out(floods), strict=True):
        maps = shifted.sarcd.flood().change, pair.sarcd.threshold(direction="decrease").change
        table.append([kappa(change, truth) for change in (*maps, *recipes(pair))])
        table[-1].insert(1, unseen)
        row(name, *table[-1])
    row("mean", *np.mean(table, axis=0).tolist())


def no_flood():
    header("successive dates, % flagged", "mean", "worst", "VV alone, mean", "worst")
    for folder in sorted((data_folder() / "series/opera_rtc").iterdir()):
        stack, figures = sarcd_xr.open_stack(folder).load(), []
        for var in (None, "vv"):
            pairs = (stack.isel(time=[t - 1, t]) for t in range(1, stack.sizes["time"]))
            shares = [100 * float(pair.sarcd.flood(var=var).change.mean()) for pair in pairs]
            figures += [float(np.mean(shares)), max(shares)]
        row(folder.name, *figures)


def cost(folder):
    pair = sarcd_xr.simulate.flood_pair(shape=(2048, 2048))[0]
    header("2048 x 2048", "flood s", "threshold s", "ratio")
    ours, other = best_time(pair.sarcd.flood), best_time(pair.sarcd.threshold)
    row("all cores", ours, other, ours / other)
    header("scene, Zarr to Zarr", "worker peak MB")
    for side in (2048, 6480):
        repeat = np.arange(side) % 2048
        wide = pair.vv.drop_vars(["x", "y", "spatial_ref"]).isel(x=repeat, y=repeat)
        with dask.config.set(scheduler="threads"):
            wide.sarcd.write(folder / f"{side}.zarr")
        with local_cluster(1) as client:
            result = sarcd_xr.open_stack(folder / f"{side}.zarr").sarcd.flood()
            result.sarcd.write(folder / "out.zarr", overwrite=True)
            row(f"{side} x {side}", round(max(client.run(peak_mb).values())))


if __name__ == "__main__":
    warnings.simplefilter("ignore", sarcd_xr.errors.SarcdWarning)
    scenes = list(load_floods())
    if sys.argv[1:] == ["errors"]:
        for name, _, shifted, truth in scenes:
            shifted.sarcd.flood().sarcd.plot_errors(truth, f"errors/{name}.png")
    else:
        accuracy(scenes)
        no_flood()
        with tempfile.TemporaryDirectory() as scratch:
            cost(Path(scratch))
