"""The speed of the defaults on real texture, against reading the stack and against `nrt`."""

import time
import warnings
from functools import partial

import dask
import xarray as xr
from common import header, part, ratio, row, scratch, size, some
from monitor import with_nrt
from texture import ingested, textured

import sarcd_xr


def cpu_seconds(func, *args):
    start = time.process_time()
    func(*args)
    return time.process_time() - start


def detect(name, stack):
    options = {"start": stack.time[stack.sizes["time"] // 2]} if name == "monitor" else {}
    return getattr(stack.sarcd, name)(**options)


@part("speed", needs=["data"])
def against_reading():
    warnings.simplefilter("ignore")
    dask.config.set(scheduler="sync")
    path, output = ingested(*size((64, 1024, 1024), smoke=(12, 64, 64))), scratch() / "out.zarr"

    def read():
        xr.open_zarr(path).sum("time", skipna=False).compute()

    def write(name):
        detect(name, sarcd_xr.open_stack(path)).sarcd.write(output, overwrite=True)

    header("Detector", "CPU s", "Reading and summing, CPU s", "Ratio of the times")
    for name in some(("decompose", "monitor", "flood", "breaks")):
        calls = partial(cpu_seconds, write, name), partial(cpu_seconds, read)
        row(f"`{name}`", *ratio(*calls, self_timed=True))


@part("speed", needs=["data", "nrt"])
def against_nrt():
    warnings.simplefilter("ignore")
    dask.config.set(scheduler="sync")
    stack = textured(*size((64, 1024, 1024), smoke=(24, 64, 64))).compute()
    peer = partial(cpu_seconds, with_nrt(5, 2.5, 3), stack, stack.sizes["time"] // 2)
    header("`monitor`, CPU s", "nrt, CPU s", "Ratio of the times")
    row(*ratio(partial(cpu_seconds, detect, "monitor", stack), peer, self_timed=True))
