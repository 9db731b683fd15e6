"""Reading a reference map: its band, its place and the meaning of its values."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from sarcd_xr.errors import InputError, warn
from sarcd_xr.geo.georef import GRID_MAPPING
from sarcd_xr.io.read.image import open_image
from sarcd_xr.io.store.opening import open_result

Values = float | Sequence[float] | None

_AXES = {"lat": "y", "latitude": "y", "lon": "x", "longitude": "x"}


class Codes(NamedTuple):
    """The values of each class. Any other value is unlabelled."""

    changed: list[float]
    unchanged: list[float]


def opened(source: Any) -> Any:
    """What a path holds: a Dataset if it has named layers, else an image. Other things as given."""
    if not isinstance(source, str | os.PathLike):
        return source
    path = Path(source).expanduser()
    if path.is_dir() or path.suffix.lower() == ".zarr":
        return open_result(os.fspath(source))
    if path.is_file() and path.suffix.lower() == ".nc":
        return xr.open_dataset(path, chunks="auto", decode_coords="all")
    image = open_image(source)
    names = image.attrs.get("long_name", ())
    if "change" not in names:
        return image
    layers = image.assign_coords(band=names).to_dataset("band")
    return layers.assign(change=layers["change"].assign_attrs(image.attrs))


def as_map(source: Any, role: str) -> xr.DataArray:
    """``source`` as one (y, x) layer of numbers or booleans."""
    if isinstance(source, xr.Dataset):
        if "change" not in source:
            raise InputError(f"The {role} has no variable 'change'. Pass the map itself.")
        source = source["change"]
    image = source if isinstance(source, xr.DataArray) else xr.DataArray(source)
    if image.dtype.kind not in "buif":
        raise InputError(f"The {role} holds {image.dtype} values. Give booleans or real numbers.")
    image = image.rename({dim: _AXES[str(dim)] for dim in image.dims if dim in _AXES})
    if {"y", "x"} <= set(image.dims):
        image = image.transpose(..., "y", "x")
    image = image.squeeze([dim for dim in image.dims[:-2] if image.sizes[dim] == 1])
    if image.ndim == 3 and image.dims[0] == "band" and image.shape[0] <= 4:
        image = _grey(image, role)
    if image.ndim != 2:
        raise InputError(f"The {role} has shape {image.shape}. Select one (y, x) map.")
    return image.rename(dict(zip(image.dims, ("y", "x"), strict=True)))


def _grey(image: xr.DataArray, role: str) -> xr.DataArray:
    """The one layer of a grey picture that was saved as RGB, or with transparency."""
    has_alpha = image.shape[0] in (2, 4)
    colours = image[:-1] if has_alpha else image
    grey = colours.isel(band=0, drop=True)
    if not (colours == grey).all() or (has_alpha and image[-1].max() != 255):
        raise InputError(f"The {role} has bands that differ. Select one, as in image.sel(band=1).")
    return grey.where(image.isel(band=-1, drop=True) > 0) if has_alpha else grey


def aligned(truth: xr.DataArray, result: xr.DataArray) -> xr.DataArray:
    """The truth in the result's pixel order. Without map coordinates, position decides."""
    if truth.shape != result.shape:
        raise InputError(
            f"The truth has shape {truth.shape} and the result {result.shape}. Crop or resample "
            "the truth to the result's grid."
        )
    systems = _crs(truth), _crs(result)
    if all(systems) and systems[0] != systems[1]:
        raise _misplaced(f"its CRS is {systems[0]}, not {systems[1]}")
    for dim in ("y", "x"):
        labelled = dim in truth.coords and dim in result.coords and truth.sizes[dim] > 1
        if labelled and _runs_backwards(dim, truth[dim].values, result[dim].values):
            truth = truth.isel({dim: slice(None, None, -1)})
    return truth


def _crs(image: xr.DataArray) -> Any:
    from rasterio.crs import CRS

    text = image[GRID_MAPPING].attrs.get("crs_wkt") if GRID_MAPPING in image.coords else None
    return CRS.from_wkt(text) if text else None


def _runs_backwards(dim: str, given: np.ndarray, wanted: np.ndarray) -> bool:
    given, wanted = given.astype(float), wanted.astype(float)
    numbered = _numbers_pixels(given), _numbers_pixels(wanted)
    backwards = bool((given[-1] - given[0]) * (wanted[-1] - wanted[0]) < 0)
    if any(numbered):
        return backwards and all(numbered)
    given = given[::-1] if backwards else given
    if np.abs(given - wanted).max() > 0.25 * np.abs(np.diff(wanted)).min():
        spans = [f"{axis[0]:.10g} to {axis[-1]:.10g}" for axis in (given, wanted)]
        raise _misplaced(f"its {dim} runs from {spans[0]}, not {spans[1]}")
    return backwards


def _numbers_pixels(axis: np.ndarray) -> bool:
    return bool(axis.min() in (0, 0.5) and np.all(np.abs(np.diff(axis)) == 1))


def _misplaced(cause: str) -> InputError:
    return InputError(
        f"The truth is not on the result's grid: {cause}. Resample it, for example with "
        "truth.rio.reproject_match(result), or pass truth.values to compare by position."
    )


def nodata_of(image: xr.DataArray) -> list[float]:
    """The values that the image declares as missing."""
    declared = (image.attrs.get(key) for key in ("nodata", "_FillValue", "missing_value"))
    return [value for entry in declared for value in _listed(entry)]


def codes_of(truth: xr.DataArray, changed: Values, unchanged: Values, unlabelled: Values) -> Codes:
    """The stated codes, completed from the values of the whole map."""
    positive, negative, ignored = _listed(changed), _listed(unchanged), _listed(unlabelled)
    stated = [*set(positive), *set(negative), *set(ignored)]
    if len(set(stated)) < len(stated):
        raise InputError("A value can be only one of changed, unchanged and unlabelled.")
    taken = stated + ([] if truth.dtype == bool else nodata_of(truth))
    if unchanged is None:
        negative = [] if 0 in taken else [0]
        if not negative:
            _warn("0 is no-data or has another meaning, so no pixel counts as unchanged")
    if changed is None:
        positive = [1] if truth.dtype == bool else _guess_changed(truth.data, [0, *taken])
    return Codes([value for value in positive if value not in negative + ignored], negative)


def _guess_changed(values: Any, taken: list[float]) -> list[float]:
    free = (values > 0) & ~np.isin(values, taken)
    others = free & ~np.isin(values, [1, 128, 255])
    tests = (free & (values == 1), free & (values == 255), others)
    has_1, has_255, has_others = dask.compute(*(test.any() for test in tests))
    if has_255 and (has_others or not has_1):
        return [255]
    if has_255 or has_others:
        _warn("values other than 0 and 1 are taken as unlabelled")
    return [1] if has_1 else []


def _warn(assumption: str) -> None:
    message = f"In the truth, {assumption}. To say otherwise, give changed= and unchanged=."
    warn(message)


def _listed(values: Values) -> list[float]:
    try:
        return [] if values is None else [float(value) for value in np.ravel(values)]
    except (TypeError, ValueError):
        raise InputError(f"A label must be a number or a list of them, not {values!r}.") from None
