"""What every detector does around its own work: get a clean series, and map tiles to a result."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, cast

import numpy as np
import xarray as xr

from sarcd_xr.algorithms.screening import repaired
from sarcd_xr.detectors.common.fitting import Fitting
from sarcd_xr.detectors.common.masking import region_of
from sarcd_xr.detectors.common.orbits import labels_of, select_orbit
from sarcd_xr.errors import InputError
from sarcd_xr.io.clean.names import POLARISATIONS
from sarcd_xr.io.clean.normalize import normalize, pick_variable
from sarcd_xr.results.fit import Fit
from sarcd_xr.results.labels import labelled, with_missing
from sarcd_xr.results.logs import tell_fit
from sarcd_xr.results.record import write_record
from sarcd_xr.results.variables import Variable
from sarcd_xr.tiling.engine import Output, TileFunction, map_tiles
from sarcd_xr.tiling.grid import Grid, Tile, default_tile
from sarcd_xr.tiling.region import Region
from sarcd_xr.tiling.sources import Array

Images = xr.Dataset | xr.DataArray
#: The dates and, by variable, one pixel's values and its fitted levels in dB.
Steps = tuple[np.ndarray, dict[str, np.ndarray], dict[str, np.ndarray]]


def clean_stack(
    obj: Images, var: str | None, unit: str | None, orbit: Any, earlier: Fit | None = None
) -> xr.Dataset:
    """The input as (time, y, x) intensity or complex values, with NaN for no data.

    If nothing tells the unit, it is that of ``like=``, or of an ``earlier`` fit.
    """
    fitting = Fitting.current()
    assumed = earlier.unit if earlier else fitting.assumed("unit")
    stack = select_orbit(normalize(obj, unit=unit, assumed_unit=assumed, var=var), orbit, False)
    fitting.stack = stack
    fitting.sees(main_first(stack), labels_of(stack["time"].values))
    return stack


def one_series(
    obj: Images, var: str | None, unit: str | None, orbit: Any, earlier: Fit | None = None
) -> xr.DataArray:
    """Of `clean_stack`, the only variable or else the co-polarised one."""
    stack = clean_stack(obj, var, unit, orbit, earlier)
    Fitting.current().sees([pick_variable(stack)])
    return stack[pick_variable(stack)]


def main_first(stack: xr.Dataset) -> list[str]:
    """The names of all variables, from the co-polarised one on."""
    return sorted(map(str, stack.data_vars), key=lambda name: name not in ("vv", "hh"))


def polarisations(stack: xr.Dataset) -> list[str]:
    """The only or the co-polarised variable, then the other polarisations."""
    main = str(pick_variable(stack))
    names = [main, *(str(name) for name in stack if name != main and name in POLARISATIONS)]
    Fitting.current().sees(names)
    return names


def mapped(
    task: TileFunction,
    inputs: Sequence[Array],
    variables: Mapping[str, Variable],
    images: Images,
    grid: Grid,
    fit: Fit,
    axes: Mapping[str, int] | None = None,
    region: Region | None = None,
    pictures: int | None = None,
) -> xr.Dataset:
    """The result of ``task(tile, *windows)`` on every tile, placed like ``images``.

    The task gets each input cut to the tile and its halo, and returns ``variables`` over that.
    ``axes`` gives the sizes of those of their axes that the images lack. Outside the call's
    ``mask=``, or a ``region`` that stands in for it, every variable has no data. What the screening
    found is mended in all inputs, or in the first so many ``pictures``.
    """
    sizes = {str(dim): size for dim, size in images.sizes.items()} | dict(axes or {})
    outputs = {
        name: Output(
            time_lookup(images).dtype if variable.dtype == "time" else np.dtype(variable.dtype),
            (sizes[variable.axis],) if variable.axis else (),
        )
        for name, variable in variables.items()
    }
    if repairs := Fitting.current().mended("repairs"):
        is_radar = [kind == "sar" for kind in (*fit.sensors, *fit.sensors[-1:] * len(inputs))]
        task = partial(_mended, task, repairs, is_radar[:pictures])
    arrays = map_tiles(task, inputs, outputs, grid, region or region_of(images, inputs))
    result = labelled(arrays, variables, images)
    record_fit(result, fit, images, grid)
    return result


def _mended(task: Any, repairs: Any, is_radar: list[bool], tile: Tile, *windows: Any) -> Any:
    """The task, on its radar images without their fill values and floors."""
    own = list(windows)
    for n in compress(range(len(own)), is_radar):
        own[n] = repaired(repairs, own[n]) if own[n].dtype == np.float32 else own[n]
    return task(tile, *own)


def record_fit(result: Images, fit: Fit, images: Images, grid: Grid) -> None:
    unit = images.attrs.get("source_unit", fit.unit)
    fit = Fitting.current().completed(fit)
    entries = replace(fit, unit=unit, tile=grid.tile, halo=grid.halo).entries()
    tell_fit(entries["fitted"], images, math.prod(map(len, grid.chunks)))
    write_record(result, **entries)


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
    return cast(np.ndarray, np.maximum(values.real**2 + values.imag**2, np.finfo(np.float32).tiny))


def dated(times: np.ndarray, index: np.ndarray, *stacks: np.ndarray) -> dict[str, np.ndarray]:
    """``change_time`` and ``last_unchanged``, from the index of each pixel's change or -1.

    ``times`` is a `time_lookup`, and a date counts if one of the stacks (time, y, x) has data.
    """
    changed, previous = index >= 0, np.full(index.shape, -1)
    seen = np.logical_or.reduce([~np.isnan(stack[:, changed]) for stack in stacks])
    dates = np.arange(len(seen))[:, None]
    previous[changed] = np.where(seen & (dates < index[changed]), dates, -1).max(axis=0)
    return {"change_time": times[index], "last_unchanged": times[previous]}


def time_lookup(series: Images) -> np.ndarray:
    """The time labels followed by a missing one, so that index -1 means "no change"."""
    return with_missing(series["time"].values)
