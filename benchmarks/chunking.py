"""`breaks` on a stack with one image per chunk, against the layout that `ingest` writes."""

import logging
import tempfile
from pathlib import Path

import xarray as xr
from common import header, local_cluster, part, peak_mb, ratio, row, size
from texture import textured

import sarcd_xr

DATES, SIDE = size((40, 2048), smoke=(12, 64))


@part("speed", needs=["data"])
def masked_images():
    logging.getLogger("sarcd_xr").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as name, local_cluster(2) as client:
        folder = Path(name)
        images = textured(DATES, SIDE, SIDE, ["vv"]).chunk(time=1, y=-1, x=-1)
        images.to_zarr(folder / "images.zarr", consolidated=False)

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
