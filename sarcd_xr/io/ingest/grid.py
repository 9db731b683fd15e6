"""Where new images lie on the grid of an existing stack."""

import numpy as np
import xarray as xr
from pyproj import CRS

from sarcd_xr.errors import InputError
from sarcd_xr.geo.georef import GRID_MAPPING, crs_wkt

_TOLERANCE = 0.01  # pixels


def _crs(stack: xr.Dataset) -> CRS | None:
    return CRS.from_user_input(wkt) if (wkt := crs_wkt(stack)) else None


def _start(new: xr.Dataset, stored: xr.Dataset, dim: str) -> int | None:
    """The stored index of the first new pixel, if all their pixels coincide."""
    ours, theirs = stored[dim].values, new[dim].values
    if (dim in new.coords) != (dim in stored.coords):
        return None
    if np.array_equal(ours, theirs):  # xee's float32 degrees are too coarse for the test below
        return 0
    if dim not in new.coords or len(ours) < 2:
        return None
    at = (theirs - ours[0]) / ((ours[-1] - ours[0]) / (len(ours) - 1))
    start = round(float(at[0]))
    return start if np.abs(at - start - np.arange(len(at))).max() < _TOLERANCE else None


def _is_rotated_otherwise(new: xr.Dataset, stored: xr.Dataset) -> bool:
    """A rotated grid has no coordinates, only a transform."""
    texts = [s[GRID_MAPPING].attrs.get("GeoTransform") for s in (new, stored) if GRID_MAPPING in s]
    return "x" not in new.coords and len(set(texts)) > 1


def offset_in(new: xr.Dataset, stored: xr.Dataset, crop: bool, name: str) -> tuple[int, int]:
    """The stack's row and column of the first new pixel. Only ``crop`` lets any lie outside."""
    starts = [_start(new, stored, dim) for dim in ("y", "x")]
    crs = [_crs(stack) for stack in (new, stored)]
    same_crs = crs[0].equals(crs[1], ignore_axis_order=True) if crs[0] and crs[1] else not any(crs)
    row, col = starts
    if row is None or col is None or not same_crs or _is_rotated_otherwise(new, stored):
        raise InputError(
            f"The source is on another grid than {name}: they differ in CRS, pixel size, alignment "
            "or shape. Ingest it into another stack, or resample it with .rio.reproject_match()."
        )
    for dim, start in (("y", row), ("x", col)):
        low, high = max(-start, 0), min(new.sizes[dim], stored.sizes[dim] - start)
        if low >= high:
            raise InputError(
                f"The source's grid lies outside {name}. Ingest it into another stack."
            )
        if high - low < new.sizes[dim] and not crop:
            raise InputError(
                f"The source's grid reaches beyond that of {name}. Pass crop=True (--crop) to keep "
                "the part inside, or ingest it into another stack."
            )
    return row, col
