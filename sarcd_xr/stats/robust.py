"""Estimates that the changed pixels of a sample do not sway."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

#: Of normal values, in standard deviations: the interquartile range, and the mean absolute
#: difference of two.
IQR_PER_STD, MEAN_DIFFERENCE_PER_STD = 1.35, 1.13
#: A value measures nothing if it lies so many interdecile ranges from the median. Radar has real
#: targets far beyond that, so an intensity must be so many times (80 dB) the upper decile.
_WILD_RANGES, _WILD_INTENSITY = 50, 1e8


def nan_quantiles(values: np.ndarray, shares: Sequence[float]) -> list[np.ndarray]:
    """`numpy.nanquantile` along the first axis, without its loop over the others."""
    if values.ndim == 1 and len(shares) == 1 and values.size and np.isfinite(values).all():
        at = shares[0] * (values.size - 1)
        parted = np.partition(values, int(at))
        low, high = parted[int(at)], parted[math.ceil(at) :].min()
        return [np.asarray(low + (high - low) * (at % 1), values.dtype)]
    ordered, last = np.sort(values, axis=0), np.maximum(np.isfinite(values).sum(axis=0) - 1, 0)
    found = []
    for at in (share * last for share in shares):
        low, high = (
            np.take_along_axis(ordered, f(at).astype(int)[None], 0)[0] for f in (np.floor, np.ceil)
        )
        found.append((low + (high - low) * (at % 1)).astype(values.dtype))
    return found


def mad_std(deviations: np.ndarray, quantile: float = 0.5) -> np.ndarray:
    """The standard deviation along the first axis, from the median absolute deviation (MAD).

    The ``deviations`` are already centred. NaN is skipped, and an empty array gives 0. A lower
    ``quantile`` than the median bears a larger share of outliers.
    """
    if not len(deviations):
        return np.zeros(deviations.shape[1:])
    size = nan_quantiles(np.abs(deviations + 0.0), [quantile])[0].astype(float)
    return np.asarray(size / special.ndtri(0.5 + quantile / 2))


def wild_limits(values: np.ndarray, is_intensity: bool) -> tuple[np.float64, np.float64]:
    """The limits past which a value of this finite sample is a fill value, or a fault."""
    low, middle, high = np.quantile(values.astype(float) if values.size else 0, [0.1, 0.5, 0.9])
    reach = (_WILD_INTENSITY * abs(high) if is_intensity else _WILD_RANGES * (high - low)) or np.inf
    return np.float64(middle - reach), np.float64(middle + reach)
