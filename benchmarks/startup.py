"""What a user waits for: the import, the help, and the demo with nothing compiled."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

from common import best_time, header, part, row, scratch, some


@part("speed")
def commands():
    header("Step", "Seconds")
    code = "import time, xarray; t = time.time(); import sarcd_xr; print(time.time() - t)"
    seconds = float(subprocess.check_output([sys.executable, "-c", code]))
    row("`import sarcd_xr`, after `import xarray`", seconds)
    env = os.environ | {"NUMBA_CACHE_DIR": str(scratch())}
    for word in some(("--help", "demo")):
        command = [Path(sys.executable).with_name("sarcd"), word]
        run = partial(subprocess.check_output, command, cwd=scratch(), env=env)
        row(f"`sarcd {word}`", best_time(run, 1))
