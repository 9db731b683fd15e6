"""``manifold``: change between images of different sensors."""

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
from sarcd_xr.detectors.common import base, options
from sarcd_xr.detectors.common.orbits import one_orbit_of_raw
from sarcd_xr.detectors.common.periods import period_means
from sarcd_xr.errors import InputError
from sarcd_xr.io.read import sensors as sensor_io
from sarcd_xr.results.result import label_result, read_record
from sarcd_xr.tiling.engine import Output, local_scheduler, map_tiles
from sarcd_xr.tiling.grid import Grid, Tile
from sarcd_xr.tiling.sample import Windows, sample_windows
from sarcd_xr.tiling.sources import Array

_SAMPLE = {"size": 96, "count": 64}
_TILE, _HALO = 192, 24
_PLOTTED_OBJECTS = 400
_OUTPUTS = base.OUTPUTS | {"segment": Output(np.int64)}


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


@base.detector("sensors", "method", "window", "seed")
def manifold(
    obj: base.Images,
    *others: Any,
    sensors: str | Sequence[str] | None = None,
    method: str = "dpm-mrf",
    unchanged: Any = None,
    seed: int = 0,
    window: int = 10,
    before: Any = None,
    after: Any = None,
    orbit: str | int | None = None,
    var: str | None = None,
    unit: str | None = None,
    like: xr.Dataset | None = None,
    tile: int | None = None,
    halo: int | None = None,
) -> xr.Dataset:
    """Map change between images of different sensors, such as optical before and radar after.

    The images are split into objects. What the sensors show of an unchanged object lies on a
    manifold, and an object off it has changed (Prendes et al.).

    Parameters
    ----------
    others
        The other images, or the names of a Dataset's variables. With none, a series' first and
        last date are compared. Georeferenced images are aligned on the first one's grid.
    sensors
        ``"optical"`` or ``"sar"`` for each image. By default ``("optical", "sar")``, or radar
        throughout for a series.
    method
        ``"dpm-mrf"`` segments the images with a Gibbs sampler. ``"em"`` fits a mixture to each
        sliding window.
    unchanged
        A mask of ground known to be unchanged, to learn the manifold from. Without it, most of the
        scene must be unchanged.
    seed
        One seed gives one result.
    window
        Side of the EM's window, in pixels.
    before, after
        For a radar series: a date, or a slice whose dates are averaged.
    orbit, var, unit, like, tile, halo
        As for `decompose`. ``unit`` is that of the radar images.

    Returns
    -------
    xarray.Dataset
        ``change``, ``valid``, ``score`` (positive where change is the likelier), ``segment``, and
        the mean bands ``before`` and ``after``. Lazy if an input is.

    Examples
    --------
    >>> import sarcd_xr
    >>> pair, truth = sarcd_xr.simulate.optical_sar_pair()
    >>> result = pair.optical.sarcd.manifold(pair.sar, sensors=("optical", "sar"))
    >>> sarcd_xr.evaluate(result, truth)["auc"] > 0.9
    True
    """
    options.check_choice("method", method, ("dpm-mrf", "em"))
    options.check_count("seed", seed, 0, required=True)
    options.check_count("window", window, objects.STRIDE, 64, required=True)
    fitted = base.earlier_fit(like)
    if others and orbit is not None:
        raise InputError("orbit= picks the dates of a series. With separate images, leave it out.")
    obj = obj if others else one_orbit_of_raw(obj, orbit)
    assumed = {"assumed_units": fitted.get("units"), "assumed_bands": fitted.get("stored_bands")}
    # The earlier dates are not this series', but they say that no pixel may be read.
    dates: dict[str, Any] = {} if like is None else {"before": None}
    two_dates = partial(period_means, before=before, after=after, fitted=dates)
    images = sensor_io.gather(
        obj, others, sensors=sensors, var=var, unit=unit, two_dates=two_dates, **assumed
    )
    if "after" not in dates and (before is not None or after is not None):
        raise InputError(
            "before= and after= pick the dates of a radar series. Select those of other images "
            "with .sel(time=...), and pass them as two images."
        )
    fitted = {name: value for name, value in fitted.items() if name not in ("before", "after")}
    fitted |= dates if "after" in dates else {}
    layout: dict[str, Any] = {
        "sensors": list(images.sensors),
        "bands": [len(array) for array in images.arrays],
    }
    is_gamma = np.repeat([sensor == "sar" for sensor in images.sensors], layout["bands"])
    if like is None:
        fitted |= layout | {"units": images.units, "stored_bands": images.bands}
        mask = None if unchanged is None else sensor_io.training_mask(unchanged, images.template)
        windows = sample_windows(images.arrays, **_SAMPLE, seed=seed)
        if method == "dpm-mrf":
            fitted["prior"] = fit_prior([np.concatenate(w) for w in windows], is_gamma)._asdict()
    else:
        _check_like(like, layout, method, unchanged)
    prior = Prior(**fitted["prior"]) if method == "dpm-mrf" else None
    estimator = _Estimator(tuple(is_gamma.tolist()), prior, window, seed)
    if like is None:
        _fit(estimator, _with_training(windows, images.arrays, mask), mask is not None, fitted)
    margin = _HALO if prior else _HALO + max(window // 2 - 6, 0)
    grid = base.tile_grid(
        images.template, tile, halo, layers=len(is_gamma), largest=_TILE, margin=margin
    )
    fitted |= {"tile": grid.tile, "halo": grid.halo}
    task = partial(_manifold_tile, estimator, Manifold.from_lists(fitted["manifold"]), grid)
    return label_result(map_tiles(task, images.arrays, _OUTPUTS, grid), images.template, fitted)


def _check_like(like: xr.Dataset, layout: dict[str, Any], method: str, unchanged: Any) -> None:
    record = read_record(like)
    base.require_same(record, method=method)
    if unchanged is not None:
        raise InputError(
            "like= brings a learnt manifold, and unchanged= learns one. Give only one."
        )
    if (earlier := {name: record["fitted"][name] for name in layout}) != layout:
        raise InputError(f"like= was learnt on {earlier}, but these images are {layout}.")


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


def _fit(
    estimator: _Estimator, windows: list[Windows], trained: bool, fitted: dict[str, Any]
) -> None:
    pieces = [
        [array[(..., *tile.core)] for array in window]
        for window in windows
        for tile in Grid(window[-1].shape, _TILE)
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
    learnt = learn(
        sample.means, np.array(estimator.is_gamma), fitted["bands"], sample.context, known, rng
    )
    shown = sample.means[rng.permutation(len(sample.means))[:_PLOTTED_OBJECTS]]
    plotted = {"points": learnt.features(shown).round(2), "scores": learnt.log_odds(shown).round(2)}
    fitted |= {"manifold": learnt.as_lists(), "objects": plotted}


def _manifold_tile(
    estimator: _Estimator, learnt: Manifold, grid: Grid, tile: Tile, *images: np.ndarray
) -> dict[str, np.ndarray]:
    found = estimator(images, tuple(span.start for span in tile.window))
    score, valid = objects.scores(found, learnt.log_odds), found.labels >= 0
    number = np.ravel_multi_index(tile.position, [len(sizes) for sizes in grid.chunks])
    segment = np.where(valid, number * (grid.tile + 2 * grid.halo) ** 2 + found.labels + 1, 0)
    shown = {"before": images[0].mean(axis=0), "after": images[-1].mean(axis=0)}
    return {"change": score > 0, "score": score, "valid": valid, "segment": segment, **shown}
