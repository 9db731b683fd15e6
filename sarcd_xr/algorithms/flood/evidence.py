"""How surely a pixel was land and is water, and the map that follows. All values are in dB.

Levels count from that of the land, so that neither calibration nor incidence angle matters.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sarcd_xr.algorithms.mincut.potts import potts_cut
from sarcd_xr.stats.boxes import box_mean
from sarcd_xr.stats.robust import IQR_PER_STD, nan_quantiles

LAND, FLOODED, WATER, DRAINED = range(4)
#: Ground is surely flooded if it dropped by the first, and passed the second under the land.
SURE, DARK = 5.0, 6.0
#: The side of the square in which sure pixels vouch for others and tell the local water level.
_AROUND = 65
#: The share of sure pixels in that square at which it says nothing, and the least that it is given.
_NEUTRAL, _RAREST = 0.1, 0.003
#: Each such share of sure pixels around lets a pixel fall 1 dB short of being sure itself.
_VOUCHING = 0.003
#: Ground may have been darker by this share of the contrast, where that share around it is sure.
_AMID, _SOME = 0.7, 0.02
#: The least drop, however quiet the scene. Under it, speckle would flood dark ground.
LEAST_DROP = 1.5
#: Dark ground that drops by this much more than that is flooded, whatever the wind did.
_CALMEST = 6.0
_FEWEST_DATES = 4
#: The cut counts no more evidence than this for one pixel.
_MOST = 3.0
REACH = 4 + _AROUND // 2


class Tuning(NamedTuple):
    """``benchmarks/flood.py`` cross-validates these."""

    #: The share of the way from land to water past which ground is water.
    depth: float = 0.38
    #: By how many standard deviations of dry land it must be darker than its past predicts.
    surprise: float = 2.0
    #: The weight of the log-odds that its surroundings give.
    prior: float = 0.4
    #: The cost of a pixel's length of shore.
    potts_weight: float = 1.0
    #: The share of the way to water past which ground was water already.
    was_water: float = 0.8


class Classes(NamedTuple):
    """Dry land and flood water, as the scene shows them."""

    #: How far water lies under land.
    contrast: float
    #: Dry land after the event is ``offset + slope * before``, give or take ``spread``.
    offset: float
    slope: float
    spread: float
    #: By how much the water that was there before darkened, if the wind fell.
    calm: float


class Levels(NamedTuple):
    before: np.ndarray
    after: np.ndarray
    #: The standard deviation of each pixel's earlier dates; 0 if they are too few.
    temporal_std: np.ndarray


def blur_for(looks: float) -> int:
    """The side of the mean that leaves under 1 dB of speckle in a drop."""
    return 3 if looks > 3.5 else 5 if looks > 1.8 else 7


def smoothed(intensity: np.ndarray, blur: int) -> np.ndarray:
    """(time, y, x) in dB, blurred, which also fills the smallest gaps."""
    return box_mean(box_mean(np.float32(10) * np.log10(intensity), 3, 1.0), blur, 1.0)


def levels_of(before: np.ndarray, after: np.ndarray) -> Levels:
    """From smoothed dates. Medians and quartiles let an earlier flood pass unnoticed."""
    late = after[0] if len(after) == 1 else nan_quantiles(after, [0.5])[0]
    if len(before) == 1:
        return Levels(before[0], late, np.zeros_like(late))
    low, middle, high = nan_quantiles(before, [0.25, 0.5, 0.75])
    enough = np.isfinite(before).sum(axis=0) >= _FEWEST_DATES
    return Levels(middle, late, np.where(enough, (high - low) / IQR_PER_STD, 0))


def combined(channels: Sequence[Levels], weights: Sequence[float]) -> Levels:
    """The weighted mean of the polarisations that each pixel has on both sides of the event."""
    if len(channels) == 1:
        return channels[0]
    shares = [
        np.isfinite(c.before + c.after) * np.float32(w)
        for c, w in zip(channels, weights, strict=True)
    ]
    total = np.where(sum(shares) > 0, sum(shares), np.float32(np.nan))
    weighted = [np.nan_to_num(c) * share for c, share in zip(channels, shares, strict=True)]
    return Levels(*np.sum(weighted, axis=0) / total)


def is_sure(levels: Levels) -> np.ndarray:
    drop = levels.before - levels.after
    dropped = drop > np.maximum(SURE, 2 * levels.temporal_std)
    return np.asarray(dropped & (levels.after < -DARK) & (levels.before > -DARK))


def margin(levels: Levels, classes: Classes, tuning: Tuning) -> np.ndarray:
    """By how much a pixel passes the hardest of the tests for a flood."""
    before, after, temporal_std = levels
    sure = is_sure(levels) + 0 * after
    share, depth = box_mean(np.stack([sure, -after * sure]), _AROUND, 1.0)
    # Wind roughens water in places, so its level is that of the sure water nearby.
    contrast = (depth + _NEUTRAL * classes.contrast) / (share + _NEUTRAL)
    is_water = -after - tuning.depth * contrast
    # A lake that falls calm has no sure pixel, but a marsh that floods lies among many.
    amid = _AMID * np.minimum(share / _SOME, 1)
    was_land = before + (tuning.was_water + amid) * classes.contrast
    expected = classes.offset + classes.slope * before
    surprises = expected - after - tuning.surprise * np.maximum(classes.spread, temporal_std)
    prior = tuning.prior * np.log((share + _RAREST) / _NEUTRAL)
    passed = np.minimum(np.minimum(is_water, was_land), surprises) + prior
    passed = np.minimum(
        passed, np.minimum(before - after - SURE, -after - DARK) + share / _VOUCHING
    )
    least = LEAST_DROP + min(1.5 * classes.calm, _CALMEST) * np.clip(-before / DARK, 0, 1)
    return np.asarray(np.minimum(passed, before - after - least))


def decide(score: np.ndarray, potts_weight: float) -> np.ndarray:
    """The exact best map for these margins and that cost of its shore. NaN takes no part."""
    return potts_cut([score], potts_weight, _MOST)


def water_classes(flooded: np.ndarray, was_dark: np.ndarray, is_dark: np.ndarray) -> np.ndarray:
    return np.where(flooded, FLOODED, was_dark * np.where(is_dark, WATER, DRAINED))
