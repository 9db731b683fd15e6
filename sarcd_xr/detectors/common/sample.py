"""The one sample of a series, on which a call checks the registration and fits the scene."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.algorithms.series import autocorrelation
from sarcd_xr.algorithms.series.robust import Autocorrelation
from sarcd_xr.detectors.common import base
from sarcd_xr.detectors.common.fits import GainFit
from sarcd_xr.detectors.common.fitting import Fitting
from sarcd_xr.detectors.common.gain import Gain, fit_gain, is_uniform
from sarcd_xr.detectors.common.orbits import orbit_groups, orbit_numbers
from sarcd_xr.detectors.common.registration import check_series
from sarcd_xr.detectors.common.screening import screened
from sarcd_xr.errors import InputError, warn
from sarcd_xr.tiling.grid import Box
from sarcd_xr.tiling.sample import read_boxes, sample_boxes

_WINDOW = 64
#: So many pixels tell how unchanged ground varies.
_NULL_PIXELS = 16_000

Gains = Mapping[str, GainFit | None]


class Sample:
    """The same windows of some variables of a clean stack. They are read on first use."""

    def __init__(self, stack: xr.Dataset, names: Sequence[str]) -> None:
        self.stack, self.names = stack, list(names)
        self._read: dict[str, list[np.ndarray]] = {}

    @cached_property
    def boxes(self) -> list[Box]:
        """Where the first variable that has data has some."""
        series, dates = self.stack[self.names[0]], self.stack.sizes["time"]
        # Each window costs a whole chunk of every date, so they are as few as will do.
        if is_uniform(series):
            size, count = _WINDOW, int(np.clip(512 // dates, 12, 32))
        else:
            size, count = _WINDOW // 2, 256 if series.size <= 2**29 and dates <= 256 else 64
        for name in self.names:
            try:
                found = sample_boxes([self.stack[name].data], size=size, count=count)
                break
            except InputError:
                if name == self.names[-1]:
                    raise
        boxes, images = [box for box, _ in found], {}
        for other in self.names:
            own = [w for _, w in found] if other == name else self._at(other, boxes)
            images[other] = [base.intensity(windows[0]) for windows in own if windows]
        times, orbits = self.stack["time"].values, orbit_numbers(self.stack)
        self._read = screened(images, times, orbits)
        check_series(self._read[name], times, orbits)
        return boxes

    def _at(self, name: str, boxes: list[Box]) -> list[Any]:
        return read_boxes([self.stack[name].data], boxes, keep_empty=True)

    def _windows(self, name: str) -> list[np.ndarray]:
        return self._read[name] if self.boxes else []

    def windows(self, name: str, gain: GainFit | None = None) -> list[np.ndarray]:
        """Intensities (time, y, x), less the gain."""
        if gain is None:
            return self._windows(name)
        return list(map(Gain(gain).remove, self._windows(name), self.boxes))

    def pixels(self, name: str, gain: GainFit | None = None) -> np.ndarray:
        """The same as (time, n), of the pixels that have any data."""
        pixels = np.hstack([part.reshape(len(part), -1) for part in self.windows(name, gain)])
        known = np.isfinite(pixels).any(axis=0)
        return pixels if known.all() else pixels.compress(known, axis=1)

    def with_data(self) -> list[str]:
        """The variables, less those that hold no data. This is the fit's field ``empty``."""
        empty = Fitting.current().value("empty", self._empty) if self.names[1:] else ()
        return [name for name in self.names if name not in empty]

    def _empty(self) -> tuple[str, ...]:
        empty = [n for n in self.names if not any(np.isfinite(w).any() for w in self._windows(n))]
        if empty:
            warn(f"No data was found in {' or '.join(empty)}, which is left out.")
        return tuple(empty)

    def gain(self, name: str) -> GainFit:
        series, windows = self.stack[name], list(zip(self.boxes, self._windows(name), strict=True))
        if len(windows) == 1 and not is_uniform(series):
            windows = _cut(windows[0][1], [max(16, size // 16) for size in series.shape[1:]])
        return fit_gain(series, windows, orbit_groups(self.stack))

    def logs(self, gains: Gains) -> list[np.ndarray]:
        """A few windows (variable, time, y, x) of the logs of these variables, less their gains."""
        windows = list(
            zip(*(self.windows(name, gain) for name, gain in gains.items()), strict=True)
        )
        if len(windows) == 1:
            parts = [[part for _, part in _cut(w, [_WINDOW] * 2)] for w in windows[0]]
            order = np.random.default_rng(0).permutation(len(parts[0]))
            windows = [tuple(own[n] for own in parts) for n in order]
        known = np.cumsum([np.isfinite(window[0]).any(axis=0).sum() for window in windows])
        return [np.log(window) for window in windows[: 1 + np.searchsorted(known, _NULL_PIXELS)]]

    def autocorrelation(
        self, logs: list[np.ndarray], size: int, shortest: int, dip: int = 0
    ) -> Autocorrelation:
        """What the likeness of successive dates does to a test of unchanged ground."""
        return autocorrelation.fit_image(logs, orbit_numbers(self.stack), size, shortest, dip)

    def excess(self, logs: list[np.ndarray], looks: float) -> float:
        """How many times more than speckle the ground varies, slowly or in its restless pixels."""
        restless = autocorrelation.excess_over_speckle(logs, orbit_numbers(self.stack), looks)
        return max(restless, self.autocorrelation(logs, 1, 3).inflation)


def _cut(image: np.ndarray, sides: Sequence[int]) -> list[tuple[Box, np.ndarray]]:
    """A small image, which was read whole, as windows."""
    rows, columns = (
        [slice(start, min(start + side, size)) for start in range(0, size, side)]
        for size, side in zip(image.shape[1:], sides, strict=True)
    )
    return [(box, image[:, *box]) for box in product(rows, columns)]
