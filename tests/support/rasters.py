"""Small files and cubes for the tests of the readers."""

import warnings

import numpy as np
import rasterio
import xarray as xr
from affine import Affine
from rasterio.errors import NotGeoreferencedWarning

CRS = "EPSG:32631"
TRANSFORM = Affine(10, 0, 500_000, 0, -10, 4_000_000)
DATES = np.array(["2020-01-01", "2020-01-13", "2020-01-25"], "datetime64[ns]")
FROM_INTENSITY = {"intensity": np.array, "amplitude": np.sqrt, "db": lambda v: 10 * np.log10(v)}


def speckle(shape=(3, 6, 8), seed=0):
    return np.random.default_rng(seed).gamma(4, 0.025, shape).astype(np.float32)


def write_raster(path, values, edit=None, **profile):
    """Write (y, x) or (band, y, x) values; a .tif is georeferenced unless told otherwise."""
    values = values.reshape(-1, *values.shape[-2:])
    if path.suffix == ".tif":
        profile = {"crs": CRS, "transform": TRANSFORM} | profile
    count, height, width = values.shape
    path.parent.mkdir(parents=True, exist_ok=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        with rasterio.open(
            path, "w", count=count, height=height, width=width, dtype=values.dtype, **profile
        ) as raster:
            raster.write(values)
            if edit:
                edit(raster)
    return path


def write_series(folder, values, pattern="{}.tif", **options):
    days = np.datetime_as_string(DATES, "D")
    return [
        write_raster(folder / pattern.format(day.replace("-", "")), image, **options)
        for day, image in zip(days, values, strict=True)
    ]


def cube(values, name="vv", **attrs):
    """A series on the grid of TRANSFORM, with no CRS yet."""
    coords = {
        "time": DATES,
        "y": 4_000_000 - 10 * (np.arange(values.shape[1]) + 0.5),
        "x": 500_000 + 10 * (np.arange(values.shape[2]) + 0.5),
    }
    return xr.DataArray(values, coords, ("time", "y", "x"), name, attrs)
