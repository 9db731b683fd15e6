"""How surely a pixel was land and is water. All values are in dB."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from sarcd_xr.algorithms.flood import rules
from sarcd_xr.algorithms.flood.history import Levels
from sarcd_xr.stats.level import FEWEST, unchanged_db
from sarcd_xr.stats.otsu import otsu

LAND, FLOODED, WATER, DRAINED = range(4)


class Cross(NamedTuple):
    """The cross-polarised levels, and the calibrated level of the land from which they count."""

    levels: Levels
    land_db: float
    #: The level after, in the main polarisation alone.
    main_after: np.ndarray


def lake_db(is_cross: bool) -> float:
    return rules.RULES.lake_vh_db if is_cross else rules.RULES.lake_db


def land_of(before: np.ndarray, is_cross: bool) -> np.ndarray:
    """Which pixels of a sample tell the level of land.

    Of two classes, it is the brighter if the other is as dark as a lake, else the larger.
    """
    split = otsu(before, FEWEST, max(FEWEST, len(before) // 50))
    if split is None or np.mean(np.abs(before - split.first) < 1) > rules.RULES.valley:
        return np.ones(before.shape, bool)
    is_brighter = split.low < lake_db(is_cross) or split.share < 0.5
    return np.asarray((before >= split.first) == is_brighter)


def gain_of(before: np.ndarray, after: np.ndarray) -> float:
    """What dry land did, by the brighter half of a sample, in which a flood is rarer."""
    bright = before + after >= np.median(before + after)
    return unchanged_db((after - before)[bright], flooded=True)


def combined(channels: Sequence[Levels]) -> Levels:
    """The mean of the polarisations that each pixel has on both sides of the event."""
    if len(channels) == 1:
        return channels[0]
    known = np.array([np.isfinite(c.before + c.after) for c in channels])[:, None]
    count = np.where(known.any(axis=0), known.sum(axis=0, dtype="f4"), np.float32(np.nan))
    return Levels(*np.where(known, channels, 0).sum(axis=0) / count)


def margins(levels: Levels, spread: float, cross: Cross | None = None) -> tuple[np.ndarray, ...]:
    """By how much a pixel passes the hardest test for a flood, was land, and is water.

    Levels count from that of the land.
    """
    numbers, drop = rules.RULES, levels.before - levels.after
    land, water = levels.before + numbers.contrast_db, -levels.after - numbers.shore_db
    plain = -levels.after - numbers.contrast_db
    if cross:
        was, now = (
            max(numbers.contrast_db, cross.land_db - level)
            for level in (numbers.lake_vh_db, numbers.wind_vh_db)
        )
        land = np.fmin(land, cross.levels.before + was)
        # Wind hides open water in VV, and the noise floor hides it in VH.
        alone = np.fmax(-cross.levels.after - now, -cross.main_after - numbers.contrast_db)
        plain = np.fmax(plain, alone)
    # When the wind falls a lake darkens, and the blur spreads that to its shore.
    calm = np.where(land < 0, np.fmax(drop, 0), np.float32(0))
    calm = ndimage.maximum_filter(calm, 2 * numbers.blur + 3)
    noise = min(numbers.sigmas * spread, numbers.shore_db)
    needed = np.maximum(
        np.minimum(noise + calm, numbers.contrast_db), numbers.sigmas * levels.temporal_std
    )
    score = np.minimum.reduce([land, water, drop - needed])
    plain = np.minimum(plain, np.minimum(drop, levels.onset) - numbers.onset_db)
    plain = np.where(score > 0, plain, np.float32(-numbers.contrast_db))
    nearby = ndimage.maximum_filter(plain, 2 * numbers.reach + 1, mode="nearest")
    # Other ground is shown as water from halfway between the shore and open water.
    between = (numbers.contrast_db - numbers.shore_db) / 2
    return np.minimum(score, nearby), land - between, water - between


def water_classes(flooded: np.ndarray, was_dark: np.ndarray, is_dark: np.ndarray) -> np.ndarray:
    return np.where(flooded, FLOODED, was_dark * np.where(is_dark, WATER, DRAINED))
