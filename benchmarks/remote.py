"""Remote COGs from a server on loopback that fails or is slow."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import odc.stac
import pystac
import rasterio
from affine import Affine
from common import header, row

import sarcd_xr

sys.path.insert(0, str(Path(__file__).parents[1] / "tests/support"))
from stac_server import make_item, serve

SIDE, TRANSFORM = 512, Affine(30, 0, 5e5, 0, -30, 5e6)


def write_cogs(folder, count):
    days = np.datetime64("2018-01-01") + 12 * np.arange(count)
    for n, day in enumerate(days):
        values = np.random.default_rng(n).gamma(4.4, 0.1 / 4.4, (SIDE, SIDE)).astype("f4")
        place = {"crs": "EPSG:32633", "transform": TRANSFORM, "blocksize": 256, "overviews": "NONE"}
        with rasterio.open(
            folder / f"power_{day}_VV.tif", "w", "COG", SIDE, SIDE, 1, dtype="float32", **place
        ) as out:
            out.write(values, 1)
    return days


def timed(folder, days, call, **trouble):
    """Each run has a server of its own, so that GDAL's cache serves none."""
    with serve(folder) as server:
        server.configure(**{"flaky": 0, "delay": 0} | trouble)
        start = time.perf_counter()
        call([f"{server.url}/power_{day}_VV.tif" for day in days])
        return time.perf_counter() - start


def with_odc(urls, days, store):
    grid = {"proj:epsg": 32633, "proj:shape": [SIDE, SIDE], "proj:transform": TRANSFORM[:6]}
    items = []
    for url, day in zip(urls, days, strict=True):
        item = make_item(str(day), f"{day}T05:00:00Z", {"vv": {"href": url}}, grid)
        item["assets"]["vv"] = {"href": url, "type": pystac.MediaType.COG, "roles": ["data"]}
        item["stac_extensions"] = [
            "https://stac-extensions.github.io/projection/v1.1.0/schema.json"
        ]
        items.append(pystac.Item.from_dict(item))
    odc.stac.configure_rio(cloud_defaults=True)
    cube = odc.stac.load(items, dtype="float32", chunks={"time": 32})
    cube.to_zarr(store, mode="w", consolidated=False)


def main(folder):
    days = write_cogs(folder, 200)

    def detect(name):
        def call(urls):
            sarcd_xr.open_stack(urls).sarcd.breaks().sarcd.write(folder / name, overwrite=True)

        return call

    header("run", "s", "baseline s", "ratio")
    timed(folder, days[:8], detect("warm.zarr"))
    well, flaky = (
        timed(folder, days[:40], detect(f"{p}.zarr"), flaky=p, delay=0.02) for p in (0, 0.05)
    )
    assert sarcd_xr.open_result(folder / "0.zarr").equals(
        sarcd_xr.open_result(folder / "0.05.zarr")
    )
    row("breaks on 40 dates at 20 ms, 5 % of requests failing", flaky, well, flaky / well)
    ours = timed(folder, days, lambda urls: sarcd_xr.ingest(urls, folder / "s.zarr"), delay=0.05)
    peer = timed(folder, days, lambda urls: with_odc(urls, days, folder / "o.zarr"), delay=0.05)
    row("ingest of 200 COGs at 50 ms, against odc-stac", ours, peer, ours / peer)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
