"""How ``manifold`` fits a scene and works on a tile."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import numpy as np
import xarray as xr

from sarcd_xr.algorithms.mixtures import objects
from sarcd_xr.algorithms.mixtures.manifold import Manifold, learn
from sarcd_xr.algorithms.mixtures.priors import Prior, fit_prior
from sarcd_xr.detectors.common import base
from sarcd_xr.detectors.common.orbits import one_orbit_of_raw
from sarcd_xr.detectors.common.periods import dates_of, period_dates, period_means
from sarcd_xr.detectors.manifold import ManifoldFit
from sarcd_xr.detectors.manifold.training import training_mask
from sarcd_xr.errors import InputError
from sarcd_xr.io.clean.normalize import main_variable
from sarcd_xr.io.read import sensors as sensor_io
from sarcd_xr.tiling.engine import TileFunction, local_scheduler
from sarcd_xr.tiling.grid import Grid, Tile
from sarcd_xr.tiling.sample import Windows, sample_windows
from sarcd_xr.tiling.sources import Array

_SAMPLE = {"size": 96, "count": 64}
TILE, HALO = 192, 24
_PLOTTED_OBJECTS = 400


@dataclass(frozen=True)
class _Estimator:
    """Finds the objects of a window: by the sampler if it has a prior, else by EM."""

    is_gamma: tuple[bool, ...]
    prior: Prior | None
    window: int
    seed: int

    def __call__(self, images: Sequence[np.ndarray], origin: tuple[int, ...]) -> objects.Objects:
        data, is_gamma = np.concatenate(images), np.array(self.is_gamma)
        if self.prior is None:
            return objects.window_objects(data, is_gamma, self.window, origin)
        return objects.sampled_objects(data, is_gamma, self.prior, (self.seed, *origin))


def gathered(
    obj: base.Images,
    others: tuple[Any, ...],
    sensors: Any,
    before: Any,
    after: Any,
    orbit: Any,
    var: str | None,
    unit: str | None,
    earlier: ManifoldFit | None,
) -> tuple[sensor_io.ImageSet, dict[str, Any]]:
    """The images on one grid, and their dates if they are the ends of a series."""
    if others and orbit is not None:
        raise InputError("orbit= picks the dates of a series. With separate images, leave it out.")
    dates: dict[str, Any] = {"before": (), "after": ()}

    def two_dates(stack: xr.Dataset) -> xr.Dataset:
        periods = period_dates(stack[main_variable(stack)], before, after, search=not earlier)
        dates.update(dates_of(stack, periods))
        return period_means(stack, periods)

    images = sensor_io.gather(
        obj if others else one_orbit_of_raw(obj, orbit), others, sensors=sensors, var=var,
        unit=unit, two_dates=two_dates, assumed_units=earlier.units if earlier else None,
        assumed_bands=earlier.stored_bands if earlier else None,
    )  # fmt: skip
    if not len(dates["after"]) and (before is not None or after is not None):
        raise InputError(
            "before= and after= pick the dates of a radar series. Select those of other images "
            "with .sel(time=...), and pass them as two images."
        )
    layout = (tuple(images.sensors), tuple(map(len, images.arrays)))
    if earlier and (earlier.sensors, earlier.bands) != layout:
        raise InputError(
            f"like= was learnt on sensors {earlier.sensors} with {earlier.bands} bands, but these "
            f"images are {layout[0]} with {layout[1]}."
        )
    return images, dates


def _is_gamma(images: sensor_io.ImageSet) -> tuple[bool, ...]:
    pairs = zip(images.sensors, images.arrays, strict=True)
    return tuple(sensor == "sar" for sensor, array in pairs for _ in range(len(array)))


def tile_task(
    images: sensor_io.ImageSet, fit: ManifoldFit, window: int, seed: int, grid: Grid
) -> TileFunction:
    estimator = _Estimator(
        _is_gamma(images), Prior(**fit.prior) if fit.prior else None, window, seed
    )
    return partial(_manifold_tile, estimator, Manifold.from_lists(fit.manifold), grid)


def _with_training(windows: list[Windows], arrays: Sequence[Array], mask: Any) -> list[Windows]:
    """The sample, each window followed by its training mask, and windows on the training area."""
    blank = [[*window, np.zeros(window[0].shape[1:], bool)] for window in windows]
    if mask is None:
        return blank
    try:
        trained = sample_windows([*arrays, mask], **_SAMPLE)
    except InputError:
        raise InputError(
            "unchanged= marks no pixel with data. Mark some, or leave it out."
        ) from None
    is_whole = windows[0][0].shape[1:] == mask.shape
    return trained if is_whole else blank + trained


def fit_scene(
    images: sensor_io.ImageSet, method: str, unchanged: Any, window: int, seed: int
) -> ManifoldFit:
    trained, is_gamma, prior = unchanged is not None, _is_gamma(images), None
    mask = training_mask(unchanged, images.template) if trained else None
    windows = sample_windows(images.arrays, **_SAMPLE, seed=seed)
    if method == "dpm-mrf":
        prior = fit_prior([np.concatenate(window) for window in windows], is_gamma)
    estimator, bands = _Estimator(is_gamma, prior, window, seed), tuple(map(len, images.arrays))
    windows = _with_training(windows, images.arrays, mask)
    pieces = [
        [array[(..., *tile.core)] for array in window]
        for window in windows
        for tile in Grid(window[-1].shape, TILE)
    ]
    find = dask.delayed(estimator, traverse=False)
    tasks = [find(piece[:-1], (n * objects.STRIDE, 0)) for n, piece in enumerate(pieces)]
    rng = np.random.default_rng(estimator.seed)
    sample = objects.Sample(
        dask.compute(*tasks, scheduler=local_scheduler()), [p[-1] for p in pieces], rng
    )
    if not len(sample.means) or (trained and not sample.marked.any()):
        raise InputError("No pixel to learn from has data in every band of every image.")
    known = sample.marked if trained else None
    learnt = learn(sample.means, np.array(estimator.is_gamma), bands, sample.context, known, rng)
    shown = sample.means[rng.permutation(len(sample.means))[:_PLOTTED_OBJECTS]]
    plotted: dict[str, Any] = {
        "points": learnt.features(shown).round(2),
        "scores": learnt.log_odds(shown).round(2),
    }
    return ManifoldFit(
        sensors=tuple(images.sensors), bands=bands, unit=images.units[0], units=tuple(images.units),
        stored_bands=tuple(images.bands), prior=prior._asdict() if prior else None,
        manifold=learnt.as_lists(), objects=plotted,
    )  # fmt: skip


def _manifold_tile(
    estimator: _Estimator, learnt: Manifold, grid: Grid, tile: Tile, *images: np.ndarray
) -> dict[str, np.ndarray]:
    found = estimator(images, tuple(span.start for span in tile.window))
    score, valid = objects.scores(found, learnt.log_odds), found.labels >= 0
    number = np.ravel_multi_index(tile.position, [len(sizes) for sizes in grid.chunks])
    segment = np.where(valid, number * (grid.tile + 2 * grid.halo) ** 2 + found.labels + 1, 0)
    shown = {"before": images[0].mean(axis=0), "after": images[-1].mean(axis=0)}
    return {"change": score > 0, "score": score, "valid": valid, "segment": segment, **shown}
