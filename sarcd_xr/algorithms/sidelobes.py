"""Which pieces of a map of targets are the sidelobes of a brighter one.

A point's sidelobes lie along range and azimuth. Without a window their power is at most
``1 / (pi * d)**2`` of its own, ``d`` pixels away, and a window only lowers them.
"""

import numpy as np

#: Sidelobes are sought so many pixels away, where they are 52 dB down.
REACH = 128
#: Geocoding turns range and azimuth off the rows and columns by about 14 degrees, or this slope.
_SLOPE = 0.25


def are_sidelobes(
    pieces: tuple[np.ndarray, np.ndarray, np.ndarray],
    index: np.ndarray,
    power: np.ndarray,
    width: int,
) -> np.ndarray:
    """Whether each piece's mean power is under the sidelobes that brighter pixels cast on its peak.

    ``pieces`` holds the flat index of each peak, its power and the mean power. All the pixels of
    the targets have a sorted flat ``index`` and a ``power``, in an image of that ``width``.
    """
    (rows, columns), found = np.divmod(index, width), np.zeros(len(pieces[0]), bool)
    for n, (place, peak, mean) in enumerate(zip(*pieces, strict=True)):
        row, column = divmod(place, width)
        band = slice(*rows.searchsorted([row - REACH, row + REACH + 1]))
        near = band.start + np.flatnonzero(
            (power[band] > peak) & (abs(columns[band] - column) <= REACH)
        )
        off, along = np.sort([abs(rows[near] - row), abs(columns[near] - column)], axis=0)
        cast = power[near] / (np.pi * along) ** 2
        found[n] = cast[off <= _SLOPE * along + 0.5].sum() >= mean
    return found
