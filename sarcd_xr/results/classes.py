"""The classes of a change map, with their names and colours."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from sarcd_xr.errors import InputError
from sarcd_xr.results.released import described
from sarcd_xr.results.variables import DOWN, UP, WHITE

#: Names and colours, in order of class number.
Legend = dict[str, str]


class Classes(NamedTuple):
    values: xr.DataArray
    legend: Legend
    #: The numbers of the classes that are changes.
    changes: tuple[int, ...]


def class_map(result: xr.Dataset) -> str | None:
    """The name of the variable that has a legend."""
    return next((str(n) for n, array in result.items() if "flag_colors" in described(array)), None)


def coming_and_going(result: xr.Dataset) -> str | None:
    """The name of the series of intensities that add to another variable while they are there."""
    series = (
        n for n, a in result.items() if "time" in a.dims and described(a).get("above") in result
    )
    return next(map(str, series), None)


def extent_by_date(result: xr.Dataset) -> str | None:
    """The name of the variable that says what is there on each date, even if one is selected."""
    names = (n for n, a in result.items() if {"above", "extent_of"} & described(a).keys())
    return next(map(str, names), None)


def _agreeing(
    classes: np.ndarray, change: np.ndarray, changes: tuple[int, ...], has_stays: bool
) -> np.ndarray:
    """The classes of a result whose ``change`` may have been edited."""
    was, now = np.isin(classes, changes), change > 0
    if has_stays and (now & ~was).any():
        raise InputError(
            "'change' marks pixels where the detector found no target, so they have no class and "
            "no dates. Only narrow it, as in result.change & (result.score > 2), or keep just "
            "result[['change', 'valid', 'score']]."
        )
    added = changes[0] if len(changes) == 1 else classes
    return np.where(was == now, classes, np.where(now, added, 0)).astype(classes.dtype)


def classes_of(result: xr.Dataset) -> Classes:
    """The most telling map of whole numbers that a result has."""
    if name := class_map(result):
        attrs = described(result[name])
        meanings, changes = attrs["flag_meanings"].split(), attrs["flag_changes"].split()
        names = [meaning.replace("_", " ") for meaning in meanings]
        legend = dict(zip(names, attrs["flag_colors"].split(), strict=True))
        values, numbers = result[name], tuple(map(meanings.index, changes))
        if numbers and "change" in result:
            told = {"changes": numbers, "has_stays": bool(coming_and_going(result))}
            values = xr.apply_ufunc(
                _agreeing, values, result["change"].variable, kwargs=told, dask="parallelized",
                output_dtypes=[values.dtype], keep_attrs="override",
            ).rename(name)  # fmt: skip
        return Classes(values, legend, numbers)
    change = result["change"].astype("uint8")
    if "change_db" not in result:
        return Classes(change, {"unchanged": WHITE, "changed": UP}, (1,))
    darker = result["change"] & (result["change_db"] < 0)
    return Classes(change + darker, {"unchanged": WHITE, "brighter": UP, "darker": DOWN}, (1, 2))


def legends_of(result: xr.Dataset) -> dict[str, Legend]:
    """The legend of the class map, if there is one, and then that of ``change``."""
    legends = {name: classes_of(result[[name]]).legend} if (name := class_map(result)) else {}
    if "change" in result:
        legends["change"] = classes_of(result[["change"]]).legend
    return legends
