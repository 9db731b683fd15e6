"""`monitor` on real series in true date order, beside the `nrt` package, and an update's cost."""

import shutil
import warnings
from itertools import product

import numpy as np
import xarray as xr
from ablation import ablate
from common import data_folder, header, part, ratio, row, scratch, size, some
from objects import BURSTS, burst
from scipy import ndimage
from series import implanted

import sarcd_xr
from sarcd_xr.algorithms.series import rules as numbers

HISTORY = 18


def ours(stack, start):
    """The number of the date on which each pixel was confirmed, or -1."""
    confirmed = stack.sarcd.monitor(start=stack.time[start]).confirm_time.values
    return np.where(np.isnat(confirmed), -1, np.searchsorted(stack.time.values, confirmed))


def with_nrt(smooth, sensitivity, boundary):
    """Its IQR monitor on the mean dB of the polarisations, less each date's median."""
    from nrt.monitor.iqr import IQR

    def run(stack, start):
        db = 10 * np.log10(stack.to_dataarray()).mean("variable")
        db = db.fillna(db.mean("time")).fillna(float(db.mean()))
        db = db.copy(data=ndimage.uniform_filter(db.values, (1, smooth, smooth)))
        usual = db[:start].mean("time")
        db = db - (db - usual).quantile(0.7, ["y", "x"]).drop_vars("quantile")
        model = IQR(trend=False, harmonic_order=0, sensitivity=sensitivity, boundary=boundary)
        model.fit(db[:start])
        found = np.full(db.shape[1:], -1)
        for n in range(start, len(db)):
            model.monitor(db.values[n], db.time.values[n].astype("datetime64[s]").item())
            # It has no direction, so only its drops are counted.
            found[(found < 0) & (model.mask == 3) & (db.values[n] < usual.values)] = n
        return found

    return run


def scores(run, forest, land):
    found = run(forest, int((forest.time < np.datetime64("2015-10-01")).sum())) >= 0
    truth = data_folder() / "forest/bolivia_truth.tif"
    kappa = sarcd_xr.evaluate(forest.vv[0].copy(data=found), truth)["kappa"]
    flagged = [100 * float((run(stack, HISTORY) >= 0).mean()) for stack in land]
    delays = []
    for seed, (stack, date) in enumerate(some(product(land, (19, 22, 25, 27)))):
        scene, box = implanted(stack, date, 3, 10, seed)
        confirmed = run(scene, HISTORY)[box].ravel()
        delays += np.where(confirmed >= date, confirmed - date + 1, np.inf).tolist()
    each = ", ".join(f"{share:.2f}" for share in flagged)
    within = 100 * float(np.mean(np.array(delays) <= 4))
    return kappa, float(np.mean(flagged)), each, within, float(np.median(delays))


@part("accuracy", needs=["data", "nrt"])
def alerts():
    warnings.simplefilter("ignore")
    forest = sarcd_xr.open_stack(data_folder() / "forest/bolivia_vv").load()
    land = [burst(folder) for folder in some(BURSTS.values())]
    header(
        "Monitor",
        "Forest loss, kappa",
        "Untouched land, % confirmed",
        "In each burst",
        "3 dB drop, % confirmed within 4 dates",
        "Median delay, dates",
    )
    row("`monitor`", *scores(ours, forest, land))
    for options in some(product((3, 5), (1.5, 2.0, 2.5), (3, 4))):
        row(
            "nrt: {} px, sensitivity {}, {} in a row".format(*options),
            *scores(with_nrt(*options), forest, land),
        )


@part("accuracy", needs=["data"])
def rules():
    warnings.simplefilter("ignore")
    forest = sarcd_xr.open_stack(data_folder() / "forest/bolivia_vv").load()
    land = [burst(folder) for folder in some(BURSTS.values())]
    winter = sarcd_xr.open_stack(data_folder() / "series/tuwien_vh").load()
    ratio = (winter.vh[-40:].mean("time") / winter.vh[:25].mean("time")).values

    def measure():
        kappa, flagged, _, within, _ = scores(ours, forest, land)
        found = ours(winter, 25) >= 0
        return {
            "Bolivia, kappa": kappa,
            "3 dB drop, % within 4 dates": within,
            "OPERA, %": flagged,
            "Winter's strip, % found": 100 * found[ratio < 0.4].mean(),
            "Winter, %": 100 * found[ratio > 0.74].mean(),
        }

    off = {"alone": 0.0, "long_gap": 9999, "prior_dates": 200, "clip_db": 99.0, "lone": 1.0}
    ablate(numbers, "MONITOR", measure, off | {"most_spread": 999.0, "prior_pixels": 0.01})


@part("speed")
def update_cost():
    warnings.simplefilter("ignore")
    folder, side = scratch(), size(512, smoke=64)
    header(
        f"Earlier dates of {side} x {side}",
        "Update, s",
        "Reading and writing, s",
        "Ratio of the times",
    )
    rng = np.random.default_rng(0)
    images = {name: rng.gamma(4.4, 0.02, (21, side, side)).astype("f4") for name in ("vv", "vh")}
    for count in some((20, 200)):
        times = np.datetime64("2015-01-01", "ns") + np.timedelta64(12, "D") * np.arange(count + 1)
        dates = xr.Dataset(
            {n: (("time", "y", "x"), v, {"units": "intensity"}) for n, v in images.items()}
        )
        state = None
        for first in range(0, count, 20):
            part = dates.isel(time=slice(20)).assign_coords(time=times[first : first + 20])
            state = part.sarcd.monitor(start=times[15], state=state)
        state.sarcd.write(old := folder / f"{count}.zarr")
        dates.isel(time=[20]).assign_coords(time=times[-1:]).sarcd.write(
            new := folder / f"n{count}.zarr"
        )

        def update(old=old, new=new):
            shutil.rmtree(folder / "out.zarr", ignore_errors=True)
            sarcd_xr.open_stack(new).sarcd.monitor(state=old).sarcd.write(folder / "out.zarr")

        def copy(old=old, new=new):
            shutil.rmtree(folder / "out.zarr", ignore_errors=True)
            sarcd_xr.open_stack(new).load()
            sarcd_xr.open_result(old).sarcd.write(folder / "out.zarr")

        row(count, *ratio(update, copy))
