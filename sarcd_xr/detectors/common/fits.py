"""Parts of a fit that several detectors have. This module imports no NumPy."""

from dataclasses import dataclass


@dataclass(frozen=True)
class GainFit:
    """Each date's gain at a few rows and columns of the scene."""

    time: tuple[str, ...]
    rows: tuple[float, ...]
    columns: tuple[float, ...]
    #: (time, row, column)
    db: tuple[tuple[tuple[float, ...], ...], ...]
    #: The map coordinates of those rows and columns, if the scene has any.
    y: tuple[float, ...] | None = None
    x: tuple[float, ...] | None = None
