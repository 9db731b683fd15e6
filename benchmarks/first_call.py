"""A small `decompose` in a new process, with an empty cache of kernels against a full one."""

import os
import subprocess
import sys
import tempfile

from common import header, ratio, row

CALL = "import sarcd_xr; sarcd_xr.simulate.scatterer_series(shape=(64, 64))[0].sarcd.decompose()"


def call(cache):
    subprocess.run(
        [sys.executable, "-c", CALL], env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True
    )


def first_call():
    with tempfile.TemporaryDirectory() as empty:
        call(empty)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as full:
        header("call", "empty cache, s", "full cache, s", "ratio")
        row("`decompose`, 64 x 64 x 20", *ratio(first_call, lambda: call(full)))
