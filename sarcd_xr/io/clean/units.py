"""Deciding whether values are intensity, amplitude or dB."""

import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr

from sarcd_xr.errors import InputError, SarcdWarning
from sarcd_xr.io.clean.names import unit_in
from sarcd_xr.io.clean.sample import sample_values
from sarcd_xr.tiling.sources import direct_source

UNITS = ("intensity", "amplitude", "db")
# xarray keeps attributes through arithmetic but drops the encoding. This key of the encoding
# therefore tells a cleaned variable from something that was computed from one.
CLEAN_MARK = "sarcd_clean"
_FAINTEST_DB = -60
_FEWEST_VALUES = 30
#: How Dask names the operations that undo a logarithm.
_EXPONENTIALS = ("pow", "rpow", "exp-", "exp2-", "float_power")
_LINEAR = {"linear", "natural", "m2/m2", "m2 m-2", "m^2/m^2"}


class Reading(NamedTuple):
    """How to read one variable."""

    unit: str  # of the values as they are now
    source_unit: str  # of the values as they were first given
    guessed: bool = False


def check_unit(unit: str | None) -> str | None:
    """The unit in lower case, or an error."""
    if unit is None:
        return None
    if str(unit).lower() not in UNITS:
        raise InputError(f"unit={unit!r} is not known: use 'intensity', 'amplitude' or 'db'.")
    return unit.lower()


def unit_of_label(label: object) -> str | None:
    """The unit that a ``units`` attribute or tag stands for."""
    return "intensity" if str(label).strip().lower() in _LINEAR else unit_in(label)


def guess_unit(sample: np.ndarray) -> str:
    """dB if the values clearly are, else intensity.

    Noise removal also leaves negative values, but none as low as -1.
    """
    faint = sample[sample < _FAINTEST_DB]
    if faint.size > 0.3 * sample.size and np.unique(faint).size > 10:  # so they are not fill
        raise InputError(
            f"Values such as {np.median(np.unique(faint)):g} are too low for dB. If they are "
            "scaled, decode them first: TU Wien's tenths of a dB with ds.where(ds != -9999) / 10."
        )
    return "db" if sample.size and np.mean(sample < -1) > 0.1 else "intensity"


def warn_of_guess(units: Iterable[str]) -> None:
    """Say which units were guessed, if any."""
    if guessed := sorted(set(units)):
        warnings.warn(
            f"The unit is not known for sure; from the values it is read as {' and '.join(guessed)}"
            ". Pass unit='intensity', 'amplitude' or 'db' to settle it.",
            SarcdWarning,
            stacklevel=3,
        )


def declared_nodata(variable: xr.DataArray) -> float | None:
    """The fill value that is still in the data."""
    for key in ("nodata", "_FillValue", "missing_value", "no_data_value"):
        value = variable.attrs.get(key)
        if isinstance(value, int | float | np.integer | np.floating):
            return float(value)
    return None


def decide_unit(variable: xr.DataArray, unit: str | None, assumed: str | None) -> Reading:
    """How to read a (time, y, x) variable."""
    if variable.dtype.kind == "c":
        return Reading("complex", "complex")
    stated = unit_of_label(variable.attrs.get("units", variable.attrs.get("unit")))
    earlier = variable.attrs.get("source_unit") if stated == "intensity" else None
    earlier = earlier if earlier in UNITS else None
    if unit is not None:
        return _given_again(variable, unit, earlier) if earlier else Reading(unit, unit)
    known = stated or unit_in(variable.name) or assumed
    if known in ("intensity", "amplitude") and _turned_to_db(variable, assumed):
        return Reading("db", "db", guessed=assumed != "db")
    if known == "db" and _turned_linear(variable, assumed):
        linear = "amplitude" if assumed == "amplitude" else "intensity"
        return Reading(linear, linear, guessed=assumed != linear)
    if known is None and variable.dtype == np.uint8:
        known = "amplitude"
    if known is not None:
        return Reading(known, earlier or known)
    guess = _guess(variable)
    return Reading(guess, guess, guessed=True)


def _sample(variable: xr.DataArray) -> np.ndarray:
    sample, attrs = sample_values(variable.data, declared_nodata(variable)), variable.attrs
    return np.asarray(sample * attrs.get("scale_factor", 1.0) + attrs.get("add_offset", 0.0))


def _guess(variable: xr.DataArray) -> str:
    return guess_unit(_sample(variable))


def _went_through(variable: xr.DataArray, *operations: str) -> bool:
    return variable.chunks is not None and any(
        str(layer).startswith(operations) for layer in variable.data.dask.layers
    )


def _turned_to_db(variable: xr.DataArray, assumed: str | None) -> bool:
    """Whether a linear unit in the attributes is stale. Lazy data are read only on suspicion."""
    if variable.chunks is None:
        return _guess(variable) == "db"
    logged = _went_through(variable, "log")
    if assumed is not None:
        return logged and (assumed == "db" or not _went_through(variable, *_EXPONENTIALS))
    saved_by_user = (
        "source_unit" in variable.attrs
        and CLEAN_MARK not in variable.encoding
        and direct_source(variable.data) is not None
    )
    return (logged or saved_by_user) and _guess(variable) == "db"


def _turned_linear(variable: xr.DataArray, assumed: str | None) -> bool:
    """Whether dB in the attributes or the name is stale. No scene lies between 0 and 1 dB."""
    if variable.chunks is not None:
        if not _went_through(variable, *_EXPONENTIALS):
            return False
        if assumed is not None:
            return not _went_through(variable, "log") or assumed != "db"
    sample = _sample(variable)
    return bool(sample.size > _FEWEST_VALUES and sample.min() > 0 and np.median(sample) < 1)


def warn_of_conflict(readings: Iterable[Reading], assumed: str | None) -> None:
    """Amplitude and intensity look alike, and a fit on one gives nonsense on the other."""
    for unit in {reading.source_unit for reading in readings}:
        if {unit, assumed} == {"intensity", "amplitude"}:
            warnings.warn(
                f"like= was fitted on values read as {assumed}, and these are read as {unit}. "
                "Pass unit= to settle it.",
                SarcdWarning,
                stacklevel=3,
            )


def _given_again(variable: xr.DataArray, unit: str, earlier: str) -> Reading:
    """Settle ``unit=`` on a variable that was once converted from ``earlier`` to intensity."""
    if unit == "intensity":
        return Reading(unit, earlier)
    if earlier == "intensity":  # the values were never converted, so this corrects a guess
        return Reading(unit, unit)
    untouched = CLEAN_MARK in variable.encoding
    if unit == earlier == "db":
        return Reading(_guess(variable) if not untouched else "intensity", earlier)
    if untouched and unit == earlier:
        return Reading("intensity", earlier)
    if unit == earlier and variable.chunks and direct_source(variable.data) is not None:
        warnings.warn(
            f"{variable.name!r} was saved after its conversion from {earlier} to intensity, and is "
            f"not converted again: leave unit= out. If you made the values {unit} yourself, save "
            f"them with .assign_attrs(units={unit!r}).",
            SarcdWarning,
            stacklevel=4,
        )
        return Reading("intensity", earlier)
    if not untouched and (unit != earlier or _went_through(variable, "sqrt", "pow")):
        return Reading(unit, unit)
    raise InputError(
        f"{variable.name!r} was already converted from {earlier} to intensity, so unit={unit!r} "
        "could convert it twice. Leave unit= out here: it belongs where the original files are "
        "opened. If you have "
        f"since made the values {unit} yourself, say so with .assign_attrs(units={unit!r}) on the "
        "variable."
    )
