"""The hints that an xarray variable carries, which its user's arithmetic may have outdated."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from dask.blockwise import Blockwise

from sarcd_xr.errors import InputError, warn
from sarcd_xr.io.clean.decoding import GIVEN, Decoding, Hint, decide
from sarcd_xr.io.clean.names import unit_in
from sarcd_xr.io.clean.units import (
    CLEAN_MARK,
    declared_nodata,
    looks_like,
    sample_values,
    unit_of_label,
)
from sarcd_xr.results.fit import UNITS
from sarcd_xr.tiling.retry import is_isolated
from sarcd_xr.tiling.sample import sample_images
from sarcd_xr.tiling.sources import direct_source, sources_under


def attribute_hint(variable: xr.DataArray) -> Hint:
    attrs = variable.attrs
    return Hint(
        "the attributes",
        unit_of_label(attrs.get("units", attrs.get("unit"))),
        declared_nodata(variable),
        float(attrs.get("scale_factor", 1)),
        float(attrs.get("add_offset", 0)),
    )


def is_as_assembled(variable: xr.DataArray) -> bool:
    """Whether these are the very values of a clean, lazy stack."""
    return variable.chunks is not None and variable.encoding.get(CLEAN_MARK) == variable.data.name


def radar_decoding(
    variable: xr.DataArray,
    unit: str | None,
    assumed: str | None,
    more: Sequence[Hint] = (),
    given: xr.DataArray | None = None,
) -> tuple[Decoding, str]:
    """How to read a (time, y, x) variable, and the unit in which its values were first given.

    ``given`` is the user's own variable, if this one is only that in another shape.
    """
    stated = attribute_hint(variable)
    earlier = variable.attrs.get("source_unit") if stated.unit == "intensity" else None
    earlier = earlier if earlier in UNITS else None
    if unit and earlier and variable.dtype.kind != "c":
        unit = _given_again(variable, unit, earlier)
    hints = [Hint(GIVEN, unit), stated, Hint("its name", unit_in(variable.name)), *more]

    def sample(so_far: Decoding) -> np.ndarray:
        try:
            return sample_values(variable.data, so_far.scaled, so_far.unit is None)
        except Exception as error:
            if so_far.unit is None or not is_isolated(error):
                raise
            return np.empty(0)  # what cannot be read now may never be used, and is checked if it is

    # With like=, stored values are not read at call time: they are checked as they are used.
    given = variable if given is None else given
    trusted = is_as_assembled(variable) or (assumed and not _may_be_stale(given))
    quantised = np.dtype(variable.encoding.get("dtype", float)).kind in "iu"
    decoding = decide(hints, variable.dtype, None if trusted else sample, assumed, quantised)
    is_read = not (earlier or trusted or (assumed and variable.chunks))
    if decoding.unit in ("amplitude", "intensity") and is_read:
        is_whole = not _has_fractions(variable)
        decoding = replace(
            decoding, eight_bit=is_whole and _is_eight_bit(variable, sample(decoding))
        )
    return decoding, earlier if earlier and decoding.unit == "intensity" else str(decoding.unit)


def _has_fractions(variable: xr.DataArray) -> bool:
    """One small window is enough to tell that of nearly any radar image."""
    try:
        first = next(sample_images(variable.data, size=64, count=1), np.zeros(0))
    except Exception as error:
        if not is_isolated(error):
            raise
        return False
    return bool((first[np.isfinite(first)] % 1).any())


def _is_eight_bit(variable: xr.DataArray, sample: np.ndarray) -> bool:
    """Whether these are whole numbers that end at 255, as after ``astype(float)`` on a picture."""
    if not sample.size or (sample % 1).any() or sample.max() > 255:
        return False
    return bool(np.nanmax(sample if variable.chunks else variable.data) == 255)


def _may_be_stale(variable: xr.DataArray) -> bool:
    """Whether the values are in memory, or went through arithmetic after they were stored."""
    if variable.chunks is None:
        return True
    if direct_source(variable.data) is not None:
        return False
    graph = variable.data.dask
    computed = any(
        isinstance(layer, Blockwise) and graph.dependencies[name] - {f"original-{name}"}
        for name, layer in graph.layers.items()
    )
    return computed or ("source_unit" in variable.attrs and CLEAN_MARK not in variable.encoding)


def _given_again(variable: xr.DataArray, unit: str, earlier: str) -> str:
    """What ``unit=`` means for a variable that was once converted from ``earlier`` to intensity."""
    if "intensity" in (unit, earlier):  # then nothing can be converted twice
        return unit
    untouched = CLEAN_MARK in variable.encoding
    if untouched and unit == earlier:
        return "intensity"
    if unit == earlier == "db":
        return "db" if looks_like(sample_values(variable.data)) == "db" else "intensity"
    if unit == earlier and variable.chunks and direct_source(variable.data) is not None:
        warn(
            f"{variable.name!r} was saved after its conversion from {earlier} to intensity, and is "
            f"not converted again: leave unit= out. If you made the values {unit} yourself, save "
            f"them with .assign_attrs(units={unit!r})."
        )
        return "intensity"
    if not untouched and (unit != earlier or _is_a_root(variable)):
        return unit
    raise InputError(
        f"{variable.name!r} was already converted from {earlier} to intensity, so unit={unit!r} "
        "could convert it twice. Leave unit= out here: it belongs where the original files are "
        f"opened. If you have since made the values {unit} yourself, say so with "
        f".assign_attrs(units={unit!r}) on the variable."
    )


def _is_a_root(variable: xr.DataArray) -> bool:
    """Whether lazy values spread in dB half as widely as the stack that they were made from."""
    stacks = [source for source in sources_under(variable.data) if source.ndim == 3]
    samples = [sample_values(array) for array in (variable.data, *stacks[:1])]
    if len(samples) < 2 or not all(sample.size and sample.min() > 0 for sample in samples):
        return False
    own, stored = (np.log(sample).std() for sample in samples)
    return bool(abs(own / stored - 0.5) < 0.15)
