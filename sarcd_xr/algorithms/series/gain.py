"""The gain of each date: what most of the ground did, as opposed to what changed.

Removing it is relative radiometric normalisation. Everything here is in natural logs of intensity,
with NaN for no data.
"""

import warnings
from collections.abc import Sequence

import numpy as np

from sarcd_xr.stats.boxes import block_means, known_mean
from sarcd_xr.stats.level import APART, FEWEST, shorth, unchanged_mode
from sarcd_xr.stats.otsu import otsu

_BLOCK = 4
#: A change for good has at least this many dates on either side.
_BRIEFEST = 3
FEWEST_BLOCKS = FEWEST
FEWEST_PIXELS = FEWEST_BLOCKS * _BLOCK**2
#: A window this far (2 dB) from its neighbours' gain has changed, however calm the rest is.
_LEAST_OUTLIER = 2 * APART
#: Water is at least this much (6 dB) darker than land.
_WATER_GAP = 1.38


def block_residuals(
    intensity: np.ndarray, groups: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """(time, block): how far small blocks of a (time, y, x) window lie from their usual level.

    Each group of dates, such as an orbit, has a usual level of its own. Also gives each block's
    mean level.
    """
    logs = np.log(np.ascontiguousarray(intensity, np.float32))
    levels = block_means(known_mean(logs)[None], (0, 0), _BLOCK).ravel()
    out = np.empty((len(logs), levels.size), np.float32)
    for dates in groups:
        own = logs if len(dates) == len(logs) else logs[dates]
        own -= known_mean(own)
        out[dates] = block_means(own, (0, 0), _BLOCK).reshape(len(dates), -1)
    return out, levels


def water_level(blocks: np.ndarray, levels: np.ndarray) -> float:
    """The level under which blocks are open water, which must not set the gain of the land.

    Water is a much darker class whose gain swings far more, with the wind. Without one beside
    enough land, the level is minus infinity.
    """
    finite = levels[np.isfinite(levels)]
    fewest = max(4 * FEWEST_BLOCKS, len(finite) // 50)
    split = otsu(finite, fewest, fewest + 1)
    if split is None or split.high - split.low < _WATER_GAP:
        return -np.inf
    cut = split.first
    dark, bright = (
        np.array([shorth(date[side])[0] for date in blocks])
        for side in (levels < cut, levels >= cut)
    )
    known = np.isfinite(dark + bright)
    return cut if known.any() and dark[known].std() > 2 * bright[known].std() else -np.inf


def changed_blocks(blocks: np.ndarray) -> np.ndarray:
    """The blocks of a large area that changed for good, which must not draw the gain.

    At the date that divides the blocks most, unchanged ground is the major class of jumps that is
    nearest to none.
    """
    count, known = np.cumsum(np.isfinite(blocks), axis=0), np.isfinite(blocks).sum(axis=0) > 0
    changed, dates = (
        np.zeros(blocks.shape[1], bool),
        np.arange(_BRIEFEST, len(blocks) - _BRIEFEST + 1),
    )
    if not dates.size or known.sum() < 4 * FEWEST_BLOCKS:
        return changed
    total, count = np.nancumsum(blocks[:, known], axis=0), count[:, known]
    early, late = count[dates - 1], count[-1] - count[dates - 1]
    jumps = (total[-1] - total[dates - 1]) / np.maximum(late, 1) - total[dates - 1] / np.maximum(
        early, 1
    )
    quartiles = np.quantile(jumps, [0.15, 0.85], axis=1)
    jumps = jumps[((quartiles[1] - quartiles[0]) ** 2 * dates * (len(blocks) - dates)).argmax()]
    centre = unchanged_mode(jumps)
    noise = shorth(jumps[np.abs(jumps - centre) < _LEAST_OUTLIER])[1] * np.sqrt(len(jumps))
    apart = np.abs(jumps - centre) > np.fmax(APART, 2 * noise)
    changed[known] = apart & (0.1 < apart.mean() < 0.85)
    return changed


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
    return np.nan_to_num(gain) if (np.abs(gain) > 5 * error).any() else np.zeros(len(gain))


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
        miss = np.abs(values - expected)
        typical = np.ma.median(np.ma.array(miss, mask=~known), axis=0).filled(0)
        limit = np.maximum(6 * typical, _LEAST_OUTLIER)
        trust = known * (np.clip(1 - (miss / limit) ** 2, 0, None) ** 2 + 1e-9)
        expected = _local_planes(places, places, others, values, trust)
    return _local_planes(nodes, places, _closeness(nodes, places), values, trust)


def still_gain(blocks: np.ndarray) -> float:
    """The gain of one date, from residuals of which a large share may have changed."""
    centre, error = shorth(blocks)
    still = unchanged_mode(blocks[:: max(1, len(blocks) // 4000)])
    if abs(still - centre) > APART and abs(still) < abs(centre):
        centre = float(np.nan_to_num(shorth(blocks[np.abs(blocks - still) < APART])[0]))
    # Where a date differs only by speckle, a correction would add noise.
    return centre if abs(centre) > 2 * error else 0.0
