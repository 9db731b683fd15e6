"""Orbits and their passes. Images from different viewing geometries are never compared."""

import re
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from sarcd_xr.errors import EmptySelectionError, InputError
from sarcd_xr.io.clean.dates import time_labels
from sarcd_xr.io.clean.layout import find_layers
from sarcd_xr.io.clean.orbits import orbit_coordinate, told_orbits
from sarcd_xr.tiling.sources import take

_SAME_PASS = np.timedelta64(10, "m")

Stack = TypeVar("Stack", xr.Dataset, xr.DataArray)


def orbit_groups(stack: xr.Dataset | xr.DataArray) -> list[np.ndarray]:
    """The indices of each orbit's dates; one group if the orbits are not known."""
    if "orbit" not in stack.coords:
        return [np.arange(stack.sizes["time"])]
    labels = stack["orbit"].values
    return [np.flatnonzero(labels == label) for label in sorted(set(labels))]


def orbit_numbers(stack: xr.Dataset | xr.DataArray) -> np.ndarray:
    numbers = np.zeros(stack.sizes["time"], np.int64)
    for number, dates in enumerate(orbit_groups(stack)):
        numbers[dates] = number
    return numbers


def _listing(stack: xr.Dataset | xr.DataArray) -> str:
    labels = stack["orbit"].values
    return ", ".join(f"{labels[g[0]]!r} ({len(g)} dates)" for g in orbit_groups(stack))


def require_one_orbit(stack: xr.Dataset | xr.DataArray) -> None:
    if len(groups := orbit_groups(stack)) > 1:
        longest = stack["orbit"].values[max(groups, key=len)[0]]
        raise InputError(
            f"The dates mix the passes of orbits {_listing(stack)}, and a change of viewing angle "
            f"looks like change. Choose one, as in orbit={longest!r} (--orbit), or use breaks, "
            "which combines them."
        )


def _matches(label: str, wanted: str) -> bool:
    """Whether the direction and the number that ``wanted`` gives are those of the label."""
    pattern = r"(?:([AD])[A-Z]*|T)?[ _]?0*(\d*)(?: .*)?"
    ours, theirs = (re.fullmatch(pattern, text.upper()) for text in (label, wanted))
    if not (ours and theirs and any(theirs.groups())):
        return False
    return all(b in (a, None, "") for a, b in zip(ours.groups(), theirs.groups(), strict=True))


def select_orbit(stack: Stack, orbit: Any, required: bool = True) -> Stack:
    """The dates of that orbit. Without one, the stack itself, which may be ``required`` unmixed."""
    if orbit is not None:
        if "orbit" not in stack.coords:
            raise InputError(
                f"orbit={orbit!r} was given, but the images tell no orbit. Leave it out, or label "
                "them with .assign_coords(orbit=('time', labels))."
            )
        labels = stack["orbit"].values
        keep = labels == str(orbit)
        keep = keep if keep.any() else np.array([_matches(name, str(orbit)) for name in labels])
        if not keep.any():
            raise EmptySelectionError(
                f"orbit={orbit!r} matches no date. There are {_listing(stack)}."
            )
        stack = dates_at(stack, np.flatnonzero(keep))
    if required:
        require_one_orbit(stack)
    return stack


def one_orbit_of_raw(obj: Any, orbit: Any, required: bool) -> Any:
    """`select_orbit` for a series that has not been normalised."""
    layer = next(iter(find_layers(obj).values()))
    if "time" not in layer.dims:
        return obj
    told = orbit_coordinate(time_labels(layer["time"]), told_orbits(layer))
    index = xr.DataArray(np.arange(layer.sizes["time"]), told, "time")
    kept = select_orbit(index, orbit, required).values
    if len(kept) == len(index):
        return obj
    # The series may call its time dimension otherwise.
    gone = [dim for dim in obj.dims if dim not in layer.dims and obj.sizes[dim] == len(index)]
    return obj.isel({"time" if "time" in obj.dims else gone[0]: kept})


def dates_at(stack: Any, index: np.ndarray) -> Any:
    """``isel``, but tiles can still read their windows straight from storage."""
    if isinstance(stack, xr.DataArray):
        return stack.isel(time=index).copy(deep=False, data=take(stack.data, index))
    data = {name: take(series.data, index) for name, series in stack.items()}
    return stack.isel(time=index).copy(data=data)


def labels_of(times: np.ndarray) -> list[str]:
    """Dates as a fit records them."""
    return [str(t) for t in (times.astype("datetime64[s]") if times.dtype.kind == "M" else times)]


def same_passes(labels: Sequence[str], known: Sequence[str]) -> list[int]:
    """Each label's index among the known ones, or -1. The next burst comes seconds later."""
    if "T" in labels[0] and "T" in known[0]:
        apart = np.abs(np.subtract.outer(*(np.array(d, "datetime64[s]") for d in (labels, known))))
        return list(np.where(apart.min(axis=1) < _SAME_PASS, apart.argmin(axis=1), -1))
    return [known.index(label) if label in known else -1 for label in labels]
