"""The gain of each date: what most of the ground did, as opposed to what changed.

Removing it is relative radiometric normalisation. Everything here is in natural logs of intensity,
with NaN for no data.
"""

import warnings
from collections.abc import Sequence

import numpy as np

from sarcd_xr.stats import DB_PER_LOG, rules
from sarcd_xr.stats.boxes import block_means, known_mean
from sarcd_xr.stats.level import FEWEST, shorth, unchanged_level
from sarcd_xr.stats.otsu import otsu

#: A change for good has at least this many dates on either side.
_BRIEFEST = 3


def block_residuals(
    intensity: np.ndarray, groups: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """(time, block): how far small blocks of a (time, y, x) window lie from their usual level.

    Each group of dates, such as an orbit, has a usual level of its own. Also gives each block's
    mean level.
    """
    logs = np.log(np.ascontiguousarray(intensity, np.float32))
    levels = block_means(known_mean(logs)[None], (0, 0), rules.RULES.block).ravel()
    out = np.empty((len(logs), levels.size), np.float32)
    for dates in groups:
        own = logs if len(dates) == len(logs) else logs[dates]
        own -= known_mean(own)
        out[dates] = block_means(own, (0, 0), rules.RULES.block).reshape(len(dates), -1)
    return out, levels


def water_level(blocks: np.ndarray, levels: np.ndarray) -> float:
    """The level under which blocks are open water, which must not set the gain of the land.

    Water is a much darker class whose gain swings far more, with the wind. Without one beside
    enough land, the level is minus infinity.
    """
    finite = levels[np.isfinite(levels)]
    fewest = max(4 * FEWEST, len(finite) // 50)
    split = otsu(finite, fewest, fewest)
    if split is None or (split.high - split.low) * DB_PER_LOG < rules.RULES.water_db:
        return -np.inf
    cut = split.first
    dark, bright = (
        np.array([shorth(date[side])[0] for date in blocks])
        for side in (levels < cut, levels >= cut)
    )
    known = np.isfinite(dark + bright)
    swings = known.any() and dark[known].std() > rules.RULES.wind * bright[known].std()
    return cut if swings else -np.inf


def _jumps(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The dates at which (time, n) values may step for good, each step, and each date's weight."""
    dates = np.arange(_BRIEFEST, len(values) - _BRIEFEST + 1)
    total, count = np.nancumsum(values, axis=0), np.cumsum(np.isfinite(values), axis=0)
    early, late = (np.where(n, n, np.nan) for n in (count[dates - 1], count[-1] - count[dates - 1]))
    jumps = (total[-1] - total[dates - 1]) / late - total[dates - 1] / early
    return dates, jumps, np.sqrt(dates * (len(values) - dates) / len(values))


def steady_blocks(blocks: np.ndarray) -> np.ndarray:
    """The blocks (time, block) that did not change for good, at the date that divides them most."""
    _, jumps, weights = _jumps(blocks)
    usable = np.isfinite(jumps).sum(axis=1) >= FEWEST
    if not (rules.RULES.steady and usable.any()):
        return blocks
    jumps, weights = jumps[usable], weights[usable]
    spread = np.nanmean(np.abs(jumps - np.nanmedian(jumps, axis=1, keepdims=True)), axis=1)
    jumps = jumps[(spread * weights).argmax()]
    distance = DB_PER_LOG * np.abs(jumps - unchanged_level(jumps[np.isfinite(jumps)]))
    steady = ~(distance > rules.RULES.apart_db)
    return blocks[:, steady] if steady.sum() >= FEWEST else blocks


def lasting_step(gain: np.ndarray) -> tuple[int, float] | None:
    """The date and the size of a step in the gain that its swings from date to date do not explain.

    Weather comes back, so such a step may be a change of most of the ground.
    """
    dates, jumps, weights = _jumps(gain[:, None])
    if not dates.size:
        return None
    best = np.abs(jumps[:, 0] * weights).argmax()
    date, step = int(dates[best]), float(jumps[best, 0])
    swings = np.concatenate([part - part.mean() for part in np.split(gain, [date])])
    is_sure = abs(step) * weights[best] > rules.RULES.sigmas * swings.std(ddof=2)
    return (date, step) if is_sure and abs(step) * DB_PER_LOG > rules.RULES.lasting_db else None


def uniform_gain(blocks: np.ndarray, groups: Sequence[np.ndarray]) -> np.ndarray:
    """One gain per date; 0 where it cannot be told from that."""
    gain, error = np.array([shorth(date) for date in blocks]).T
    # A block that misses some dates took their gains into its usual level.
    corrected = blocks - np.nan_to_num(gain)[:, None]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        for dates in groups:
            if np.isnan(blocks[dates]).any():
                level = np.nanmean(corrected[dates], axis=0)
                gain[dates] = [shorth(date - level)[0] for date in blocks[dates]]
            gain[dates] -= np.nanmedian(gain[dates])
    # Among dates that differ only by speckle, a correction would add noise.
    is_real = (np.abs(gain) > rules.RULES.sigmas * error).any()
    return np.nan_to_num(gain) if is_real else np.zeros(len(gain))


def _local_planes(
    targets: np.ndarray, places: np.ndarray, near: np.ndarray, values: np.ndarray, trust: np.ndarray
) -> np.ndarray:
    """(target, time): planes through ``values`` (place, time), by weighted least squares."""
    offsets = places[None] - targets[:, None]
    design = np.concatenate([np.ones((*offsets.shape[:2], 1)), offsets], axis=2)
    weighted = design * near[..., None]
    normal = np.einsum("mni,mnj,nt->mtij", weighted, design, trust, optimize=True)
    # The ridge keeps a plane level where its places lie on one line.
    normal += np.diag([0, 0.02, 0.02]) * normal[..., :1, :1] + 1e-30 * np.eye(3)
    moments = np.einsum("mni,nt->mti", weighted, trust * values, optimize=True)
    return np.asarray(np.linalg.solve(normal, moments[..., None])[..., 0, 0])


def _closeness(targets: np.ndarray, places: np.ndarray) -> np.ndarray:
    squares = np.square(targets[:, None] - places[None]).sum(axis=2)
    # The slow tail lets far windows speak where the near ones have no data.
    return np.asarray(np.exp(-squares / 2) + 1e-5 / (1 + squares) ** 2)


def _weighted_medians(near: np.ndarray, values: np.ndarray, known: np.ndarray) -> np.ndarray:
    out = np.empty((len(near), values.shape[1]))
    for t, order in enumerate(np.argsort(values, axis=0).T):
        total = np.cumsum(near[:, order] * known[order, t], axis=1)
        out[:, t] = values[order, t][(total >= total[:, -1:] / 2).argmax(axis=1)]
    return out


def smooth_gain(nodes: np.ndarray, places: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """(node, time) from the windows' ``gains`` (place, time). Positions are in smoothing lengths.

    Each window is judged by what the others predict for it, so one in a flood has no say even
    where it is the only one nearby.
    """
    known, values = np.isfinite(gains), np.nan_to_num(gains)
    others = _closeness(places, places) * (1 - np.eye(len(places)))
    expected = _weighted_medians(others, values, known)
    for _ in range(3):
        # Tukey's biweight at six median residuals, as in Cleveland's LOWESS.
        miss = np.abs(values - expected)
        typical = np.ma.median(np.ma.array(miss, mask=~known), axis=0).filled(0)
        limit = np.maximum(6 * typical, 2 * rules.RULES.apart_db / DB_PER_LOG)
        trust = known * (np.clip(1 - (miss / limit) ** 2, 0, None) ** 2 + 1e-9)
        expected = _local_planes(places, places, others, values, trust)
    return _local_planes(nodes, places, _closeness(nodes, places), values, trust)
