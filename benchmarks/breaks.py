"""`breaks` against reading its input, and both series detectors as the dates grow."""

import tempfile
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import xarray as xr
from common import PAPER, best_time, header, in_fresh_process, peak_mb, row

import sarcd_xr

SIDE = 1024


def write_stack(path, dates, side=SIDE):
    """VV and VH at 4.4 looks. Half way through, one pixel in a hundred drops by 6 dB."""
    rng, shape = da.random.default_rng(0), (dates, side, side)
    stack = xr.Dataset(
        coords={"time": np.datetime64("2020-01-01") + np.timedelta64(6, "D") * np.arange(dates)}
    )
    late = xr.DataArray(np.arange(dates) >= dates // 2, dims="time")
    cleared = xr.DataArray(np.arange(side) % 100 == 0, dims="x")
    for name, level in (("vv", 0.1), ("vh", 0.02)):
        speckle = rng.gamma(4.4, level / 4.4, shape, chunks=(20, 256, 256))
        values = xr.DataArray(speckle, dims=("time", "y", "x")) / (1 + 3 * (late & cleared))
        stack[name] = values.astype(np.float32).assign_attrs(units="intensity")
    stack.to_zarr(path, consolidated=False)


def read_and_sum(path):
    xr.open_zarr(path, consolidated=False).sum("time", skipna=False).compute()


def detect(path, detector, **options):
    options = (PAPER if detector == "decompose" else {"pool": 1}) | options
    getattr(sarcd_xr.open_stack(path).sarcd, detector)(**options).change.compute()


def measure(path, detector):
    """Seconds and peak memory of one worker with one thread."""
    dask.config.set(scheduler="sync")
    return best_time(partial(detect, path, detector), 2), peak_mb()


def against_reading(path):
    header("200 dates, VV and VH, fit included", "s", "times read and sum")
    baseline = best_time(partial(read_and_sum, path))
    row("read and sum", baseline, 1.0)
    for method in ("robust", "omnibus"):
        seconds = best_time(partial(detect, path, "breaks", method=method))
        row(method, seconds, seconds / baseline)


def as_dates_grow(stores):
    header("detector", "dates", "ns per pixel and date", "worker peak MB")
    for detector in ("breaks", "decompose"):
        for dates, path in stores.items():
            seconds, memory = in_fresh_process(measure, path, detector)
            row(detector, dates, round(1e9 * seconds / (dates * SIDE**2)), round(memory))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        stores = {dates: Path(scratch) / f"{dates}.zarr" for dates in (20, 200)}
        for dates, path in stores.items():
            write_stack(path, dates)
        against_reading(stores[200])
        as_dates_grow(stores)
