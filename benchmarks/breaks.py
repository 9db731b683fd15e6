"""`breaks` against reading its input, and both series detectors as the dates grow."""

from functools import partial

import dask
import dask.array as da
import numpy as np
import xarray as xr
from common import (
    PAPER,
    best_time,
    header,
    in_fresh_process,
    part,
    peak_mb,
    ratio,
    row,
    scratch,
    size,
    some,
)

import sarcd_xr


def write_stack(count, side):
    """VV and VH at 4.4 looks. Half way through, one pixel in a hundred drops by 6 dB."""
    rng, shape = da.random.default_rng(0), (count, side, side)
    stack = xr.Dataset(
        coords={"time": np.datetime64("2020-01-01") + np.timedelta64(6, "D") * np.arange(count)}
    )
    late = xr.DataArray(np.arange(count) >= count // 2, dims="time")
    cleared = xr.DataArray(np.arange(side) % 100 == 0, dims="x")
    for name, level in (("vv", 0.1), ("vh", 0.02)):
        speckle = rng.gamma(4.4, level / 4.4, shape, chunks=(20, 256, 256))
        values = xr.DataArray(speckle, dims=("time", "y", "x")) / (1 + 3 * (late & cleared))
        stack[name] = values.astype(np.float32).assign_attrs(units="intensity")
    stack.to_zarr(path := scratch() / "stack.zarr", consolidated=False)
    return path


def read_and_sum(path):
    xr.open_zarr(path, consolidated=False).sum("time", skipna=False).compute()


def detect(stack, detector, **options):
    options = (PAPER if detector == "decompose" else {"pool": 1}) | options
    getattr(stack.sarcd, detector)(**options).change.compute()


def measure(path, detector):
    """Seconds and peak memory of one worker with one thread."""
    dask.config.set(scheduler="sync")
    corner = sarcd_xr.open_stack(path).isel(y=slice(32), x=slice(32))
    detect(corner, detector)
    return best_time(lambda: detect(sarcd_xr.open_stack(path), detector), 1), peak_mb()


@part("speed")
def reading():
    header("200 dates in VV and VH", "`breaks`, s", "Reading and summing, s", "Ratio of the times")
    for method, side in (("robust", size(1024, smoke=32)), ("omnibus", size(384, smoke=32))):
        path = write_stack(200, side)

        def call(path=path, method=method):
            detect(sarcd_xr.open_stack(path), "breaks", method=method)

        row(f"{method}, {side} x {side}", *ratio(call, partial(read_and_sum, path)))


@part("speed")
def dates():
    header("Detector", "Stack", "ns a pixel and date", "Peak MB")
    side = size(512, smoke=32)
    stores = {count: write_stack(count, side) for count in some((20, 200))}
    for detector in ("breaks", "decompose"):
        for count, path in stores.items():
            seconds, memory = in_fresh_process(measure, path, detector)
            cost = 1e9 * seconds / (count * side**2)
            row(f"`{detector}`", f"{count} x {side} x {side}", round(cost), round(memory))


@part("speed")
def rice():
    dask.config.set(scheduler="sync")
    side = size(48, smoke=12)
    header("Likelihood", "200 dates, s", "20 dates, s", "Ratio of the times")
    simulated = partial(sarcd_xr.simulate.scatterer_series, shape=(side, side), looks=1)
    stacks = [simulated(dates=count)[0] for count in (200, 20)]
    for law in ("rice", "gamma"):
        calls = (partial(detect, stack, "decompose", likelihood=law) for stack in stacks)
        row(f"{law}, {side} x {side}", *ratio(*calls))
