"""What simulated scenes share: fields, speckle, dates and a place on the map."""

from collections.abc import Mapping
from typing import cast

import numpy as np
import rioxarray  # noqa: F401
import xarray as xr
from affine import Affine
from scipy.spatial import KDTree

from sarcd_xr._types import Dataset

_PIXEL = 10.0
_WEST, _NORTH = 500_000.0, 5_000_000.0


def polygons(shape: tuple[int, int], size: float, rng: np.random.Generator) -> np.ndarray:
    """Labels 0, 1, ... of random convex polygons about ``size`` pixels across."""
    seeds = rng.random((max(2, round(shape[0] * shape[1] / size**2)), 2)) * shape
    return np.asarray(KDTree(seeds).query(np.indices(shape).reshape(2, -1).T)[1].reshape(shape))


def fields(shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """The reflectivity of farmland: polygons from -18 to -6 dB."""
    labels = polygons(shape, 40, rng)
    return cast(
        np.ndarray, (10 ** rng.uniform(-1.8, -0.6, labels.max() + 1))[labels].astype(np.float32)
    )


def speckled(reflectivity: np.ndarray, looks: float, rng: np.random.Generator) -> np.ndarray:
    """Intensity with independent gamma speckle."""
    speckle = rng.standard_gamma(looks, reflectivity.shape, dtype=np.float32)
    return cast(np.ndarray, (reflectivity * np.maximum(speckle, 1e-20) / looks).astype(np.float32))


def acquisition_dates(count: int) -> np.ndarray:
    """Dates twelve days apart, as from one Sentinel-1 satellite."""
    return np.datetime64("2024-01-01", "ns") + np.arange(count) * np.timedelta64(12, "D")


def on_map(arrays: Mapping[str, np.ndarray], units: str | None = None) -> Dataset:
    """Label (y, x) and (time, y, x) arrays with dates and a 10 m UTM grid."""
    attrs = {} if units is None else {"units": units}
    ds = xr.Dataset({k: (("time", "y", "x")[-a.ndim :], a, attrs) for k, a in arrays.items()})
    ds["x"] = _WEST + _PIXEL * (np.arange(ds.sizes["x"]) + 0.5)
    ds["y"] = _NORTH - _PIXEL * (np.arange(ds.sizes["y"]) + 0.5)
    if "time" in ds.dims:
        ds["time"] = acquisition_dates(ds.sizes["time"])
    transform = Affine(_PIXEL, 0, _WEST, 0, -_PIXEL, _NORTH)
    placed: Dataset = ds.rio.write_crs("EPSG:32631").rio.write_transform(transform)
    return placed
