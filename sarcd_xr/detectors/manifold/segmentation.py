"""How ``manifold`` gathers its images and works on a tile."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sarcd_xr.algorithms.mixtures import objects
from sarcd_xr.algorithms.mixtures.gibbs import Chain
from sarcd_xr.algorithms.mixtures.manifold import Learnt, from_lists
from sarcd_xr.algorithms.mixtures.priors import Prior
from sarcd_xr.detectors.common import base
from sarcd_xr.detectors.common.fitting import Fitting
from sarcd_xr.detectors.common.orbits import one_orbit_of_raw
from sarcd_xr.detectors.common.periods import dates_of, period_dates, period_means
from sarcd_xr.detectors.manifold import ManifoldFit
from sarcd_xr.errors import InputError
from sarcd_xr.io.clean.normalize import main_variable
from sarcd_xr.io.read import sensors as sensor_io
from sarcd_xr.tiling.engine import TileFunction
from sarcd_xr.tiling.grid import Grid, Tile

TILE, HALO = 192, 24


class Search(NamedTuple):
    """The options of the search for objects."""

    window: int
    seed: int
    chain: Chain


@dataclass(frozen=True)
class Estimator:
    """Finds the objects of a window: by the sampler if it has a prior, else by EM."""

    is_gamma: np.ndarray
    search: Search
    prior: Prior | None = None
    limits: Any = None
    axes: Any = None

    def bands(self, images: Sequence[np.ndarray]) -> np.ndarray:
        """All bands, within their limits."""
        data = np.concatenate(images)
        if self.limits is None:
            return data
        low, high = np.asarray(self.limits, data.dtype).T[..., None, None]
        return np.where(np.isfinite(data), np.clip(data, low, high), np.nan)

    def __call__(self, data: np.ndarray, origin: tuple[int, ...]) -> objects.Objects:
        window, seed, chain = self.search
        if self.prior is not None:
            return objects.sampled_objects(data, self.is_gamma, self.prior, (seed, *origin), chain)
        if self.axes is None:
            return objects.window_objects(data, self.is_gamma, window, origin)
        axes = np.asarray(self.axes)
        fewer = np.tensordot(axes, data, 1)
        found = objects.window_objects(fewer, np.abs(axes) @ self.is_gamma > 0, window, origin)
        return found._replace(means=found.means @ axes)


def gathered(
    fitting: Fitting[ManifoldFit], obj: base.Images, others: tuple[Any, ...]
) -> tuple[sensor_io.ImageSet, dict[str, Any]]:
    """The images on one grid, and their dates if they are the ends of a series."""
    given = fitting.given
    before, after, orbit = given["before"], given["after"], given["orbit"]
    if others and orbit is not None:
        raise InputError("orbit= picks the dates of a series. With separate images, leave it out.")
    dates: dict[str, Any] = {"before": (), "after": ()}

    def two_dates(stack: xr.Dataset) -> xr.Dataset:
        periods = period_dates(stack[main_variable(stack)], before, after)
        dates.update(dates_of(stack, periods))
        return period_means(stack, periods)

    if not others:
        obj = one_orbit_of_raw(obj, orbit, required=before is None or after is None)
    images = sensor_io.gather(
        obj, others, sensors=given["sensors"], var=given["var"], unit=given["unit"],
        two_dates=two_dates, assumed_units=fitting.assumed("units"),
        assumed_bands=fitting.assumed("stored_bands"),
    )  # fmt: skip
    if not len(dates["after"]) and (before is not None or after is not None):
        raise InputError(
            "before= and after= pick the dates of a radar series. Select those of other images "
            "with .sel(time=...), and pass them as two images."
        )
    return images, dates


def speckled(images: sensor_io.ImageSet) -> np.ndarray:
    """For each band, whether it is radar."""
    return np.repeat([sensor == "sar" for sensor in images.sensors], list(map(len, images.arrays)))


def tile_task(
    images: sensor_io.ImageSet, fit: ManifoldFit, search: Search, grid: Grid
) -> TileFunction:
    prior = Prior(**fit.prior) if fit.prior else None
    estimator = Estimator(speckled(images), search, prior, fit.limits, fit.axes)
    return partial(_manifold_tile, estimator, from_lists(fit.manifold), grid)


def _manifold_tile(
    estimator: Estimator, learnt: Learnt, grid: Grid, tile: Tile, *images: np.ndarray
) -> dict[str, np.ndarray]:
    data = estimator.bands(images)
    found = estimator(data, tuple(span.start for span in tile.window))
    score = learnt.scores(objects.as_points(found, data, learnt.features))
    valid = found.labels >= 0
    number = np.ravel_multi_index(tile.position, [len(sizes) for sizes in grid.chunks])
    first = number * (min(grid.tile, max(grid.shape)) + 2 * min(grid.halo, max(grid.shape))) ** 2
    segment = np.where(valid, first + found.labels + 1, 0)
    shown = {"before": images[0].mean(axis=0), "after": images[-1].mean(axis=0)}
    return {"change": score > 0, "score": score, "valid": valid, "segment": segment, **shown}
