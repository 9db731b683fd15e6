"""What every detector does around its own work: reuse an earlier fit, and record the call."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec

import numpy as np
import xarray as xr

from sarcd_xr.detectors.common.orbits import select_orbit
from sarcd_xr.errors import InputError
from sarcd_xr.io.clean.normalize import normalize, pick_variable
from sarcd_xr.results.result import read_record, write_record
from sarcd_xr.tiling.engine import Output
from sarcd_xr.tiling.grid import Grid, default_tile

P = ParamSpec("P")
Images = xr.Dataset | xr.DataArray
#: What every detector's tile returns.
OUTPUTS = {
    "change": Output(bool),
    "valid": Output(bool),
    **dict.fromkeys(("score", "before", "after"), Output(np.float32)),
}


def detector(*inherited: str) -> Callable[[Callable[P, xr.Dataset]], Callable[P, xr.Dataset]]:
    """Record a detector's name and options in its result.

    The ``inherited`` options describe the model rather than the data. With ``like=``, those that
    the call leaves out keep the earlier result's values.
    """

    def decorate(function: Callable[P, xr.Dataset]) -> Callable[P, xr.Dataset]:
        method = function.__name__
        defaults = {
            name: parameter.default
            for name, parameter in inspect.signature(function).parameters.items()
            if parameter.kind is parameter.KEYWORD_ONLY and name != "like"
        }

        @wraps(function)
        def run(*args: P.args, **options: P.kwargs) -> xr.Dataset:
            if options.get("like") is not None:
                earlier = read_record(options["like"], method)["given"]
                for name in set(inherited) & set(earlier):
                    value = earlier[name]
                    options.setdefault(name, float(value) if value == "inf" else value)
            result = function(*args, **options)
            given = {name: options.get(name, default) for name, default in defaults.items()}
            write_record(result, method=method, given=given)
            return result

        return run

    return decorate


def earlier_fit(like: xr.Dataset | None) -> dict[str, Any]:
    """The fitted values of ``like``; none without it."""
    return {} if like is None else dict(read_record(like)["fitted"])


def fit_of(earlier: dict[str, Any], name: Any, variables: int) -> Any:
    """What ``like=`` holds for one of so many variables. A lone one may go by any name."""
    if earlier and name not in earlier and not len(earlier) == variables == 1:
        raise InputError(
            f"like= was fitted on {list(earlier)}, not on {name!r}. Pass var=, or leave out like=."
        )
    return earlier.get(name, next(iter(earlier.values()), None))


def require_same(record: dict[str, Any], **given: Any) -> None:
    """Refuse ``like=`` with options under which its fitted values would mean something else."""
    for name, value in given.items():
        if (earlier := record["given"][name]) != (list(value) if type(value) is tuple else value):
            raise InputError(
                f"like= was fitted with {name}={earlier!r}, and does not hold for {value!r}. "
                "Leave out one of the two."
            )


def one_series(
    obj: Images, var: str | None, unit: str | None, orbit: Any, fitted: dict[str, Any]
) -> xr.DataArray:
    """The clean series of the variable to analyse. Notes its name and unit in ``fitted``."""
    stack = normalize(obj, unit=unit, assumed_unit=fitted.get("unit"), var=var)
    series = select_orbit(stack[pick_variable(stack)], orbit, required=False)
    fitted |= {"var": series.name, "unit": series.attrs["source_unit"]}
    return series


def require_dates(series: Images, method: str, least: int = 2) -> None:
    if series.sizes["time"] < least:
        raise InputError(
            f"{method} needs at least {least} dates and got {series.sizes['time']}. Give it a "
            "series along a 'time' dimension, for example from sarcd_xr.open_stack(folder)."
        )


def tile_grid(
    images: Images, tile: int | None, halo: int | None, *, layers: int, largest: int, margin: int
) -> Grid:
    """The user's tiling, else tiles up to ``largest`` that fit ``layers`` images in memory."""
    return Grid(
        (images.sizes["y"], images.sizes["x"]),
        default_tile(layers, largest) if tile is None else tile,
        margin if halo is None else halo,
    )


def intensity(values: np.ndarray) -> np.ndarray:
    """Clean values as intensity, whether they are that already or complex."""
    if values.dtype.kind != "c":
        return values
    return np.maximum(values.real**2 + values.imag**2, np.finfo(np.float32).tiny)


def time_lookup(series: Images) -> np.ndarray:
    """The time labels followed by a missing one, so that index -1 means "no change"."""
    times = series["time"].values
    if times.dtype.kind in "Mm":
        return np.append(times, np.array("NaT", times.dtype))
    return np.append(times.astype(float), np.nan)
