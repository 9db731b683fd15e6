"""Stacks of any size with real texture: the OPERA town and hills, side by side and mirrored.

Their dates are drawn at random, and multiplied by a gamma noise of 50 looks.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import xarray as xr
from affine import Affine
from common import data_folder, scratch

import sarcd_xr
from sarcd_xr.geo.georef import grid_coords
from sarcd_xr.tiling.sources import from_source

BURSTS = "T137-292319-IW2", "T137-292323-IW2"


def _mirrored(images):
    return np.pad(images.astype("f4"), [(0, 0), *((0, n) for n in images.shape[1:])], "symmetric")


@cache
def _pattern(name, dates):
    if name in ("before", "after"):
        (file,) = data_folder().glob(f"mixed/shuguang/{name}.*")
        return _mirrored(sarcd_xr.open_image(file).compute(scheduler="sync").values[:dates])
    folder = data_folder() / "series/opera_rtc"
    bursts = [sarcd_xr.open_stack(folder / burst)[name] for burst in BURSTS]
    both = np.concatenate([burst.compute(scheduler="sync").values for burst in bursts], axis=2)
    both = _mirrored(both[np.random.default_rng(0).integers(len(both), size=dates)])
    return both * np.random.default_rng(ord(name[1])).gamma(50, 1 / 50, both.shape).astype("f4")


@dataclass(frozen=True)
class Texture:
    """A polarisation, or an image of the Shuguang pair, which is made as it is read."""

    name: str
    shape: tuple[int, int, int]
    dtype, ndim = np.dtype(np.float32), 3

    def __getitem__(self, key):
        values = _pattern(self.name, self.shape[0])[key[0]]
        rows, columns = (
            np.arange(*span.indices(side)) % period
            for span, side, period in zip(key[1:], self.shape[1:], values.shape[-2:], strict=True)
        )
        return values.take(rows, -2).take(columns, -1)


def textured(dates, rows, columns, names=("vv", "vh")):
    shape = dates, rows, columns
    times = np.datetime64("2020-01-01", "ns") + np.timedelta64(12, "D") * np.arange(dates)
    place = grid_coords(shape[1:], "EPSG:32631", Affine(10, 0, 400_000, 0, -10, 5_100_000))
    arrays = {
        name: from_source(Texture(name, shape), (-1, 512, 512), f"{name}{shape}") for name in names
    }
    variables = {n: (("time", "y", "x"), a, {"units": "intensity"}) for n, a in arrays.items()}
    return xr.Dataset(variables, {"time": times} | place)


def radar_and_optical(rows, columns):
    shapes = {"before": (1, rows, columns), "after": (3, rows, columns)}
    arrays = (from_source(Texture(n, s), (-1, 512, 512), f"{n}{s}") for n, s in shapes.items())
    return [xr.DataArray(array, dims=("band", "y", "x")) for array in arrays]


def ingested(*shape, **options):
    """The path of a new Zarr stack."""
    sarcd_xr.ingest(textured(*shape, **options), path := scratch() / "stack.zarr")
    return path
