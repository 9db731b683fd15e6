"""Otsu's threshold, on the values themselves and so with no bins."""

from typing import NamedTuple

import numpy as np


class Split(NamedTuple):
    #: The largest value of the lower class, and the smallest of the upper one.
    last: float
    first: float
    #: The means of the two classes, and the lower one's share of the values.
    low: float
    high: float
    share: float


def otsu(values: np.ndarray, fewest_low: int = 1, fewest_high: int = 1) -> Split | None:
    """The split of finite values with the most variance between its classes; None if too few."""
    ordered = np.sort(values).astype(float)
    below = np.arange(fewest_low, len(ordered) - fewest_high + 1)
    if not below.size:
        return None
    sums, above = np.cumsum(ordered), len(ordered) - below
    low, high = sums[below - 1] / below, (sums[-1] - sums[below - 1]) / above
    best = ((high - low) ** 2 * below * above).argmax()
    count = below[best]
    return Split(ordered[count - 1], ordered[count], low[best], high[best], count / len(ordered))
