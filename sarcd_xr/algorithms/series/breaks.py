"""Screen every pixel quickly, then place the breaks of the few that are flagged.

``logs`` are those of intensity (polarisation, time, ...), with NaN for no data and the main
polarisation first. ``orbit`` numbers each date's orbit from 0.
"""

from typing import NamedTuple

import numpy as np

from sarcd_xr.algorithms.series import known_date, locate, omnibus, robust, rules, segments
from sarcd_xr.stats import DB_PER_LOG


class Settings(NamedTuple):
    """The test of one size of neighbourhood."""

    method: str
    pfa: float
    looks: float
    min_db: float
    min_duration: int
    max_changes: int | None
    serial: robust.Autocorrelation = robust.Autocorrelation()
    #: For a known date: the index of the first date after it, and the scene's variances.
    at: int | None = None
    spread: known_date.Spread | None = None
    #: The least change of a neighbourhood whose level comes back.
    passing_db: float = 0
    #: The fewest dates of a brief dip; with 0 there is no test for one.
    shortest_dip: int = 0
    #: For each date, the standard deviation in dB of what wide patches of the scene did.
    patchiness: tuple[float, ...] = ()


def just_under(threshold: float, score: np.ndarray) -> np.ndarray:
    """Changes too small or too short to count rank just below those that do, in their own order."""
    return np.asarray(threshold * (1 - 0.01 * threshold / score))


def search(
    logs: np.ndarray, orbit: np.ndarray, settings: Settings, rival: np.ndarray | float = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The score of all pixels, the indices of those with breaks, and their breaks (pixel, time).

    Breaks are placed only where the score beats that of a ``rival``.
    """
    method, pfa, looks, min_db, shortest, most, serial, at, spread, _, dip, _ = settings
    limits = (shortest, float(min_db / DB_PER_LOG), most or orbit.size)
    threshold = -np.log10(pfa)
    if at is not None:
        if spread is None:
            score = known_date.gamma_screen(np.exp(logs), orbit, at, looks)
        else:
            score = known_date.screen(np.exp(logs), orbit, at, spread)
        flagged = np.flatnonzero(score > np.maximum(threshold, rival))
        cuts = np.tile(np.arange(orbit.size) == at, (len(flagged), 1))
        sizes = segments.largest(logs.take(flagged, axis=2), orbit, cuts)[1]
        cuts[np.abs(sizes).max(axis=1, initial=0) < limits[1]] = False
    elif method == "robust":
        score, brief, penalty = robust.screen(logs, orbit, shortest, pfa, serial, dip)
        numbers, least = rules.BREAKS, np.maximum(threshold, rival)
        flagged = np.flatnonzero(np.maximum(score, brief) > least)
        cuts, wanted = np.zeros((len(flagged), orbit.size), bool), (score > least)[flagged]
        own, penalty = logs.take(flagged[wanted], axis=2), numbers.keep * penalty[flagged[wanted]]
        cuts[wanted] = locate.locate(own, orbit, penalty, limits, float(numbers.clip))
        if (wanted := (brief > least)[flagged] & ~cuts.any(axis=1)).any():
            own, limits = logs.take(flagged[wanted], axis=2), (dip, *limits[1:])
            cuts[wanted] = locate.locate_dips(own, orbit, limits, numbers.longest_dip)
        score = np.maximum(score, brief)
    else:
        score = omnibus.screen(np.exp(logs), orbit, looks)
        flagged = np.flatnonzero(score > np.maximum(threshold, rival))
        cuts = omnibus.locate(logs.take(flagged, axis=2), orbit, looks, pfa, *limits)
    kept = cuts.any(axis=1)
    score[flagged[~kept]] = just_under(threshold, score[flagged[~kept]])
    return score, flagged[kept], cuts[kept]


def maps_of(
    logs: np.ndarray,
    changed: np.ndarray,
    cuts: np.ndarray,
    orbit: np.ndarray,
    score: np.ndarray,
    before: np.ndarray,
    sign: int,
    most: int | None,
) -> dict[str, np.ndarray]:
    """Maps of all pixels, from the ``logs`` and the breaks (pixel, time) of those that ``changed``.

    ``before`` is every pixel's mean intensity. With a ``sign``, only the ``most`` largest breaks of
    that sign count. ``first`` and ``last`` are date indices, -1 where there is no break.
    """
    facts, cuts = segments.describe(logs, orbit, cuts, sign, most or orbit.size)
    kept = cuts.any(axis=1)
    changed, cuts = changed[kept], cuts[kept]
    valid = ~np.isnan(score)
    after, jump = before.copy(), np.where(valid, 0.0, np.nan)
    jump[changed], before[changed], after[changed] = facts[:, kept]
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
    cuts = search(np.log(intensity[..., None]).astype(np.float32), orbit, settings)[2]
    return np.flatnonzero(cuts)


def pixel_levels(logs: np.ndarray, orbit: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """For each date of one pixel, the mean of the ``logs`` of its segment and orbit."""
    segment = np.searchsorted(breaks, np.arange(orbit.size), side="right")
    cell = segment * (orbit.max() + 1) + orbit
    known = ~np.isnan(logs)
    totals = np.array([np.bincount(cell, row) for row in np.where(known, logs, 0)])
    counts = np.array([np.bincount(cell, row) for row in known])
    return np.asarray((totals / np.where(counts, counts, np.nan))[:, cell])
