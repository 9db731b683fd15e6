"""Ingest against a plain read and write, and its memory as the input grows."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import rasterio
import zarr
from affine import Affine
from common import header, in_fresh_process, part, peak_mb, ratio, row, scratch, size

import sarcd_xr
from sarcd_xr.io.ingest import CHUNKS


def write_files(dates, side):
    """Tiled, compressed GeoTIFFs, as RTC products are."""
    folder = scratch()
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


@part("speed")
def speed():
    dates, side = size((32, 1536), smoke=(3, 64))
    folder, out = write_files(dates, side), scratch()
    header("GeoTIFFs", "`ingest`, s", "Reading and writing, s", "Ratio of the times")
    calls = lambda: ingest(folder, out / "a.zarr"), lambda: read_and_write(folder, out / "b.zarr")
    row(f"{dates} of {side} x {side}", *ratio(*calls))


@part("speed")
def memory():
    header("GeoTIFFs", "Peak of `ingest`, MB")
    store = scratch() / "stack.zarr"
    for dates, side in size(((32, 1024), (96, 1024), (96, 2048), (384, 1024)), smoke=[(3, 64)]):
        peak = in_fresh_process(ingest, write_files(dates, side), store)
        row(f"{dates} of {side} x {side}", round(peak))
