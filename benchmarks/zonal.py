"""`zonal` and `mask=` with very many polygons, or with a very long outline."""

from functools import partial

import dask
import dask.array as da
import geopandas
import numpy as np
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from affine import Affine
from common import best_time, header, part, ratio, row, scratch, size
from texture import ingested

import sarcd_xr
from sarcd_xr.geo.georef import grid_coords

GRID = Affine(10, 0, 400_000, 0, -10, 5_100_000)


def stored(side):
    """A result in which 2 % of the pixels changed."""
    score = da.random.default_rng(0).normal(size=(side, side), chunks=512).astype("float32")
    layers = {"change": score > 2, "valid": score > -3, "score": score}
    coords = grid_coords(score.shape, "EPSG:32631", GRID)
    result = xr.Dataset({name: (("y", "x"), data) for name, data in layers.items()}, coords)
    result.sarcd.write(path := scratch() / "result.zarr", progress=False)
    return sarcd_xr.open_result(path)


def placed(shapes):
    return (
        geopandas.GeoSeries(shapes, crs=32631)
        .affine_transform(GRID.to_shapely())
        .to_frame("geometry")
    )


def outline(side, vertices):
    turn = np.linspace(0, 2 * np.pi, vertices, endpoint=False)
    radius = side * (0.47 + 0.02 * np.sin(vertices / 500 * turn))
    return placed([shapely.Polygon(side / 2 + (radius * [np.cos(turn), np.sin(turn)]).T)])


@part("speed", needs=["exactextract"])
def many_zones():
    """The parcels are Voronoi cells that cover the scene."""
    from exactextract import exact_extract
    from exactextract.raster import NumPyRasterSource

    dask.config.set(scheduler="sync")
    side, count = size((10_000, 100_000), smoke=(64, 9))
    result, frame = stored(side), shapely.box(0, 0, side, side)
    seeds = shapely.multipoints(np.random.default_rng(0).uniform(0, side, (count, 2)))
    zones = placed(
        shapely.clip_by_rect(shapely.get_parts(shapely.voronoi_polygons(seeds)), *frame.bounds)
    )
    header("Call", "Seconds", "Reading the result, s", "Ratio of the times")

    def read():
        result.sum(skipna=False).compute()

    row("`zonal`", *ratio(partial(result.sarcd.zonal, zones), read, 3))
    own, bounds = best_time(read, 1), result.rio.bounds()
    image = NumPyRasterSource(result.score.values, *bounds, srs_wkt=zones.crs.to_wkt())
    peer = best_time(partial(exact_extract, image, zones[::10], "mean"), 1)
    row("exactextract, for a tenth of the zones and one variable in memory", peer, own, peer / own)


@part("speed", needs=["data"])
def long_outline():
    dask.config.set(scheduler="sync")
    side, vertices = size((4096, 1_000_000), smoke=(64, 1000))
    result, path = stored(side), ingested(2, side, side, names=["vv"])
    calls = {
        "`zonal`": result.sarcd.zonal,
        "reading a pair with `area=`": lambda a: sarcd_xr.open_stack(path, area=a).sum().compute(),
    }
    header("Call", "A million vertices, s", "A hundred, s", "Ratio of the times")
    for name, call in calls.items():
        row(name, *ratio(*(partial(call, outline(side, n)) for n in (vertices, 100)), 3))
