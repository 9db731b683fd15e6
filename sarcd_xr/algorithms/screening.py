"""The flaws of single radar images, found on windows (time, y, x) of intensity.

Levels in dB are those of calibrated images, so a scene that is far from any such has no floor.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sarcd_xr.stats import DB_PER_LOG
from sarcd_xr.stats.robust import nan_quantiles


class Rules(NamedTuple):
    #: Sentinel-1's noise lies at -22 to -30 dB. A constant that is no brighter is a fill value.
    fill_db: float = -29.5
    #: What noise removal clips is set to a floor under this, as -47 or -70 dB.
    floor_db: float = -40.0
    #: Not even a calm sea is this dark in the mean of a block, when its noise was removed.
    rim_db: float = -33.0
    #: Whatever the calibration, water does not lie so far under the land.
    under_land_db: float = 20.0
    #: Cross-polarised images are darker by this much.
    cross_db: float = 4.0
    #: A rim is this much darker than the same ground on another date.
    drop_db: float = 8.0
    #: Interference makes a date this much brighter than those on either side.
    jammed_db: float = 4.0
    #: It covers at least this share of a window, and a flaw at least so many blocks or pixels.
    jammed_share: float = 0.04
    fewest: int = 24
    #: A date with less of the ground is a sliver.
    sliver: float = 0.3


RULES = Rules()
_BLOCK = 4
#: Values from ``low`` to ``high`` become ``value``, or no data for None.
Repair = tuple[float, float, float | None]
Windows = Sequence[np.ndarray]


def _linear(db: float) -> float:
    return float(10 ** (db / 10))


def repaired(repairs: Sequence[Sequence[float | None]], values: np.ndarray) -> np.ndarray:
    for low, high, value in repairs:
        if (odd := (values >= low) & (values <= high)).any():
            values = np.where(odd, np.float32(np.nan if value is None else value), values)
    return values


def _few(windows: Windows) -> tuple[np.ndarray, np.ndarray]:
    """Some pixels with data, and the ones to their right."""
    step = 1 + 2 * (sum(window.size for window in windows) // 20_000)
    own, right = (np.concatenate([w.ravel()[n:][::step][: (w.size - 1) // step] for w in windows])
                  for n in (0, 1))  # fmt: skip
    return own[own + right > 0], right[own + right > 0]


def is_calibrated(windows: Windows) -> bool:
    """Whether these may be backscatter with its speckle: not far too dark, nor made of plateaus."""
    own, right = _few(windows)
    return bool(((own > _linear(RULES.rim_db)) & (own != right)).sum() > own.size / 4)


def fills(windows: Windows) -> list[Repair]:
    """Dark constants that cover solid areas, as zeros do after ``log10(x + epsilon)``."""
    # Every fourth row still shows the runs, at a quarter of the cost.
    rows = [window[:, ::4] for window in windows]
    runs = [
        r[..., 1:][(r[..., 1:] == r[..., :-1]) & (r[..., 1:] < _linear(RULES.fill_db))]
        for r in rows
    ]
    values, counts = np.unique(np.concatenate(runs), return_counts=True)
    found: list[Repair] = []
    for value in values[[n for n in np.argsort(-counts)[:8] if counts[n] >= RULES.fewest]]:
        total = along = down = np.int64(0)
        for same in (window == value for window in windows):
            total += np.count_nonzero(same)
            along += np.count_nonzero(same[..., 1:] & same[..., :-1])
            down += np.count_nonzero(same[:, 1:] & same[:, :-1])
        if max(along, down) > 0.95 * total:
            found.append((float(value) * (1 - 1e-6), float(value) * (1 + 1e-6), None))
    return found


def floors(windows: Windows) -> list[Repair]:
    """A heap of values far under the noise, which are held at the level of their neighbours."""
    own, right = _few(windows)
    if (low := own[own < _linear(RULES.floor_db)]).size < RULES.fewest:
        return []
    top = 2 * float(np.median(low))
    heap, above = ((own > a * top) & (own <= b * top) for a, b in ((0.25, 1), (1, 4)))
    beside = right[heap & (right > top)]
    if heap.sum() < 4 * above.sum() or not beside.size:
        return []
    return [(0.0, top, float(f"{np.median(beside):.2g}"))]


def block_levels(windows: Windows) -> list[np.ndarray]:
    """The means of small blocks, in dB. A block that lacks a pixel has none."""
    found = []
    for window in windows:
        height, width = (size // _BLOCK * _BLOCK for size in window.shape[1:])
        rows = sum(window[:, n:height:_BLOCK, :width] for n in range(_BLOCK))
        total = sum(np.asarray(rows)[..., n::_BLOCK] for n in range(_BLOCK))
        found.append(np.float32(DB_PER_LOG) * np.log(total / _BLOCK**2, dtype=np.float32))
    return found


def rims(levels: Windows, is_cross: bool) -> np.ndarray:
    """For each date, whether it has ground under the noise that is far brighter on another."""
    blocks = np.hstack([own.reshape(len(own), -1) for own in levels])
    dark = blocks < RULES.rim_db - RULES.cross_db * is_cross
    for t in np.flatnonzero(dark.any(axis=1)):
        dark[t] &= blocks[t] < np.nanquantile(blocks[t], 0.9) - RULES.under_land_db
    dark &= blocks < np.fmax.reduce(blocks) - RULES.drop_db
    return np.asarray(dark.sum(axis=1) >= RULES.fewest / 2)


def dark_edges(windows: Windows, levels: Windows) -> np.ndarray:
    """For each date, whether its pixels beside no-data are far darker than those further in."""
    drops: list[list[np.ndarray]] = [[] for _ in windows[0]]
    for window, blocks in zip(windows, levels, strict=True):
        for t in np.flatnonzero(np.isnan(blocks).any(axis=(1, 2))):
            image = window[t]
            for view in (image, image[::-1], image.T, image.T[::-1]):
                edge = np.isnan(view[:-6]) & (view[1:-5] + view[6:] > 0)
                drops[t].append(view[1:-5][edge] / view[6:][edge])
    ratios = (np.concatenate([np.empty(0), *own]) for own in drops)
    limit = _linear(-RULES.drop_db)
    return np.array([r.size >= 2 * RULES.fewest and np.mean(r < limit) > 0.4 for r in ratios])


def rises(levels: Windows, orbits: np.ndarray) -> list[np.ndarray]:
    """By how much a block is brighter than on both the dates around it, of its own orbit."""
    around = np.tile(np.arange(len(orbits)), (2, 1))
    for dates in (np.flatnonzero(orbits == orbit) for orbit in np.unique(orbits)):
        padded = np.pad(dates, 1, "reflect")
        around[:, dates] = padded[:-2], padded[2:]
    return [own - np.fmax(own[around[0]], own[around[1]]) for own in levels]


def jammed(cross: Windows, co: Windows, *their_rises: Windows) -> np.ndarray:
    """For each date, whether part of it is bright in the cross-polarised levels alone.

    Crops can do that too, but they stay well under their co-polarised level.
    """
    counts = np.zeros(len(co[0]))
    for own, main, rise, other in zip(cross, co, *their_rises, strict=True):
        odd = (rise - np.maximum(other, 0) > RULES.jammed_db) & (abs(other) < RULES.jammed_db)
        odd &= own > main - RULES.cross_db
        # Speckle and single targets give lone blocks.
        across = odd[..., 1:] & odd[..., :-1]
        found = np.maximum(across.sum(axis=(1, 2)), (odd[:, 1:] & odd[:, :-1]).sum(axis=(1, 2)))
        counts += found * (found >= RULES.jammed_share * odd[0].size / 2)
    return counts >= RULES.fewest


def _lines(image: np.ndarray) -> Iterator[np.ndarray]:
    """Its means along straight lines, for each of the directions that range can have."""
    for view in (image, image.T):
        height, width = view.shape
        for slope in np.arange(-5, 6) / 20:
            rows = np.arange(height)[:, None] + np.rint(slope * np.arange(width)).astype(int)
            rows = rows[((rows >= 0) & (rows < height)).all(axis=1)]
            yield view[rows, np.arange(width)].mean(axis=1)


def striped(levels: Windows, their_rises: Windows) -> np.ndarray:
    """For each date, whether a bright band runs right across some of the windows."""
    counts = np.zeros(len(levels[0]))
    for own, rise in zip(levels, their_rises, strict=True):
        side = min(own.shape[1:])
        high = (rise > RULES.jammed_db).sum(axis=(1, 2)) >= side
        for t in np.flatnonzero(high) if side >= 12 else ():
            # Before a flood, ground is brighter than after it, but no brighter than that beside it.
            rest = own[t][rise[t] <= RULES.jammed_db]
            usual = np.median(rest) if rest.size else np.inf
            bright = (own[t] > usual + RULES.jammed_db / 2) & (rise[t] > RULES.jammed_db)
            bright &= own[t] > nan_quantiles(np.delete(own, t, 0), [0.5])[0] + RULES.jammed_db
            is_long = max(bright.any(axis=0).mean(), bright.any(axis=1).mean()) > 0.9
            counts[t] += is_long and any((means > 0.9).any() for means in _lines(bright))
    return counts >= min(3, 1 + len(levels) // 8)


def repeats(windows: Windows) -> np.ndarray:
    """For each date, the first one that has the same pixels."""
    pixels = np.hstack([w[:, ::7, ::7].reshape(len(w), -1) for w in windows])
    firsts, seen = np.arange(len(pixels)), dict[bytes, int]()
    for t, row in enumerate(pixels):
        first = seen.setdefault(row.tobytes(), t)
        is_same = first < t and all(np.array_equal(w[first], w[t], True) for w in windows)
        if is_same and np.unique(row[row == row]).size > RULES.fewest:
            firsts[t] = first
    return firsts
