"""Complex series with their spectrum centred, as MERLIN needs them."""

from functools import partial
from typing import Any, cast

import dask.array as da
import numpy as np
import xarray as xr

from sarcd_xr.algorithms.speckle.spectrum import DopplerCentroid, recentre
from sarcd_xr.detectors.common.despeckling.doppler import deferred_centroids, fit_centroids
from sarcd_xr.detectors.common.fitting import Fitting
from sarcd_xr.errors import InputError
from sarcd_xr.tiling.sources import Array, positionwise


def require_complex(series: xr.DataArray, who: str, otherwise: str) -> None:
    if series.dtype.kind != "c":
        raise InputError(
            f"{who} needs complex (SLC) data, and {series.name!r} is real-valued. "
            f"Give it the complex images, or {otherwise}."
        )


def recentred(array: Array) -> Array:
    """The (time, y, x) values, lazily. Under ``like=``, even the centroids are fitted lazily."""
    if Fitting.current().given.get("like") is not None and isinstance(array, da.Array):
        meta = np.empty((0, 0, 0), array.dtype)
        return cast(Array, array.map_blocks(_recentre_block, deferred_centroids(array), meta=meta))
    return positionwise(array, partial(_recentre, fit_centroids(array)))


def _recentre(
    centroids: list[DopplerCentroid], values: np.ndarray, corner: tuple[int, ...]
) -> np.ndarray:
    date, row, col = corner
    images = [recentre(image, centroids[n], (row, col)) for n, image in enumerate(values, date)]
    return np.array(images, np.complex64).reshape(values.shape)


def _recentre_block(values: np.ndarray, centroids: Any, block_info: Any = None) -> np.ndarray:
    return _recentre(centroids, values, tuple(span[0] for span in block_info[0]["array-location"]))
