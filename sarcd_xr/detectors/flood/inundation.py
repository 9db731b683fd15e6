"""How ``flood`` fits a scene and works on a tile."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.algorithms.flood import evidence, scene
from sarcd_xr.algorithms.flood.evidence import Classes, Levels
from sarcd_xr.algorithms.speckle.looks import spatial_looks
from sarcd_xr.detectors.common import base
from sarcd_xr.detectors.common.periods import dates_of, period_mean
from sarcd_xr.detectors.common.registration import check_periods
from sarcd_xr.detectors.flood import FloodFit, Polarisation
from sarcd_xr.errors import InputError, warn
from sarcd_xr.stats.level import unchanged_db
from sarcd_xr.tiling.grid import Tile
from sarcd_xr.tiling.sample import read_boxes, sample_boxes
from sarcd_xr.tiling.sources import Array, take

_log = logging.getLogger("sarcd_xr")
MEASURED = ("polarisations", "extent", "blur", "classes")
_TUNING = evidence.Tuning()
HALO = evidence.REACH + 5
#: If the whole scene darkens by the first, that is worth a warning. By the second, no land is left.
_DARKER, _NO_LAND = -4.0, -6.5
_DROPPED = 3.0
#: Ground is shown as water from this share of the way to the flood's level.
_SHOWN = 0.65


def _brightest_water(name: str) -> float:
    """A class of calibrated backscatter under this is water, not fields beside a town."""
    return -22.0 if name in ("vh", "hv") else -15.0


def inputs(stack: xr.Dataset, names: Sequence[str], dates: list[np.ndarray]) -> list[Array]:
    """Before and after, for each polarisation in turn."""
    return [take(stack[name].data, period) for name in names for period in dates]


def _axis(stack: xr.Dataset, dim: str) -> np.ndarray:
    values = stack[dim].values
    return (
        values.astype(float) if values.dtype.kind in "iuf" else np.arange(len(values), dtype=float)
    )


def places(stack: xr.Dataset, extent: Sequence[Sequence[float]]) -> list[np.ndarray]:
    """Where each row and column lies in the fitted scene, from -0.5 to 0.5."""
    return [
        np.clip((_axis(stack, dim) - first) / (last - first or 1) - 0.5, -0.5, 0.5).astype("f4")
        for dim, (first, last) in zip(("y", "x"), extent, strict=True)
    ]


def _levels(before: np.ndarray, after: np.ndarray, blur: int) -> Levels:
    periods = [base.intensity(period) for period in (before, after)]
    levels = evidence.levels_of(*(evidence.smoothed(period, blur) for period in periods))
    seen = ~np.isnan(periods[0]).all(axis=0) & ~np.isnan(periods[1]).all(axis=0)
    return levels._replace(after=np.where(seen, levels.after, np.float32(np.nan)))


def _from_land(levels: Levels, fit: Polarisation, rows: np.ndarray, columns: np.ndarray) -> Levels:
    land = fit.land_db[0] + fit.land_db[1] * rows + fit.land_db[2] * columns
    return Levels(levels.before - land, levels.after - land - fit.gain_db, levels.temporal_std)


def _sample(
    stack: xr.Dataset, names: list[str], dates: list[np.ndarray], axes: list[np.ndarray]
) -> tuple[dict[str, Levels], np.ndarray, int]:
    """The levels of some pixels in each polarisation that has any, their places, and the blur."""
    count = int(np.clip(640 // sum(map(len, dates)), 24, 112))
    boxes, windows = zip(
        *sample_boxes(inputs(stack, names[:1], dates), size=96, count=count), strict=True
    )
    check_periods(windows, dates_of(stack, dates))
    # Texture cancels in a ratio, and a flood in the differences of its neighbours.
    roots = [np.sqrt(base.intensity(a[0]) / base.intensity(b[-1])) for b, a in windows]
    looks = spatial_looks(roots) / 2
    blur = evidence.blur_for(looks)
    _log.info("Looks: about %.1f, so speckle is averaged over %d pixels a side", looks, blur)
    found, step = {}, 2 if windows[0][0][0].size > 4096 else 1
    for name in names:
        own = windows if name == names[0] else read_boxes(inputs(stack, [name], dates), boxes)
        filled = (w or [m[:1] * np.nan for m in main] for w, main in zip(own, windows, strict=True))
        parts = [_levels(before, after, blur) for before, after in filled]
        levels = Levels(*np.hstack([np.array(p)[:, ::step, ::step].reshape(3, -1) for p in parts]))
        if np.isfinite(levels.after).any():
            found[name] = levels
    grids = [np.meshgrid(axes[0][r][::step], axes[1][c][::step], indexing="ij") for r, c in boxes]
    return found, np.hstack([np.reshape(grid, (2, -1)) for grid in grids]).T, blur


def fit_scene(
    stack: xr.Dataset, names: list[str], dates: list[np.ndarray], water_db: float | None
) -> dict[str, Any]:
    extent = tuple(tuple(_axis(stack, dim)[[0, -1]]) for dim in ("y", "x"))
    sample, where, blur = _sample(stack, names, dates, places(stack, extent))
    if names[0] not in sample:
        raise InputError(
            "Too few pixels have data both before and after. Check the area and dates."
        )
    fits, relative = {}, {}
    for name, levels in sample.items():
        land = np.isfinite(levels.after)
        land[land] = scene.land_of(levels.before[land], _brightest_water(name))
        plane = scene.land_plane(levels.before[land], where[land])
        fits[name] = Polarisation(tuple(plane), unchanged_db((levels.after - levels.before)[land], True))
        relative[name] = _from_land(levels, fits[name], *where.T)
    # Wind can hide water in VV alone. But VH also swings more as soil dries, so it counts for
    # less unless it drops as far as water takes it.
    for name in list(relative)[1:]:
        drop = relative[name].before - relative[name].after
        drops = drop[drop > _DROPPED]
        weight = (np.median(drops) - evidence.SURE) / 3 if drops.size >= scene.FEWEST else 0
        fits[name] = replace(fits[name], weight=float(np.clip(weight, 0.25, 1.5)))
    levels = evidence.combined(list(relative.values()), [fit.weight for fit in fits.values()])
    levels = Levels(*np.array(levels)[:, np.isfinite(levels.after)])
    fit = FloodFit(
        polarisations=fits, extent=extent, blur=blur, classes=scene.fit_classes(levels)._asdict()
    )
    if water_db is None:
        _warn(fit, levels)
    return {name: getattr(fit, name) for name in MEASURED}


def _has_no_land(fit: FloodFit) -> bool:
    """Whether what looks like dry land is water itself, as at sea when the wind falls."""
    name, main = next(iter(fit.polarisations.items()))
    is_dark = main.land_db[0] + main.gain_db < _brightest_water(name) - 2
    return main.gain_db < (_DARKER + 1 if is_dark else _NO_LAND)


def _warn(fit: FloodFit, levels: Levels) -> None:
    main = next(iter(fit.polarisations.values()))
    drop = levels.before - levels.after
    darker = np.mean((drop > _DROPPED) & (levels.before > -evidence.DARK))
    if main.gain_db < _DARKER or _has_no_land(fit):
        seen = f"The whole scene is {-main.gain_db:.1f} dB darker after than before"
        done = "so no flood is mapped" if _has_no_land(fit) else "which was taken for weather"
    elif darker > 0.05 and evidence.is_sure(levels).mean() < darker / 8:
        seen = f"{darker:.0%} of the scene darkened by over {_DROPPED:g} dB"
        done = "but little of it is as dark as open water, so most is not mapped as flooded"
    else:
        return
    warn(
        f"{seen}, {done}. If it is flooded, set water_db= (--water-db) to the level under which "
        f"ground is water. The land was at {main.land_db[0]:.1f} dB."
    )


def tell_water(fit: FloodFit, water_db: float | None) -> None:
    name, main = next(iter(fit.polarisations.items()))
    if water_db is not None:
        _log.info("Water: under %.1f dB in %s, as given", water_db, name)
        return
    land, depth = main.land_db[0] + main.gain_db, _TUNING.depth * fit.classes["contrast"]
    _log.info(
        "Water: from about %.1f dB under the land, which is under %.1f dB in %s mid-scene. A flood "
        "must also be darker than its past predicts.", depth, land - depth, name,
    )  # fmt: skip


def flood_tile(
    fit: FloodFit, axes: list[np.ndarray], water_db: float | None, tile: Tile, *windows: np.ndarray
) -> dict[str, np.ndarray]:
    channels = [_levels(b, a, fit.blur) for b, a in zip(windows[::2], windows[1::2], strict=True)]
    main, fits, classes = channels[0], list(fit.polarisations.values()), Classes(**fit.classes)
    if water_db is None:
        rows, columns = axes[0][tile.window[0], None], axes[1][tile.window[1]]
        relative = [_from_land(c, f, rows, columns) for c, f in zip(channels, fits, strict=True)]
        levels = evidence.combined(relative, [f.weight for f in fits])
        score = evidence.margin(levels, classes, _TUNING)
        score = np.minimum(score, -1) if _has_no_land(fit) else score
        shown = -_SHOWN * classes.contrast
    else:
        levels, shown = main, water_db
        crossed = np.minimum(main.before - water_db, water_db - main.after)
        score = np.minimum(crossed, main.before - main.after - evidence.LEAST_DROP)
    flooded, valid = evidence.decide(score, _TUNING.potts_weight), np.isfinite(score)
    water = evidence.water_classes(flooded, valid & (levels.before < shown), levels.after < shown)
    before, after = (period_mean(base.intensity(period)) for period in windows[:2])
    images = {"before": before, "after": after, "change_db": main.after - main.before}
    return {"change": flooded, "score": score, "valid": valid, "water": water, **images}
