"""`decompose` against the full PyMaxflow graph, and as the area grows."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import dask
import numpy as np
from common import (
    PAPER,
    added_memory_mb,
    best_time,
    data_folder,
    header,
    in_fresh_process,
    local_cluster,
    peak_mb,
    row,
)

import sarcd_xr


def load(name):
    if name == "Jeddah, 5 dates":
        port = sarcd_xr.open_stack(data_folder() / "series/jeddah_port", unit="amplitude")
        return port["backscatter"][:, :256, 128:384].load()
    if name == "OPERA town, 100 x 100, 31 dates":
        return sarcd_xr.open_stack(data_folder() / "series/opera_rtc/T137-292319-IW2").vv.load()
    return sarcd_xr.simulate.scatterer_series(dates=13, looks=float(name.split()[-1]))[0].vv


def measure(name, solver):
    """One core. The 64 levels span the pixels' means, so that neither side can skip any."""
    dask.config.set(scheduler="sync")
    series = load(name)
    levels = np.geomspace(*np.percentile(series.mean("time"), [0.1, 99.9]), 64)
    series[:, :16, :16].sarcd.decompose(levels=levels, solver=solver, **PAPER)
    results = []

    def call():
        results[:] = [series.sarcd.decompose(levels=levels, solver=solver, **PAPER)]

    memory = added_memory_mb(call)
    return best_time(call, 5 if solver == "numba" else 2), memory, results[0].background.values


def against_pymaxflow():
    header("tile", "ours s", "PyMaxflow s", "faster by", "memory ratio", "same labels")
    names = ["simulated, 13 dates, looks 1", "simulated, 13 dates, looks 4.4"]
    if os.environ.get("SARCD_DATA"):
        names += ["Jeddah, 5 dates", "OPERA town, 100 x 100, 31 dates"]
    for name in names:
        ours, peer = (in_fresh_process(measure, name, s) for s in ("numba", "pymaxflow"))
        same = np.array_equal(ours[2], peer[2])
        row(name, ours[0], peer[0], peer[0] / ours[0], ours[1] / peer[1], same)


def as_area_grows(folder):
    header("scene, 13 dates, Zarr to Zarr", "µs per pixel", "worker peak MB")
    for side in (1024, 3240):
        source = folder / f"{side}.zarr"
        sarcd_xr.simulate.scatterer_series(shape=(side, side), dates=13)[0].sarcd.write(source)
        stack = sarcd_xr.open_stack(source)
        with local_cluster(1) as client:
            stack.isel(y=slice(64), x=slice(64)).sarcd.decompose(**PAPER).compute()

            def call(stack=stack):
                stack.sarcd.decompose(**PAPER).sarcd.write(folder / "out.zarr", overwrite=True)

            seconds = best_time(call, 2)
            row(
                f"{side} x {side}",
                1e6 * seconds / side**2,
                round(max(client.run(peak_mb).values())),
            )


def import_time():
    code = "import time, xarray; t = time.time(); import sarcd_xr; print(time.time() - t)"
    seconds = float(subprocess.check_output([sys.executable, "-c", code]))
    print(f"\n`import sarcd_xr` adds {seconds:.3f} s to `import xarray`.")


if __name__ == "__main__":
    against_pymaxflow()
    with tempfile.TemporaryDirectory() as scratch:
        as_area_grows(Path(scratch))
    import_time()
