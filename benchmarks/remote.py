"""Remote COGs from a server on loopback that fails or is slow."""

import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from common import header, part, ratio, row, scratch, size

import sarcd_xr

sys.path.insert(0, str(Path(__file__).parents[1] / "tests/support"))
from stac_server import make_item, serve

SIDE, TRANSFORM = size(512, smoke=64), Affine(30, 0, 5e5, 0, -30, 5e6)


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
    import odc.stac
    import pystac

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


@part("speed", needs=["aiohttp"])
def failures():
    days = write_cogs(folder := scratch(), size(16, smoke=8))

    def detect(name, urls):
        sarcd_xr.open_stack(urls).sarcd.breaks().sarcd.write(folder / name, overwrite=True)

    calls = (
        partial(timed, folder, days, partial(detect, name), flaky=share, delay=0.02)
        for name, share in (("flaky.zarr", 0.05), ("well.zarr", 0))
    )
    times = ratio(*calls, self_timed=True)
    flaky, well = (sarcd_xr.open_result(folder / name) for name in ("flaky.zarr", "well.zarr"))
    header("COGs", "With failures, s", "Without, s", "Ratio of the times", "Same result")
    row(len(days), *times, "yes" if flaky.equals(well) else "no")


@part("speed", needs=["aiohttp", "odc", "pystac"])
def latency():
    days = write_cogs(folder := scratch(), size(40, smoke=3))
    ours = partial(sarcd_xr.ingest, store=folder / "ours.zarr", overwrite=True)
    peer = partial(with_odc, days=days, store=folder / "peer.zarr")
    calls = (partial(timed, folder, days, call, delay=0.05) for call in (ours, peer))
    header("COGs", "`ingest`, s", "odc-stac, s", "Ratio of the times")
    row(len(days), *ratio(*calls, self_timed=True))
