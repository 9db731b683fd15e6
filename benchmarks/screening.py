"""What the screening costs each default."""

import time
from functools import partial
from unittest import mock

import dask
from common import header, part, row, scratch, size, some
from texture import ingested

import sarcd_xr
from sarcd_xr.detectors.common import screening


@part("speed", needs=["data"])
def cost():
    dask.config.set(scheduler="sync")
    stack, spent = sarcd_xr.open_stack(ingested(*size((64, 1024, 1024), smoke=(16, 64, 64)))), []

    def timed(function, *args, **options):
        start = time.process_time()
        found = function(*args, **options)
        spent.append(time.process_time() - start)
        return found

    def call(name):
        getattr(stack.sarcd, name)().sarcd.write(scratch() / "r.zarr", progress=False)

    header("Default", "Whole call, CPU s", "Screening, CPU s", "Share, %")
    for name in some(("threshold", "flood", "breaks", "monitor", "decompose")):
        with mock.patch.object(screening, "findings", partial(timed, screening.findings)):
            for _ in range(2):
                spent.clear()
                timed(call, name)
        row(f"`{name}`", spent[-1], sum(spent[:-1]), 100 * sum(spent[:-1]) / spent[-1])
