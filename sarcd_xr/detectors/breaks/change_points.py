"""How ``breaks`` works on a tile."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.algorithms.series import Settings, pixel_levels, regions
from sarcd_xr.algorithms.series.known_date import Spread
from sarcd_xr.algorithms.series.robust import Autocorrelation
from sarcd_xr.detectors.breaks import BreaksFit
from sarcd_xr.detectors.breaks.fitting import share_of
from sarcd_xr.detectors.common import base
from sarcd_xr.detectors.common.gain import Gain
from sarcd_xr.detectors.common.orbits import labels_of, orbit_numbers, same_passes
from sarcd_xr.detectors.common.periods import first_from
from sarcd_xr.errors import InputError
from sarcd_xr.results.record import read_record
from sarcd_xr.stats import DB_PER_LOG
from sarcd_xr.tiling.grid import Box, Tile

_SIGNS = {"both": 0, "increase": 1, "decrease": -1}


@dataclass(frozen=True)
class Job:
    """The work on one tile."""

    tests: dict[int, Settings]
    pfa: float
    sign: int
    max_changes: int | None
    gains: Sequence[Gain]
    orbit: np.ndarray
    times: np.ndarray

    @property
    def halo(self) -> int:
        return regions.reach(max(self.tests))

    def logs(self, windows: Sequence[np.ndarray], box: Box) -> np.ndarray:
        """The logs (polarisation, time, y, x) of the windows at ``box``, without their gain."""
        out = np.empty((len(windows), *windows[0].shape), np.float32)
        for n, window in enumerate(windows):
            np.log(base.intensity(window), out=out[n])
            if self.gains and not self.gains[n].is_unity:
                out[n] -= self.gains[n].log(box)
        return out

    def search(self, box: Box, windows: Sequence[np.ndarray]) -> tuple[dict[str, Any], np.ndarray]:
        def rows(top: int, bottom: int) -> np.ndarray:
            part = slice(box[0].start + top, box[0].start + bottom), box[1]
            return self.logs([window[:, top:bottom] for window in windows], part)

        def pixels(flat: np.ndarray) -> np.ndarray:
            i, j = np.divmod(flat, shape[3])
            out = np.empty((*shape[:2], flat.size), np.float32)
            for n, window in enumerate(windows):
                np.log(base.intensity(window[:, i, j]), out=out[n])
                out[n] -= (
                    self.gains[n].log_at(i + box[0].start, j + box[1].start) if self.gains else 0
                )
            return out

        shape = (len(windows), *windows[0].shape)
        return regions.find_breaks(
            rows,
            pixels,
            shape,
            self.orbit,
            self.tests,
            self.pfa,
            self.sign,
            self.max_changes,
        )

    def __call__(self, tile: Tile, *windows: np.ndarray) -> dict[str, np.ndarray]:
        out, times = self.search(tile.window, windows)[0], self.times
        dated = base.dated(times, out["first"], *windows)
        return out | dated | {"last_change_time": times[out["last"]]}


def job_of(stack: xr.Dataset, fit: BreaksFit, given: Mapping[str, Any]) -> Job:
    """``given`` holds the resolved options."""
    pfa, most = float(given["pfa"]), given["max_changes"] and int(given["max_changes"])
    at = None if given["at"] is None else first_from(stack, "at", given["at"])
    tests, known = {}, list(fit.patchiness)
    dates = same_passes(labels_of(stack["time"].values), known) if known else []
    for key, least in fit.min_db.items():
        tests[int(key)] = Settings(
            method=given["method"],
            pfa=share_of(pfa, int(key), len(fit.min_db)),
            looks=fit.looks,
            min_db=least,
            min_duration=fit.min_duration,
            max_changes=most if given["direction"] == "both" else None,
            serial=Autocorrelation(*fit.memory.get(key, ())),
            at=at,
            spread=Spread(*fit.spread[key]) if key in fit.spread else None,
            passing_db=fit.passing_db,
            shortest_dip=0 if key == "1" or not known else fit.shortest_dip,
            patchiness=tuple(fit.patchiness[known[n]] for n in dates),
        )
    return Job(
        tests=tests,
        pfa=pfa,
        sign=_SIGNS[given["direction"]],
        max_changes=most,
        gains=[Gain(fit.gain[name]) for name in fit.var] if fit.gain else [],
        orbit=orbit_numbers(stack),
        times=base.time_lookup(stack),
    )


def pixel_steps(result: xr.Dataset, images: xr.Dataset, row: int, col: int) -> base.Steps:
    fit, given = BreaksFit.of(result), read_record(result)["given"]
    names, times = list(fit.var), images["time"].values
    dates = len(fit.gain[names[0]].time) if fit.gain else len(times)
    if not set(names) <= set(images) or dates != len(times):
        raise InputError(
            f"The result came from {dates} dates of {names}, and this stack has "
            f"{len(times)} of {list(images)}. Give the stack whole, as it was."
        )
    job = job_of(images, fit, given)
    reach = job.halo
    rows, columns = (
        slice(max(n - reach, 0), min(n + reach + 1, images.sizes[dim]))
        for n, dim in ((row, "y"), (col, "x"))
    )
    windows, inner = (
        [images[name][:, rows, columns].values for name in names],
        (row - rows.start, col - columns.start),
    )
    found = np.flatnonzero(job.search((rows, columns), windows)[1][inner])
    logs = job.logs(windows, (rows, columns))[..., *inner]
    levels = pixel_levels(logs, job.orbit, found)
    series, steps = (dict(zip(names, DB_PER_LOG * v, strict=True)) for v in (logs, levels))
    return times, series, steps
