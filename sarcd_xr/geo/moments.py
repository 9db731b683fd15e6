"""The moment that a text names."""

import re
from datetime import datetime

import numpy as np

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NUMERIC_DATE = re.compile(
    r"(?<!\d)((?:19|20)\d\d)([-_.]?)(\d\d)\2(\d\d)"
    # The parts of a time are joined alike, which those of a second date, 2024-01-31, are not.
    r"(?:[t_ -]?(\d\d)([-:]?)(\d\d)\6(\d\d))?(?!\d)"
)
_SNAP_DATE = re.compile(rf"(?<!\d)(\d\d)({'|'.join(_MONTHS)})(\d{{4}})(?!\d)")


def date_in(name: object) -> np.datetime64 | None:
    """The first real date, with its time of day if one follows."""
    text = str(name).lower()
    candidates = [
        [int(part or 0) for part in match.group(1, 3, 4, 5, 7, 8)]
        for match in _NUMERIC_DATE.finditer(text)
    ]
    for day, month, year in _SNAP_DATE.findall(text):
        candidates.append([int(year), _MONTHS.index(month) + 1, int(day), 0, 0, 0])
    for y, m, d, hour, minute, second in candidates:
        for clock in ((hour, minute, second), (0, 0, 0)):
            try:
                return np.datetime64(datetime(y, m, d, *clock), "ns")
            except ValueError:
                continue
    return None
