"""Tables: series that have no y and x, such as the means of parcels.

Their rows are stored as an image, so that they are cleaned and tiled as one. But a row has no
neighbours, and the fit sees only the set of rows, in an order that their values decide.
"""

import math
from collections.abc import Hashable
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sarcd_xr.algorithms.series import autocorrelation
from sarcd_xr.algorithms.series import gain as estimate
from sarcd_xr.algorithms.series.robust import Autocorrelation
from sarcd_xr.detectors.common.base import Images, intensity
from sarcd_xr.detectors.common.fits import GainFit
from sarcd_xr.detectors.common.gain import uniform_fit, warn_of_a_step
from sarcd_xr.detectors.common.orbits import orbit_groups, orbit_numbers
from sarcd_xr.detectors.common.sample import Gains, Sample
from sarcd_xr.errors import InputError, warn
from sarcd_xr.io.clean.layout import find_layers
from sarcd_xr.results.conventions import conventional
from sarcd_xr.results.record import read_record, write_record
from sarcd_xr.stats.boxes import known_mean
from sarcd_xr.stats.level import FEWEST

_SAMPLED_VALUES = 2**20
#: The natural log of a step (2 dB) that is worth a warning if most rows make it.
_SHARED_STEP = 0.46


class Table(NamedTuple):
    #: The series side by side, in a square that is filled up with no data.
    images: Images
    #: The dimensions that count the series, and the coordinates along them.
    sizes: dict[Hashable, int]
    coords: xr.Coordinates

    def restored(self, result: xr.Dataset) -> xr.Dataset:
        """A result of `images` on the series' own dimensions."""
        shape = tuple(self.sizes.values())
        layers = {
            name: (tuple(self.sizes), a.data.ravel()[: math.prod(shape)].reshape(shape), a.attrs)
            for name, a in result.items()
        }
        restored = conventional(xr.Dataset(layers, self.coords, result.attrs))
        extent = read_record(result)["extent"]
        write_record(restored, extent={"time": extent["time"]})
        return restored


