"""`breaks` on a stack with one image per chunk, against the layout that `ingest` writes."""

import logging
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from common import header, local_cluster, part, peak_mb, ratio, row, size

import sarcd_xr

DATES, SIDE = size((40, 2048), smoke=(12, 64))


def images():
    speckle = da.random.default_rng(0).gamma(
        4.4, 0.1 / 4.4, (DATES, SIDE, SIDE), chunks=(1, -1, -1)
    )
    times = np.datetime64("2024-01-01", "ns") + np.timedelta64(12, "D") * np.arange(DATES)
    values = (("time", "y", "x"), speckle.astype(np.float32), {"units": "intensity"})
    return xr.Dataset({"vv": values}, {"time": times})


@part("speed")
def masked_images():
    logging.getLogger("sarcd_xr").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as name, local_cluster(2) as client:
        folder = Path(name)
        images().to_zarr(folder / "images.zarr", consolidated=False)

        def masked():
            stack = xr.open_zarr(folder / "images.zarr", consolidated=False)
            return stack.where(stack.vv > 0.005)

        def detect(stack):
            with tempfile.TemporaryDirectory(dir=folder) as output:
                stack.sarcd.breaks().sarcd.write(Path(output, "breaks.zarr"), progress=False)

        sarcd_xr.ingest(masked(), folder / "stack.zarr", progress=False)
        times = ratio(
            lambda: detect(masked()), lambda: detect(sarcd_xr.open_stack(folder / "stack.zarr"))
        )
        header(
            "Stack",
            "One image per chunk, s",
            "Ingested, s",
            "Ratio of the times",
            "Peak of a worker, MB",
        )
        row(f"{DATES} x {SIDE} x {SIDE}", *times, round(max(client.run(peak_mb).values())))
