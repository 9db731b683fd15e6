"""An ROC curve from tallies of scores that can be merged in any order, in bounded memory."""

from typing import NamedTuple

import numpy as np

EXACT_SCORES = 2**22
COARSE_BINS = 2**18
_SIGN = np.uint64(1 << 63)


class Roc(NamedTuple):
    """The rates when scores at or above each threshold are flagged. The first point flags none."""

    fpr: np.ndarray
    tpr: np.ndarray
    thresholds: np.ndarray


class Tally(NamedTuple):
    """Pixels per score. A key is an integer that sorts as its score does."""

    keys: np.ndarray
    counts: np.ndarray  # (keys, 2): unchanged, changed
    dropped_bits: int


def tally(scores: np.ndarray, changed: np.ndarray) -> Tally:
    """Count the unchanged and changed pixels of each score. No score may be NaN."""
    bits = (scores.astype(np.float64) + 0.0).view(np.uint64)  # adding zero turns -0.0 into 0.0
    keys = np.where(bits & _SIGN, ~bits, bits | _SIGN)
    parts = []
    for row, members in zip(np.eye(2, dtype=np.int64), (~changed, changed), strict=True):
        distinct, counts = np.unique(keys[members], return_counts=True)
        parts.append(Tally(distinct, counts[:, None] * row, 0))
    return merge(*parts)


def merge(*parts: Tally) -> Tally:
    """Add tallies. Too many scores are binned by dropping the fewest low bits that suffice."""
    bits = max(part.dropped_bits for part in parts)
    if bits:  # shrinking the exact parts first keeps the sort small
        parts = tuple(_binned(part.keys, part.counts, bits) for part in parts)
    keys = np.concatenate([part.keys for part in parts])
    order = np.argsort(keys, kind="stable")
    counts = np.concatenate([part.counts for part in parts])[order]
    merged = _binned(keys[order], counts, bits)
    if merged.keys.size <= (COARSE_BINS if merged.dropped_bits else EXACT_SCORES):
        return merged
    # Neighbours stay apart as long as their highest differing bit is kept.
    differences = np.partition(merged.keys[1:] ^ merged.keys[:-1], -COARSE_BINS)
    return _binned(merged.keys, merged.counts, int(differences[-COARSE_BINS]).bit_length())


def _binned(keys: np.ndarray, counts: np.ndarray, dropped_bits: int) -> Tally:
    if keys.size:
        keys = keys >> np.uint64(dropped_bits) << np.uint64(dropped_bits)
        starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
        keys, counts = keys[starts], np.add.reduceat(counts, starts)
    return Tally(keys, counts, dropped_bits)


def curve(scores: Tally) -> Roc:
    """The curve through every score. The rate of an absent class is NaN."""
    keys = scores.keys[::-1]
    values = np.where(keys & _SIGN, keys ^ _SIGN, ~keys).view(np.float64)
    flagged = np.cumsum(np.vstack([[0, 0], scores.counts[::-1]]), axis=0)
    fpr, tpr = (flagged / np.where(flagged[-1], flagged[-1], np.nan)).T
    # The bin of minus infinity starts at a key that is no number.
    return Roc(fpr, tpr, np.r_[np.inf, np.where(np.isnan(values), -np.inf, values)])


def area_and_equal_error(roc: Roc) -> tuple[float, float]:
    """The AUC, and the rate where false alarms equal misses, with straight lines between points."""
    fpr, tpr, _ = roc
    if np.isnan(fpr[-1] + tpr[-1]):
        return np.nan, np.nan
    area = np.sum(np.diff(fpr) * (tpr[1:] + tpr[:-1])) / 2
    return float(area), float(np.interp(1, fpr + tpr, fpr))
