"""Screen every pixel quickly, then place the breaks of the few that are flagged.

``intensity`` is (polarisation, time, ...) with NaN for no data, the main
polarisation first. ``orbit`` numbers each date's orbit from 0.
"""

from typing import NamedTuple

import numpy as np

from sarcd_xr.algorithms.series import locate, omnibus, robust, segments

DB_PER_LOG = 10 / np.log(10)


class Settings(NamedTuple):
    """The options of ``breaks``, all settled."""

    method: str
    pfa: float
    looks: float
    min_db: float
    min_duration: int
    max_changes: int | None


def _logs(intensity: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    return np.asarray(np.log(intensity.take(pixels, axis=2)))


def _search(
    intensity: np.ndarray, orbit: np.ndarray, settings: Settings
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The score of all pixels, the indices of those with breaks, and their breaks (pixel, time)."""
    method, pfa, looks, min_db, shortest, most = settings
    limits = (shortest, float(min_db / DB_PER_LOG), most or orbit.size)
    threshold = -np.log10(pfa)
    if method == "robust":
        score, penalty = robust.screen(intensity, orbit, shortest, pfa)
        flagged = np.flatnonzero(score > threshold)
        cuts = locate.locate(_logs(intensity, flagged), orbit, penalty[flagged], *limits)
    else:
        score = omnibus.screen(intensity, orbit, looks)
        flagged = np.flatnonzero(score > threshold)
        cuts = omnibus.locate(_logs(intensity, flagged), orbit, looks, pfa, *limits)
    kept = cuts.any(axis=1)
    # Changes too small or too short to count rank just below those that do, in their own order.
    dropped = flagged[~kept]
    score[dropped] = threshold * (1 - 0.01 * threshold / score[dropped])
    return score, flagged[kept], cuts[kept]


def find_breaks(
    intensity: np.ndarray, orbit: np.ndarray, settings: Settings
) -> dict[str, np.ndarray]:
    """Maps of the breaks in float32 ``intensity`` (polarisation, time, pixel).

    ``first`` and ``last`` are date indices, -1 where there is no break.
    """
    score, changed, cuts = _search(intensity, orbit, settings)
    total, count = omnibus.channel_totals(intensity[0], np.arange(orbit.size))
    valid = ~np.isnan(score)
    before = total / np.where(count, count, np.nan)
    after, jump = before.copy(), np.where(valid, 0.0, np.nan)
    jump[changed], before[changed], after[changed] = segments.describe(
        _logs(intensity, changed), orbit, cuts
    )
    first, last = np.full((2, score.size), -1)
    first[changed] = cuts.argmax(axis=1)
    last[changed] = orbit.size - 1 - cuts[:, ::-1].argmax(axis=1)
    n_changes = np.zeros(score.size, np.int16)
    n_changes[changed] = cuts.sum(axis=1)
    return {
        "change": n_changes > 0,
        "score": score,
        "valid": valid,
        "first": first,
        "last": last,
        "n_changes": n_changes,
        "change_db": DB_PER_LOG * jump,
        "before": before,
        "after": after,
    }


def pixel_breaks(intensity: np.ndarray, orbit: np.ndarray, settings: Settings) -> np.ndarray:
    """The index of the first date of each new segment, for one pixel (polarisation, time)."""
    cuts = _search(np.ascontiguousarray(intensity[..., None], np.float32), orbit, settings)[2]
    return np.flatnonzero(cuts)


def pixel_levels(logs: np.ndarray, orbit: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """For each date of one pixel, the mean of the ``logs`` of its segment and orbit."""
    segment = np.searchsorted(breaks, np.arange(orbit.size), side="right")
    cell = segment * (orbit.max() + 1) + orbit
    known = ~np.isnan(logs)
    totals = np.array([np.bincount(cell, row) for row in np.where(known, logs, 0)])
    counts = np.array([np.bincount(cell, row) for row in known])
    return np.asarray((totals / np.where(counts, counts, np.nan))[:, cell])
