"""Settle a doubtful date of change by the pixel's neighbours."""

import numpy as np

from sarcd_xr.stats.robust import mad_std

#: Only neighbours in the same square of the scene vote, so that tiles need no overlap.
CELL = 64
#: Dates further apart are different events.
_MOST_SHIFT = 2
#: A step of this many standard deviations, by the MAD of successive differences, dates itself.
_CLEAR = 6.0
_OFFSETS = [(i, j) for i in (0, 1, 2) for j in (0, 1, 2) if (i, j) != (1, 1)]


def agreed_dates(
    first: np.ndarray, step_db: np.ndarray, intensity: np.ndarray, origin: tuple[int, int]
) -> np.ndarray:
    """``first`` (y, x), the index of a lone break or -1, moved to where most neighbours have it.

    ``intensity`` is the (time, y, x) series. No pixel gains or loses a break.
    """
    rows, cols = np.nonzero(first >= 0)
    signed = np.pad(np.where(first >= 0, first * np.sign(np.nan_to_num(step_db)), 0), 1)
    own = signed[rows + 1, cols + 1]
    y, x = (rows + origin[0]) % CELL, (cols + origin[1]) % CELL
    around = np.stack(
        [
            signed[rows + i, cols + j] * ((y + i - 1) // CELL == 0) * ((x + j - 1) // CELL == 0)
            for i, j in _OFFSETS
        ]
    )
    shifts = np.arange(-_MOST_SHIFT, _MOST_SHIFT + 1)
    votes = np.stack(
        [((around == own + shift) & (around * own > 0)).sum(axis=0) for shift in shifts]
    )
    moved = (votes.max(axis=0, initial=0) >= 3) & (
        votes.max(axis=0, initial=0) > votes[_MOST_SHIFT] + 1
    )
    rows, cols = rows[moved], cols[moved]
    dates = np.abs(own + shifts[votes.argmax(axis=0)])[moved].astype(int)
    db = 10 * np.log10(intensity[:, rows, cols])
    doubtful = np.abs(step_db[rows, cols]) < _CLEAR * mad_std(np.diff(db, axis=0)) / np.sqrt(2)
    doubtful &= np.isfinite(db[dates, np.arange(len(dates))])
    out = first.copy()
    out[rows[doubtful], cols[doubtful]] = dates[doubtful]
    return out
