"""The one place where a user's xarray object becomes a clean stack."""

from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.errors import InputError, warn
from sarcd_xr.geo.georef import GRID_MAPPING, spatial_coords
from sarcd_xr.io.clean.dates import group_passes, join_passes, time_labels
from sarcd_xr.io.clean.decoding import Decoding, Hint, warn_of_doubts
from sarcd_xr.io.clean.layout import DIMS, backscatter_layers, find_layers, match_name
from sarcd_xr.io.clean.limits import check_size
from sarcd_xr.io.clean.masks import find_mask
from sarcd_xr.io.clean.names import check_backscatter, foreign_layer
from sarcd_xr.io.clean.orbits import orbit_coordinate, told_orbits
from sarcd_xr.io.clean.units import CLEAN_MARK, check_unit
from sarcd_xr.io.clean.variables import is_as_assembled, radar_decoding
from sarcd_xr.tiling.sources import Array, elementwise


def normalize(
    obj: xr.Dataset | xr.DataArray,
    *,
    unit: str | None = None,
    assumed_unit: str | None = None,
    var: str | None = None,
) -> xr.Dataset:
    """Turn radar images into a clean stack, lazily if they are lazy.

    Parameters
    ----------
    obj
        The images. It is not modified, but the stack may share memory with it.
    unit
        ``"intensity"``, ``"amplitude"`` or ``"db"``. By default it comes from the attributes or the
        name, else from ``assumed_unit``, else from a sample of the values, with a warning.
    assumed_unit
        The unit to use, without a warning, when nothing else states one.
    var
        The only variable to keep, in any case.

    Returns
    -------
    xarray.Dataset
        One (time, y, x) variable per polarisation, in order of time: float32 intensity that is
        finite and positive, or complex64, with NaN for no data. ``attrs["source_unit"]`` is the
        unit in which the input was read.
    """
    return decoded(obj, unit, assumed_unit, var)[0]


def refuse_a_result(obj: xr.Dataset | xr.DataArray, name: str) -> None:
    if isinstance(obj, xr.Dataset) and "sarcd" in obj.attrs and "change" in obj:
        raise InputError(
            f"{name} is a detector's result, not a series of images. Give the stack that it came "
            "from; to open a stored result, use sarcd_xr.open_result."
        )


def decoded(
    obj: xr.Dataset | xr.DataArray,
    unit: str | None,
    assumed_unit: str | None,
    var: str | None = None,
    hints: Sequence[Hint] = (),
) -> tuple[xr.Dataset, dict[str, Decoding]]:
    """The stack that `normalize` gives, and how each of its variables was read."""
    unit = check_unit(unit)
    if var is None:
        refuse_a_result(obj, "This")
    assumed_unit = None if assumed_unit == "complex" else check_unit(assumed_unit)
    layers = find_layers(obj)
    images = backscatter_layers(layers, var)
    for name in (str(image.name) for image in images.values()):
        insists = unit is not None or var is not None
        check_backscatter(repr(name), foreign_layer(name), insists)
    first = next(iter(images.values()))
    check_size("The series", first.shape[1:], len(first))
    groups, coords = _dates(first)
    mask, codes = find_mask(layers, first)
    arrays, decodings, source_units = {}, {}, {}
    for name, image in images.items():
        if not image["time"].variable.equals(first["time"].variable):
            raise InputError(f"{name!r} and {first.name!r} differ in dates. Pick one with var=.")
        decoding, source_units[name] = radar_decoding(image, unit, assumed_unit, [codes, *hints])
        values, is_complex = image.data, decoding.unit == "complex"
        if not (is_as_assembled(image) and (is_complex or decoding.unit == "intensity")):
            convert = partial(decoding, name=repr(name))
            values = elementwise(values, convert, np.complex64 if is_complex else np.float32)
        if mask is not None:
            values = np.where(decoding.keeps(mask.data), values, np.float32(np.nan))
        arrays[name], decodings[name] = join_passes(values, groups), decoding
    warn_of_doubts(decodings.values())
    for other in set(source_units.values()) if unit is None else ():
        # They look alike, and a fit on one gives nonsense on the other.
        if {other, assumed_unit} == {"intensity", "amplitude"}:
            warn(
                f"like= was fitted on values read as {assumed_unit}, and these are read as "
                f"{other}. Pass unit= to settle it."
            )
    return assemble(arrays, source_units, coords | spatial_coords(obj, first)), decodings


def pick_variable(ds: xr.Dataset, var: str | None = None) -> str:
    """Name the variable of a clean stack to analyse.

    Parameters
    ----------
    ds
        A result of `normalize`.
    var
        The name asked for, in any case. The default is the only one, else the co-polarised one.
    """
    available = [str(name) for name in ds.data_vars]
    if var is not None:
        return match_name(var, available)
    for name in available if len(available) == 1 else ("vv", "hh"):
        if name in available:
            return name
    raise InputError(f"None of {available} is co-polarised (vv or hh). Pick one with var=.")


def main_variable(names: Collection[Any]) -> str:
    """The co-polarised variable, else the first: the one that stands for a whole stack."""
    return str(next(name for name in ("vv", "hh", *names) if name in names))


def assemble(
    arrays: dict[str, Array], source_units: dict[str, str], coords: dict[str, Any]
) -> xr.Dataset:
    """Label arrays that are already clean, so that `normalize` knows them again."""
    variables = {}
    for name, values in arrays.items():
        units = "complex" if values.dtype.kind == "c" else "intensity"
        encoding = {CLEAN_MARK: getattr(values, "name", "")}
        if GRID_MAPPING in coords:
            encoding["grid_mapping"] = GRID_MAPPING
        attrs = {"units": units, "source_unit": source_units[name]}
        variables[name] = xr.Variable(DIMS, values, attrs, encoding)
    return xr.Dataset(variables, coords, {"source_unit": source_units[main_variable(arrays)]})


def _dates(image: xr.DataArray) -> tuple[list[np.ndarray], dict[str, Any]]:
    labels = time_labels(image["time"])
    distinct, counts = np.unique(labels, return_counts=True)
    if (counts > 1).any():
        warn(
            f"Time {distinct[counts > 1][0]} occurs more than once. Images of one time are joined "
            "into one mosaic. If they are separate acquisitions, give them "
            "separate times with .assign_coords(time=...)."
        )
    groups = group_passes(labels)
    firsts = [group[0] for group in groups]
    orbits = orbit_coordinate(labels[firsts], np.array(told_orbits(image), object)[firsts].tolist())
    return groups, {"time": labels[firsts]} | orbits