class RowSample(Sample):
    """Rows of a table, as one window that is one pixel high."""

    boxes = [(slice(0, 1), slice(0, 1))]  # noqa: RUF012

    @cached_property
    def _chosen(self) -> np.ndarray:
        """The rows with the smallest checksums, which is a fair draw in any order of the table."""
        sums = sum(_checksums(self._rows(name)) for name in self.names)
        if not (rows := np.flatnonzero(sums := np.asarray(sums))).size:
            raise InputError("No series has any data. Check the no-data value and unit=.")
        most = max(_SAMPLED_VALUES // self.stack.sizes["time"], 2000)
        return np.asarray(rows[np.argsort(sums[rows], kind="stable")[:most]])

    def _rows(self, name: str) -> Any:
        data = self.stack[name].data
        return intensity(data).astype(np.float32).reshape(len(data), -1)

    def _windows(self, name: str) -> list[np.ndarray]:
        if name not in self._read:
            self._read[name] = [np.asarray(self._rows(name)[:, self._chosen])[:, None]]
        return self._read[name]

    def gain(self, name: str) -> GainFit:
        """What most rows did on each date."""
        logs, groups = np.log(self.pixels(name)), orbit_groups(self.stack)
        for dates in groups:
            logs[dates] -= known_mean(logs[dates, None])[0]
        if logs.shape[1] >= FEWEST:
            gain = estimate.uniform_gain(estimate.steady_blocks(logs), groups)
            warn_of_a_step(self.stack[name], gain)
            return uniform_fit(self.stack[name], gain)
        if logs.shape[1] > 1 and _share_a_step(logs):
            warn(
                f"Most of the {logs.shape[1]} series shift together in {name}, and under "
                f"{FEWEST} cannot tell weather from change, so that may be "
                "flagged. Add series of unchanged ground, or pass normalize=False to accept it."
            )
        return uniform_fit(self.stack[name], np.zeros(len(logs)))

    def logs(self, gains: Gains) -> list[np.ndarray]:
        return [np.log([self.windows(name, gain)[0] for name, gain in gains.items()])]

    def autocorrelation(
        self, logs: list[np.ndarray], size: int, shortest: int, dip: int = 0
    ) -> Autocorrelation:
        return autocorrelation.fit_rows(logs[0][:, :, 0], orbit_numbers(self.stack), shortest)


def _checksums(rows: Any) -> Any:
    """Of each column of (time, row), well mixed, and 0 if it has no data."""
    bits = np.where(np.isnan(rows), np.float32(0), rows).view(np.uint32).astype(np.uint64)
    mixed = bits * np.uint64(0x9E3779B97F4A7C15)
    return (mixed ^ (mixed >> np.uint64(29))).sum(axis=0)


def _share_a_step(logs: np.ndarray) -> bool:
    """Whether most rows (time, row) step the same way between some earlier and the later dates."""
    for date in range(1, len(logs)):
        early, late = (known_mean(part[:, None])[0] for part in np.split(logs, [date]))
        contrast = (late - early) * min(date, len(logs) - date, 3) ** 0.5 / 3**0.5
        if max(np.mean(contrast > _SHARED_STEP), np.mean(contrast < -_SHARED_STEP)) > 0.5:
            return True
    return False


def table_of(obj: Images) -> Table | None:
    """The series of an object that holds no image. None if it holds one, or no series either."""
    if not isinstance(obj, Images):
        return None
    with suppress(InputError):
        if find_layers(obj):
            return None
    if {"y", "x"} <= set(obj.dims):
        return None
    # With a y and an x, the usual rules tell which dimensions count dates and polarisations.
    own = {name: f"sarcd_{name}" for name in ("y", "x") if name in {*obj.dims, *obj.coords}}
    free = obj.rename(own)
    try:
        layers = find_layers(free.expand_dims(("y", "x"))).values()
    except InputError:
        return None
    series = [layer for layer in layers if "time" in layer.dims]
    if not series:
        return None
    widest = max(series, key=lambda layer: layer.ndim)
    dims = [dim for dim in widest.dims if dim in free.dims and dim != "time"]
    if not widest.size:
        raise InputError(f"The series are empty: {dict(obj.sizes)}. Check your selection.")
    along = [name for name, coord in free.coords.items() if set(coord.dims) & set(dims)]
    bare = free.drop_vars(along)
    if isinstance(bare, xr.DataArray):
        images: Images = _squared(bare, dims)
    else:
        kept = {n: _squared(a, dims) for n, a in bare.items() if set(dims) < set(a.dims)}
        images = xr.Dataset(kept, attrs=bare.attrs)
    back = {new: old for old, new in own.items()}
    sizes = {back.get(str(dim), dim): free.sizes[dim] for dim in dims}
    others = [name for name, coord in obj.coords.items() if not set(coord.dims) <= set(sizes)]
    return Table(images, sizes, obj.drop_vars(others).coords)


def _squared(array: xr.DataArray, dims: list[Hashable]) -> xr.DataArray:
    array = array.transpose(..., *dims)
    outer = array.ndim - len(dims)
    count = math.prod(array.shape[outer:])
    side = math.isqrt(count - 1) + 1
    values = array.data.reshape(*array.shape[:outer], count)
    values = values if values.dtype.kind in "fcb" else values.astype(float)
    padding = [(0, 0)] * outer + [(0, -count % side)]
    values = np.pad(values, padding, constant_values=False if values.dtype == bool else np.nan)
    # A grid mapping would place the square on a map.
    coords = {name: c for name, c in array.coords.items() if c.dims or not c.attrs}
    attrs = {key: value for key, value in array.attrs.items() if key not in ("crs", "transform")}
    values = values.reshape(*array.shape[:outer], -1, side)
    return xr.DataArray(values, coords, (*array.dims[:outer], "y", "x"), array.name, attrs)
