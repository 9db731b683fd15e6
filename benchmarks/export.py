"""Memory and time of GeoTIFF and GeoJSON export from a stored result."""

import time

import dask.array as da
import xarray as xr
from affine import Affine
from common import added_memory_mb, header, in_fresh_process, part, row, scratch, size, some
from scipy import ndimage

from sarcd_xr.geo.georef import grid_coords
from sarcd_xr.io.export.cog import write_cog
from sarcd_xr.io.export.geojson import write_geojson
from sarcd_xr.io.export.regions import largest_regions

JOBS = {
    "GeoTIFF, classes": lambda result, folder: write_cog(result, folder / "out.tif"),
    "GeoTIFF, float": lambda result, folder: write_cog(result, folder / "out.tif", ["score"]),
    "largest regions": lambda result, folder: largest_regions(result, 10),
    "GeoJSON": lambda result, folder: write_geojson(result, folder / "out.geojson"),
}


def store_speckle(side, folder):
    """Store a result in which 8 % of the pixels change, at random."""
    score = da.random.default_rng(0).integers(0, 25, (side, side), "uint8", chunks=1024)
    layers = {"change": score < 2, "valid": score < 24, "score": (score < 2).astype("float32")}
    coords = grid_coords(score.shape, "EPSG:32632", Affine(10, 0, 500_000, 0, -10, 5_000_000))
    result = xr.Dataset({name: (("y", "x"), data) for name, data in layers.items()}, coords)
    result.to_zarr(folder / "result.zarr", mode="w", consolidated=False)


def opened(folder):
    return xr.open_zarr(folder / "result.zarr", consolidated=False)


def measure(job, folder):
    result, start = opened(folder), time.perf_counter()
    return added_memory_mb(lambda: JOBS[job](result, folder)), time.perf_counter() - start


@part("speed")
def cost():
    header("Export", "Side, pixels", "Regions", "Seconds", "Added MB")
    for side, jobs in some(((size(4_000, smoke=128), list(JOBS)), (8_000, list(JOBS)[:1]))):
        store_speckle(side, folder := scratch())
        count = ndimage.label(opened(folder)["change"].values)[1]
        for job in jobs:
            memory, seconds = in_fresh_process(measure, job, folder)
            row(job, side, f"{count:,}", seconds, memory)
