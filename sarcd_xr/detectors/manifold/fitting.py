"""How ``manifold`` learns a scene, and when it doubts what it has learnt."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask
import numpy as np

from sarcd_xr.algorithms.mixtures import manifold, objects, rules
from sarcd_xr.algorithms.mixtures.bands import leading_axes, limits_of
from sarcd_xr.algorithms.mixtures.outliers import Guess, doubt_of, stands_apart
from sarcd_xr.algorithms.mixtures.priors import fit_prior
from sarcd_xr.detectors.common.registration import check_images
from sarcd_xr.detectors.common.screening import screened_images
from sarcd_xr.detectors.manifold.segmentation import TILE, Estimator, Search, speckled
from sarcd_xr.errors import InputError, warn
from sarcd_xr.io.read.sensors import ImageSet
from sarcd_xr.io.read.training import training_mask, training_windows
from sarcd_xr.tiling.engine import local_scheduler
from sarcd_xr.tiling.grid import Grid
from sarcd_xr.tiling.sample import Windows, sample_windows
from sarcd_xr.tiling.sources import Array

MEASURED = ("manifold", "objects", "prior", "limits", "axes")
_SAMPLE = {"size": 96, "count": 128}
_PLOTTED_OBJECTS = 400
_WEAK = "manifold's evidence is weak, and the map may be wrong"
_AREA = "unchanged=, a mask or polygons of ground that you know did not change"


def _with_training(windows: list[Windows], arrays: Sequence[Array], mask: Any) -> list[Windows]:
    """The sample, each window followed by its training mask, and windows on the training area."""
    blank = [[*window, np.zeros(window[0].shape[1:], bool)] for window in windows]
    if mask is None:
        return blank
    trained = training_windows(arrays, mask, **_SAMPLE)
    is_whole = windows[0][0].shape[1:] == mask.shape
    return trained if is_whole else blank + trained


def _estimator(images: ImageSet, windows: list[Windows], method: str, search: Search) -> Estimator:
    is_gamma = speckled(images)
    values = np.hstack([np.concatenate(window).reshape(len(is_gamma), -1) for window in windows])
    values = values[:, :: 1 + values.shape[1] // 100_000]
    estimator = Estimator(is_gamma, search, limits=limits_of(values, is_gamma))
    tame = estimator.bands([values[:, None]])[:, 0]
    wild = np.isfinite(values) & (tame != values)
    if (share := wild.any(axis=0).mean()) > 0.005:
        warn(
            f"{share:.1%} of the pixels have a value far from all others, such as "
            f"{values[wild][0]:g}, and may be mapped as change. "
            "If it means no data, set it to NaN with .where()."
        )
    if method == "dpm-mrf":
        return replace(estimator, prior=fit_prior([*map(estimator.bands, windows)], is_gamma))
    axes = leading_axes(tame, list(map(len, images.arrays)), is_gamma)
    return replace(estimator, axes=axes if len(axes) < len(is_gamma) else None)


def _sampled(estimator: Estimator, windows: list[Windows], rng: Any) -> objects.Sample:
    pieces = [
        [array[(..., *tile.core)] for array in window]
        for window in windows
        for tile in Grid(window[-1].shape, TILE)
    ]
    data = [estimator.bands(piece[:-1]) for piece in pieces]
    find = dask.delayed(estimator, traverse=False)
    tasks = [find(bands, (n * objects.STRIDE, 0)) for n, bands in enumerate(data)]
    found = dask.compute(*tasks, scheduler=local_scheduler())
    return objects.Sample(found, data, [piece[-1] for piece in pieces], rng)


def _doubt(
    learnt: manifold.Manifold,
    sample: objects.Sample,
    points: np.ndarray,
    guess: Guess,
    trained: bool,
    has_optical: bool,
) -> None:
    log_odds, images = learnt.off(points), [points[:, own] for own in learnt.features.images]
    if not trained and (doubt := doubt_of(images, log_odds > 0, guess, has_optical)):
        warn(f"{_WEAK}: {doubt}. Pass {_AREA}.")
    elif trained and (share := (log_odds[sample.marked] > 0).mean()) > rules.RULES.most_flagged:
        warn(
            f"{_WEAK}: {share:.0%} of the training area is flagged. Check that unchanged= marks "
            "only ground that did not change, and open a wider scene if most of this one did."
        )
    elif (
        not stands_apart(log_odds)
        and sample.share_mapped(learnt.features, learnt.scores) > rules.RULES.few
    ):
        warn(
            f"{_WEAK}: what it flags does not stand apart from the errors of unchanged ground. "
            "Little may have changed. Check the map against the images, and use two of one "
            "sensor if you have them." + f" If much has changed, pass {_AREA}." * (not trained)
        )


def fit_scene(
    images: ImageSet, dates: dict[str, Any], method: str, score: str, unchanged: Any, search: Search
) -> dict[str, Any]:
    """The fields that are `MEASURED`."""
    if score == "density" and unchanged is None:
        raise InputError(
            "score='density' learns from a training area alone. Pass unchanged=, a mask or "
            "polygons of ground that did not change, or leave score= out."
        )
    trained, bands = unchanged is not None, tuple(map(len, images.arrays))
    mask = training_mask(unchanged, images.template) if trained else None
    windows = sample_windows(images.arrays, **_SAMPLE, seed=search.seed)
    windows = screened_images(windows, images.sensors, dates)
    check_images(windows, images.sensors, dates)
    estimator, rng = _estimator(images, windows, method, search), np.random.default_rng(search.seed)
    sample = _sampled(estimator, _with_training(windows, images.arrays, mask), rng)
    if not len(sample.means) or (trained and not sample.marked.any()):
        raise InputError("No pixel to learn from has data in every band of every image.")
    learnt: manifold.Learnt
    if score == "density":
        learnt = manifold.learn_density(sample, bands, rng)
        points = sample.points(learnt.features)
    else:
        known = sample.marked if trained else None
        # The cells of the EM are all small, but its components are measured over whole windows.
        small = rules.RULES.small * (method == "dpm-mrf")
        features = manifold.features_of(sample.means, estimator.is_gamma, bands)._replace(
            small=small
        )
        is_radar = [sensor == "sar" for sensor in images.sensors]
        learnt, points, guess = manifold.learn(sample, features, is_radar, known, rng)
        _doubt(learnt, sample, points, guess, trained, not estimator.is_gamma.all())
    shown = points[rng.permutation(len(points))[:_PLOTTED_OBJECTS]]
    plotted: dict[str, Any] = {"points": shown.round(2), "scores": learnt.off(shown).round(2)}
    return {
        "manifold": manifold.as_lists(learnt),
        "objects": plotted,
        "prior": estimator.prior._asdict() if estimator.prior else None,
        "limits": estimator.limits,
        "axes": estimator.axes,
    }
