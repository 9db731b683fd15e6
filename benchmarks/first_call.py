"""A small call in a new process, with an empty cache of kernels against a full one."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from common import header, part, ratio, row, size

CALL = "import sarcd_xr; sarcd_xr.simulate.scatterer_series(shape=(64, 64))[0].sarcd.{}()"


def call(name, cache):
    subprocess.run(
        [sys.executable, "-c", size(CALL.format(name), smoke="import sarcd_xr")],
        env=os.environ | {"NUMBA_CACHE_DIR": cache},
        check=True,
        stderr=subprocess.DEVNULL,
    )


def first_call(name):
    with tempfile.TemporaryDirectory() as empty:
        call(name, empty)


@part("speed")
def empty_cache():
    with tempfile.TemporaryDirectory() as full:
        header("Call", "Empty cache, s", "Full cache, s", "Ratio of the times")
        for name in ("decompose", "breaks"):
            call(name, full)
            times = ratio(partial(first_call, name), partial(call, name, full), 3, warm=True)
            row(f"`{name}`, 64 x 64 x 20", *times)
