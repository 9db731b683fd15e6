"""The levels of land and water in a sample of pixels, in dB."""

import numpy as np

from sarcd_xr.algorithms.flood.evidence import DARK, Classes, Levels, is_sure
from sarcd_xr.stats.otsu import otsu
from sarcd_xr.stats.robust import mad_std

#: The contrast of water where the sample shows none. Local water corrects it.
_USUAL_CONTRAST = 8.0
FEWEST = 50
#: The least gaps from land down to water, and up to a town that needs to be left out.
_WATER_GAP, _TOWN_GAP = 5.0, 9.0
#: The land's level varies by no more across a scene; 10 dB is more than incidence angle gives.
_STEEPEST = 10.0
#: However many pixels are averaged, dry land varies by this much between two dates.
_LEAST_SPREAD = 0.5


def spread_of(deviations: np.ndarray) -> float:
    """The standard deviation, from the bright side alone, which no flood widens."""
    return max(float(mad_std(deviations[deviations > 0])), _LEAST_SPREAD)


def land_of(before: np.ndarray, brightest_water: float) -> np.ndarray:
    """Which pixels tell the level of open land: not a class of water, nor a much brighter town."""
    if split := otsu(before, FEWEST, max(FEWEST, len(before) // 50) + 1):
        if split.high - split.low > _WATER_GAP and split.low < brightest_water:
            return before >= split.first
        if split.high - split.low > _TOWN_GAP and split.share > 0.2:
            return before < split.first
    return np.ones(before.shape, bool)


def land_plane(before: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The land's level at the scene's centre, and its rise from edge to edge along y and x.

    ``places`` (pixel, 2) run from -0.5 to 0.5. The plane goes through the medians of 8 x 8 cells,
    and keeps only as much slope as explains them better than chance would.
    """
    cells = np.ravel_multi_index(tuple(np.clip((places.T + 0.5) * 8, 0, 7).astype(int)), (8, 8))
    used = [cells == n for n in np.flatnonzero(np.bincount(cells) >= FEWEST)]
    middle = float(np.median(before))
    if len(used) < 8:
        return np.array([middle, 0, 0])
    centres, medians = (
        np.array([np.median(v[at], axis=0) for at in used]) for v in (places, before)
    )
    design = np.column_stack([np.ones(len(used)), centres])
    plane = np.linalg.lstsq(design, medians)[0]
    explained = 1 - np.var(medians - design @ plane) / max(np.var(medians), 1e-9)
    # Fields and towns alone would explain up to about half.
    rise = np.clip(plane[1:] * np.clip((explained - 0.4) / 0.3, 0, 1), -_STEEPEST, _STEEPEST)
    return np.array([np.median(before - places @ rise), *rise])


def _contrast(after: np.ndarray, sure: np.ndarray) -> float:
    return -float(np.median(after[sure])) if sure.sum() >= FEWEST else _USUAL_CONTRAST


def fit_classes(levels: Levels) -> Classes:
    before, after = levels.before, levels.after
    contrast, usual = (
        _contrast(after, is_sure(levels)),
        spread_of((after - before)[before > -DARK]),
    )
    suspect = (after < -4) & (before - after > max(2, 1.5 * usual))
    dry = ~suspect & (np.maximum(before, after) > -4)
    was_water = (before - after)[np.maximum(before, after) < -0.7 * contrast]
    calm = float(np.median(was_water)) if was_water.size >= FEWEST else 0.0
    calm = calm if calm > 2 else 0.0
    if dry.sum() < FEWEST:
        return Classes(contrast, 0.0, 1.0, usual, calm)
    covariance = np.cov(before[dry], after[dry])
    slope = float(np.clip(covariance[0, 1] / max(covariance[0, 0], 1e-6), 0, 1))
    rest = (after - slope * before)[dry]
    offset = float(np.median(rest))
    spread = float(mad_std(rest - offset, 0.8))
    return Classes(contrast, offset, slope, max(spread, _LEAST_SPREAD), calm)
