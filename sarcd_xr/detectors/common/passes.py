"""Dates as a fit records them, and which of them are one pass of the satellite."""

from collections.abc import Sequence

import numpy as np

_SAME_PASS = np.timedelta64(10, "m")


def labels_of(times: np.ndarray) -> list[str]:
    return [str(t) for t in (times.astype("datetime64[s]") if times.dtype.kind == "M" else times)]


def same_passes(labels: Sequence[str], known: Sequence[str]) -> list[int]:
    """Each label's index among the known ones, or -1. The next burst comes seconds later."""
    if "T" in labels[0] and "T" in known[0]:
        apart = np.abs(np.subtract.outer(*(np.array(d, "datetime64[s]") for d in (labels, known))))
        return list(np.where(apart.min(axis=1) < _SAME_PASS, apart.argmin(axis=1), -1))
    return [known.index(label) if label in known else -1 for label in labels]
