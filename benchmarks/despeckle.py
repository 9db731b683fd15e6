"""Error, bias and speed of each speckle filter, on simulated speckle over a real reflectivity."""

from functools import partial

import numpy as np
from common import best_time, data_folder, header, row

import sarcd_xr
from sarcd_xr.detectors.common.despecklers import despeckler

DATES = 8


def reflectivity():
    """The temporal means of a town and of hills, repeated to fill a tile."""
    bursts = sorted((data_folder() / "series/opera_rtc").glob("*-IW2"))
    means = [sarcd_xr.open_stack(burst).vv.mean("time").values for burst in bursts]
    return np.tile(np.hstack(means), (4, 2))


def main():
    truth = reflectivity()
    header("looks", f"method ({DATES} dates)", "RMS error, dB", "bias, dB", "Mpx/s")
    for looks in (1, 4.4):
        speckle = np.random.default_rng(0).gamma(looks, 1 / looks, (DATES, *truth.shape))
        stack = (truth * speckle).astype(np.float32)
        for method in ("boxcar", "nonlocal", "multitemporal"):
            run = partial(despeckler(method, looks=looks, dates=DATES).apply, stack)
            out = run()
            error = np.sqrt(np.nanmean((10 * np.log10(out / truth)) ** 2))
            bias = 10 * np.log10(np.nanmean(out) / np.nanmean(truth))
            row(looks, method, float(error), float(bias), stack.size / 1e6 / best_time(run, 2))


if __name__ == "__main__":
    main()
