"""Finding the images in an xarray object, and their time, y and x dimensions."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable

import numpy as np
import xarray as xr

from sarcd_xr.errors import InputError
from sarcd_xr.geo.moments import date_in
from sarcd_xr.io.clean import names

DIMS = ("time", "y", "x")
_ALIASES = {
    "time": ("time", "t", "date", "dates", "datetime", "acquisition"),
    "y": (
        "y",
        "lat",
        "latitude",
        "northing",
        "row",
        "rows",
        "line",
        "azimuth",
        "ycoordinates",
        "y_coordinates",
    ),
    "x": (
        "x",
        "lon",
        "longitude",
        "easting",
        "col",
        "cols",
        "column",
        "sample",
        "pixel",
        "range",
        "xcoordinates",
        "x_coordinates",
    ),
}
_BAND_DIMS = ("band", "bands", "pol", "polarisation", "polarization", "variable")
_SAVED_UNNAMED = "__xarray_dataarray_variable__"


def find_layers(obj: xr.Dataset | xr.DataArray) -> dict[str, xr.DataArray]:
    """Every image-like variable, with bands split and dimensions given their usual names."""
    if isinstance(obj, xr.DataArray):
        variables = [obj.rename(_name_of(obj))]
    elif isinstance(obj, xr.Dataset):
        variables = [
            variable.rename(names.UNKNOWN_POLARISATION) if name == _SAVED_UNNAMED else variable
            for name, variable in obj.data_vars.items()
        ]
    else:
        raise InputError(
            f"Expected an xarray Dataset or DataArray, not {type(obj).__name__}. Wrap an array as "
            "xarray.DataArray(values, dims=('time', 'y', 'x')), or open files with open_stack."
        )
    renamed = [_rename_dims(v) for v in variables if v.dtype.kind in "biufc"]
    images = [v for v in renamed if {"y", "x"} <= set(v.dims)]
    if not images:
        found = {str(v.name): v.dims for v in variables}
        raise InputError(
            f"No numeric variable has both a 'y' and an 'x' dimension; found {found}. Name the "
            "dimensions with .rename({'old_name': 'y'}), and likewise 'x' and 'time'."
        )
    layers = {str(band.name): band for image in images for band in _split_bands(image)}
    return _stack_dated(_join_complex(layers))


def backscatter_layers(layers: dict[str, xr.DataArray], var: str | None) -> dict[str, xr.DataArray]:
    """The layers to analyse, as (time, y, x), keyed by the name they get in a stack."""
    kept = [n for n, v in layers.items() if not names.is_side_layer(n) and v.dtype != bool]
    kept = [n for n in kept if "time" in layers[n].dims] or kept
    kept = kept or [n for n in layers if not names.foreign_layer(n)] or list(layers)
    counts = Counter(names.polarisation_in(name) for name in kept)
    new = {n: p if (p := names.polarisation_in(n)) and counts[p] == 1 else n for n in kept}
    if var is not None:
        by_new_name = {after: before for before, after in new.items()}
        chosen = match_name(var, list(dict.fromkeys([*by_new_name, *layers])))
        kept = [by_new_name.get(chosen, chosen)]
    return {new.get(name, name): as_series(layers[name]) for name in kept}


def match_name(wanted: str, available: list[str]) -> str:
    """The available name equal to ``wanted``, ignoring case unless that is ambiguous."""
    matches = [name for name in available if name.lower() == str(wanted).lower()]
    if not matches:
        raise InputError(f"There is no variable {wanted!r}. Pass var= one of {available}.")
    return wanted if wanted in matches else matches[0]


def as_series(layer: xr.DataArray) -> xr.DataArray:
    """The layer with exactly the dimensions (time, y, x)."""
    extra = [dim for dim in layer.dims if dim not in DIMS]
    if long := [dim for dim in extra if layer.sizes[dim] != 1]:
        fix = f"select one entry with .isel({{{long[0]!r}: 0}})"
        if "time" not in layer.dims:
            fix = f"if it counts dates, use .rename({{{long[0]!r}: 'time'}}); else {fix}"
        raise InputError(
            f"{layer.name!r} has dimensions {layer.dims}, not ('time', 'y', 'x'): {fix}."
        )
    if layer.size == 0:
        raise InputError(f"{layer.name!r} is empty: {dict(layer.sizes)}. Check your selection.")
    layer = layer.squeeze(extra, drop=True) if extra else layer
    if "time" not in layer.dims:
        layer = layer.expand_dims("time")
    return layer if layer.dims == DIMS else layer.transpose(*DIMS)


def _name_of(array: xr.DataArray) -> Hashable:
    for key in _BAND_DIMS:
        if (
            key in array.coords
            and array[key].ndim == 0
            and names.polarisation_in(array[key].item())
        ):
            return str(array[key].item())
    # xarray names an unnamed array after its Dask graph.
    unnamed = array.name is None or re.search(r"-[0-9a-f]{32,}$", str(array.name))
    return names.UNKNOWN_POLARISATION if unnamed else array.name


def _rename_dims(variable: xr.DataArray) -> xr.DataArray:
    for usual, aliases in _ALIASES.items():
        if usual in variable.dims:
            continue
        found = [dim for dim in variable.dims if str(dim).lower() in aliases]
        if not found and usual == "time":
            found = [
                coord.dims[0]
                for coord in variable.coords.values()
                if coord.ndim == 1 and coord.dtype.kind == "M" and coord.dims[0] not in DIMS
            ]
        if not found:
            continue
        if usual in variable.coords and variable[usual].dims == (found[0],):
            variable = variable.swap_dims({found[0]: usual})
        else:
            variable = variable.drop_vars(usual, errors="ignore").rename({found[0]: usual})
    return variable


def _split_bands(image: xr.DataArray) -> list[xr.DataArray]:
    dim = next((dim for dim in image.dims if str(dim).lower() in _BAND_DIMS), None)
    if dim is None:
        return [image]
    labels = image[dim].values
    if not isinstance(next(iter(labels), None), str):
        labels = np.atleast_1d(image.attrs.get("long_name", ()))
        telling = any(names.polarisation_in(n) or "scl" in names.words(n) for n in labels)
        if len(labels) != image.sizes[dim] or not telling:
            return [image]
    return [image.isel({dim: i}, drop=True).rename(str(name)) for i, name in enumerate(labels)]


def _join_complex(layers: dict[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    halves: dict[str, dict[str, str]] = defaultdict(dict)
    for name in layers:
        if part := names.complex_part_in(name):
            halves["_".join(names.words(name)[1:]) or names.UNKNOWN_POLARISATION][part] = name
    pairs = {name: parts for name, parts in halves.items() if len(parts) == 2}
    if not pairs:
        return layers
    # SNAP stores the intensity beside i and q; it says nothing more.
    joined = {n: v for n, v in layers.items() if names.unit_in(n) != "intensity"}
    for name, parts in pairs.items():
        real, imaginary = joined.pop(parts["i"]), joined.pop(parts["q"])
        joined[name] = (real + np.complex64(1j) * imaginary).rename(name)
    return joined


def _stack_dated(layers: dict[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    """Make series of bands such as ``Sigma0_VV_mst_03Feb2018`` or ``0_VV``."""
    series = defaultdict(list)
    others, numbers = {}, dict(zip(layers, names.image_numbers(list(layers)), strict=True))
    for name, layer in layers.items():
        date, polarisation = date_in(name) or numbers[name], names.polarisation_in(name)
        if date is None or not polarisation or "time" in layer.dims or names.is_side_layer(name):
            others[name] = layer
        else:
            key = "_".join(filter(None, (polarisation, names.unit_in(name))))
            series[key].append(layer.drop_vars("time", errors="ignore").expand_dims(time=[date]))
    return others | {key: xr.concat(dates, "time").rename(key) for key, dates in series.items()}
