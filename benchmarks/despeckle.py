"""Error, bias and speed of each speckle filter, on simulated speckle over a real reflectivity."""

from functools import partial

import numpy as np
from common import best_time, data_folder, header, part, row, size

import sarcd_xr
from sarcd_xr.detectors.common.despeckling.despecklers import despeckler

DATES = 8
METHODS = ("boxcar", "nonlocal", "multitemporal")


def reflectivity():
    """The temporal means of a town and of hills, repeated to fill a tile."""
    bursts = sorted((data_folder() / "series/opera_rtc").glob("*-IW2"))
    means = [sarcd_xr.open_stack(burst).vv.mean("time").values for burst in bursts]
    return np.tile(np.hstack(means), size((4, 2), smoke=(1, 1)))


def filtering(method, truth, looks):
    speckle = np.random.default_rng(0).gamma(looks, 1 / looks, (DATES, *truth.shape))
    stack = (truth * speckle).astype(np.float32)
    return partial(despeckler(method, looks=looks, dates=DATES).apply, stack)


@part("accuracy", needs=["data"])
def errors():
    truth = reflectivity()
    header("Method", "RMS error at 1 look, dB", "At 4.4 looks, dB", "Largest bias of the mean, dB")
    for method in METHODS:
        outs = [filtering(method, truth, looks)() for looks in (1, 4.4)]
        rms = (float(np.sqrt(np.nanmean((10 * np.log10(out / truth)) ** 2))) for out in outs)
        bias = max(abs(10 * np.log10(np.nanmean(out) / np.nanmean(truth))) for out in outs)
        row(method, *rms, float(bias))


@part("speed", needs=["data"])
def speed():
    truth = reflectivity()
    header("Method", "Million pixels a second")
    for method in METHODS:
        row(method, DATES * truth.size / 1e6 / best_time(filtering(method, truth, 4.4)))
