"""`flood` and `threshold` on real floods, beside simple recipes.

Run as a script, it draws every map of errors into the folder `errors`.
"""

import warnings

import numpy as np
from ablation import ablate, held_out
from common import data_folder, header, part, row, some
from scipy import ndimage

import sarcd_xr
from sarcd_xr.algorithms.flood import rules as numbers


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


@part("accuracy", needs=["data"])
def scores():
    warnings.simplefilter("ignore", sarcd_xr.errors.SarcdWarning)
    header("Scene, kappa", "`flood`", "`threshold`", "3 dB drop", "Otsu", "Split-based")
    table = []
    for name, pair, shifted, truth in some(load_floods()):
        maps = shifted.sarcd.flood().change, pair.sarcd.threshold(direction="decrease").change
        table.append([kappa(change, truth) for change in (*maps, *recipes(pair))])
        row(name, *(f"{value:.3f}" for value in table[-1]))
    row("mean", *(f"{value:.3f}" for value in np.mean(table, axis=0)))


def dry_series(name):
    """Each date but the first of each orbit, with all those before it."""
    paths = sorted((data_folder() / "series" / name).iterdir())
    for path in some(p for p in paths if p.is_dir() or p.suffix == ".nc"):
        stack = sarcd_xr.open_stack(path).load()
        for _, own in stack.groupby("orbit") if "orbit" in stack.coords else [("", stack)]:
            yield from some(own.isel(time=slice(t + 1)) for t in range(1, own.sizes["time"]))


def flagged(stacks, **options):
    return [100 * float(stack.sarcd.flood(**options).change.mean()) for stack in stacks]


@part("accuracy", needs=["data"])
def no_flood():
    warnings.simplefilter("ignore", sarcd_xr.errors.SarcdWarning)
    header("Ground", "Dates before", "Polarisations", "Maps", "Mean % flagged", "Worst % flagged")
    for ground, name in (("OPERA", "opera_rtc"), ("farmland", "farmland")):
        series = list(dry_series(name))
        for dates, stacks in (("one", [s.isel(time=[-2, -1]) for s in series]), ("all", series)):
            for label, var in (("both", None), ("VV", "vv")):
                shares = flagged(stacks, var=var)
                row(ground, dates, label, len(shares), float(np.mean(shares)), max(shares))


@part("accuracy", needs=["data"])
def rules():
    warnings.simplefilter("ignore")
    floods = some(load_floods())
    opera, farms = list(dry_series("opera_rtc")), list(dry_series("farmland"))[::3]
    dry = {
        "OPERA pairs, %": [s.isel(time=[-2, -1]) for s in opera],
        "Farmland pairs, %": [s.isel(time=[-2, -1]) for s in farms],
        "Farmland series, %": farms,
    }
    halves = "First five floods, kappa", "Last five floods, kappa"

    def measure():
        found = [kappa(shifted.sarcd.flood().change, truth) for _, _, shifted, truth in floods]
        scores = dict(zip(halves, (np.mean(found[:5]), np.mean(found[-5:])), strict=True))
        return scores | {name: np.mean(flagged(stacks)) for name, stacks in dry.items()}

    off = {"sigmas": 0.0, "onset_db": 0.0, "potts": 0.0, "wind_vh_db": -99.0, "lake_db": -99.0}
    table = ablate(numbers, "RULES", measure, off, skip=["doubt_share"])
    held_out(table, halves, lambda scores: scores["OPERA pairs, %"] < 0.01)


if __name__ == "__main__":
    for name, _, shifted, truth in load_floods():
        shifted.sarcd.flood().sarcd.plot_errors(truth, f"errors/{name}.png")
