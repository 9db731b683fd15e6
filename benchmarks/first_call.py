"""A small `decompose` in a new process, with an empty cache of kernels against a full one."""

import os
import subprocess
import sys
import tempfile

from common import header, part, ratio, row, size

CALL = "import sarcd_xr; sarcd_xr.simulate.scatterer_series(shape=(64, 64))[0].sarcd.decompose()"


def call(cache):
    subprocess.run(
        [sys.executable, "-c", size(CALL, smoke="import sarcd_xr")],
        env=os.environ | {"NUMBA_CACHE_DIR": cache},
        check=True,
    )


def first_call():
    with tempfile.TemporaryDirectory() as empty:
        call(empty)


@part("speed")
def empty_cache():
    with tempfile.TemporaryDirectory() as full:
        header("Call", "Empty cache, s", "Full cache, s", "Ratio of the times")
        row("`decompose`, 64 x 64 x 20", *ratio(first_call, lambda: call(full)))
