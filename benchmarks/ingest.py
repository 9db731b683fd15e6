"""Ingest against a plain read and write, and its memory as the input grows."""

import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import rasterio
import zarr
from affine import Affine
from common import best_time, header, in_fresh_process, peak_mb, row

import sarcd_xr
from sarcd_xr.io.ingest import CHUNKS


def write_files(folder, dates, side):
    """Tiled, compressed GeoTIFFs, as RTC products are."""
    folder.mkdir()
    values = np.random.default_rng(0).gamma(4.4, 0.02, (side, side)).astype(np.float32)
    profile = {"width": side, "height": side, "count": 1, "dtype": "float32", "crs": "EPSG:32631"}
    profile |= {"transform": Affine(10, 0, 5e5, 0, -10, 4e6), "compress": "deflate"}
    paths = [
        folder / f"{np.datetime64('2020-01-01') + np.timedelta64(6 * n, 'D')}_VV.tif"
        for n in range(dates)
    ]
    with rasterio.open(paths[0], "w", tiled=True, blockxsize=512, blockysize=512, **profile) as out:
        out.write(values, 1)
    for path in paths[1:]:
        shutil.copy(paths[0], path)
    return folder


def read_and_write(folder, store):
    """The whole stack through memory, on the same two threads, into the same chunks and codec."""

    def read(path):
        with rasterio.open(path) as raster:
            return raster.read(1)

    with ThreadPoolExecutor(2) as pool:
        values = np.stack(list(pool.map(read, sorted(folder.iterdir()))))
    codec = zarr.codecs.BloscCodec(cname="lz4", clevel=3, shuffle="shuffle")
    chunks = tuple(CHUNKS.values())
    zarr.create_array(store, data=values, chunks=chunks, compressors=codec, overwrite=True)


def ingest(folder, store):
    sarcd_xr.ingest(folder, store, unit="intensity", overwrite=True)
    return peak_mb()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        folder = write_files(scratch / "timed", 64, 2048)
        plain = best_time(lambda: read_and_write(folder, scratch / "plain.zarr"), 2)
        ours = best_time(lambda: ingest(folder, scratch / "stack.zarr"), 2)
        header("64 dates of 2048 x 2048", "read and write, s", "ingest, s", "ratio")
        row("", plain, ours, ours / plain)
        header("dates", "side", "peak MB")
        for dates, side in ((32, 1024), (96, 1024), (96, 3240), (960, 1024)):
            folder = write_files(scratch / f"{dates}-{side}", dates, side)
            row(dates, side, round(in_fresh_process(ingest, folder, scratch / "stack.zarr")))
