"""How ``flood`` fits a scene and works on a tile."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.algorithms.flood import evidence, history, rules
from sarcd_xr.algorithms.flood.history import Levels
from sarcd_xr.algorithms.mincut.potts import potts_cut
from sarcd_xr.detectors.common import base, screening
from sarcd_xr.detectors.common.periods import dates_of, period_mean
from sarcd_xr.detectors.common.registration import check_periods
from sarcd_xr.detectors.flood import FloodFit, Land
from sarcd_xr.errors import InputError, warn
from sarcd_xr.stats import rules as gain_rules
from sarcd_xr.stats.robust import mad_std
from sarcd_xr.tiling.grid import Grid, Tile
from sarcd_xr.tiling.sample import read_boxes
from sarcd_xr.tiling.sources import Array, take

_log = logging.getLogger("sarcd_xr")
MEASURED = ("land", "spread_db")
_HALO = rules.RULES.reach + 16
_CROSS = ("vh", "hv")


def inputs(stack: xr.Dataset, names: Sequence[str], dates: list[np.ndarray]) -> list[Array]:
    """For each polarisation, the dates before and then those after."""
    return [take(stack[name].data, np.concatenate(dates)) for name in names]


def grid_of(stack: xr.Dataset, arrays: Sequence[Array], tile: int | None, halo: int | None) -> Grid:
    # A tile is held once and its copies are small, so it may be larger than in other detectors.
    layers = sum(map(len, arrays)) // 8
    return base.tile_grid(stack, tile, halo, layers=layers, largest=512, margin=_HALO)


def sample_count(dates: int) -> int:
    return int(np.clip(1440 // dates, 24, 252))


def thinned(windows: Sequence[Levels]) -> Levels:
    """The pixels of some windows in one row. Of many, a quarter will do, as they are smoothed."""
    step = 2 if sum(window.after.size for window in windows) > 4096 else 1
    return Levels(*np.hstack([np.array(w)[:, ::step, ::step].reshape(4, -1) for w in windows]))


def _from_land(levels: Levels, land: Land) -> Levels:
    before, after, temporal_std, onset = levels
    level, gain = land.level_db, land.gain_db
    return Levels(before - level, after - level - gain, temporal_std, onset + gain)


def _sample(stack: xr.Dataset, names: list[str], dates: list[np.ndarray]) -> dict[str, Levels]:
    """The levels of some pixels in each polarisation that has any."""
    count = sample_count(sum(map(len, dates)))
    periods, early = [take(stack[names[0]].data, period) for period in dates], len(dates[0])
    labels = dates_of(stack, dates)
    boxes, pairs, sliver = screening.sample_periods(names[0], periods, labels, 64, count)
    check_periods(pairs, labels)
    images, found = {names[0]: [base.intensity(np.concatenate(pair)) for pair in pairs]}, {}
    for name in names[1:]:
        own = read_boxes(inputs(stack, [name], dates), boxes, keep_empty=True)
        images[name] = [base.intensity(windows[0]) for windows in own if windows]
    times = np.concatenate(list(labels.values()))
    for name, windows in screening.screened(images, times, more=[sliver]).items():
        levels = thinned([history.measured(window, early) for window in windows])
        if np.isfinite(levels.after).any():
            found[name] = levels
    return found


def fit_scene(
    stack: xr.Dataset, names: list[str], dates: list[np.ndarray], water_db: float | None
) -> dict[str, Any]:
    """The fields that are `MEASURED`."""
    if names[0] not in (sample := _sample(stack, names, dates)):
        raise InputError(
            "Too few pixels have data both before and after. Check the area and dates."
        )
    land, spread, doubt = measured(sample)
    if doubt and water_db is None:
        warn(doubt)
    return {"land": land, "spread_db": spread}


def measured(sample: Mapping[str, Levels]) -> tuple[dict[str, Land], float, str | None]:
    """The land of each polarisation, the spread of what it did, and any reason for doubt."""
    land = {}
    for name, (before, after, *_) in sample.items():
        dry = np.isfinite(before + after)
        dry[dry] = evidence.land_of(before[dry], name in _CROSS)
        land[name] = Land(float(np.median(before[dry])), evidence.gain_of(before[dry], after[dry]))
    levels = evidence.combined([_from_land(sample[name], land[name]) for name in land])
    levels = Levels(
        *np.array(levels)[:, levels.before + 0 * levels.after > -rules.RULES.contrast_db]
    )
    rise = levels.after - levels.before
    # No flood widens the bright side. Classes that lie closer than this cannot be told apart.
    spread = max(float(mad_std(rise[rise > 0])), gain_rules.RULES.apart_db)
    return land, spread, _doubt(land, levels, spread)


def _has_no_land(fitted: Mapping[str, Land]) -> bool:
    """Whether what looks like dry land is water itself, as at sea when the wind falls."""
    name, land = next(iter(fitted.items()))
    is_dark = land.level_db + land.gain_db < evidence.lake_db(name in _CROSS)
    return is_dark and land.gain_db < -rules.RULES.contrast_db / 2


def _doubt(fitted: Mapping[str, Land], levels: Levels, spread: float) -> str | None:
    land = next(iter(fitted.values()))
    least = 2 * rules.RULES.sigmas * spread
    darker = levels.before - levels.after > np.maximum(least, 2 * levels.temporal_std)
    depth = -np.median(levels.after[darker]) if darker.any() else np.inf
    if land.gain_db < -rules.RULES.contrast_db / 2:
        seen = f"The whole scene is {-land.gain_db:.1f} dB darker after than before"
        done = "so no flood is mapped" if _has_no_land(fitted) else "which was taken for weather"
    elif darker.mean() > rules.RULES.doubt_share and depth < gain_rules.RULES.water_db:
        seen = f"{darker.mean():.0%} of the land darkened by over {least:.2g} dB"
        done = "but most of that is not as dark as open water, so a flood may be missed"
    else:
        return None
    return (
        f"{seen}, {done}. If it is flooded, set water_db= (--water-db) to the level under which "
        f"ground is water. The land was at {land.level_db:.1f} dB; if that is far from the usual, "
        "check the calibration."
    )


def tell_water(fit: FloodFit, water_db: float | None) -> None:
    name, land = next(iter(fit.land.items()))
    if water_db is not None:
        _log.info("Water: under %.1f dB in %s, as given", water_db, name)
        return
    depth = rules.RULES.shore_db
    _log.info(
        "Water: from %.1f dB under the land, which is under %.1f dB in %s. A flood must also be "
        "darker than its dry state.", depth, land.level_db + land.gain_db - depth, name,
    )  # fmt: skip


def flood_tile(
    fit: FloodFit, water_db: float | None, early: int, tile: Tile, *windows: np.ndarray
) -> dict[str, np.ndarray]:
    channels = [history.measured(base.intensity(window), early) for window in windows]
    before, after = map(period_mean, np.split(base.intensity(windows[0]), [early]))
    return decided(fit.land, fit.spread_db, water_db, channels) | {"before": before, "after": after}


def decided(
    fitted: Mapping[str, Land], spread: float, water_db: float | None, channels: Sequence[Levels]
) -> dict[str, np.ndarray]:
    """The maps of one date, from the levels of each fitted polarisation."""
    main = channels[0]
    if water_db is None:
        relative = dict(zip(fitted, map(_from_land, channels, fitted.values()), strict=True))
        main_after = next(iter(relative.values())).after
        cross = [
            evidence.Cross(relative[name], land.level_db, main_after)
            for name, land in fitted.items()
            if name in _CROSS
        ]
        levels = evidence.combined(list(relative.values()))
        score, was_land, is_water = evidence.margins(levels, spread, *cross[:1])
        score = np.minimum(score, -1) if _has_no_land(fitted) else score
    else:
        was_land, is_water = main.before - water_db, water_db - main.after
        least = rules.RULES.sigmas * gain_rules.RULES.apart_db
        score = np.minimum.reduce([was_land, is_water, main.before - main.after - least])
    flooded = potts_cut([score], rules.RULES.potts, rules.RULES.shore_db)
    valid = np.isfinite(score)
    water = evidence.water_classes(flooded, valid & (was_land < 0), is_water > 0)
    maps = {"change": flooded, "score": score, "valid": valid, "water": water}
    return maps | {"change_db": main.after - main.before}
