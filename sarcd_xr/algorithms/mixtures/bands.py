"""What is done to the bands before objects are sought: wild values are held in, many bands cut."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from sarcd_xr.stats.robust import wild_limits

#: The EM's window has too few pixels to pay for components with more bands of one image.
_MOST_BANDS = 3


def limits_of(values: np.ndarray, is_gamma: np.ndarray) -> np.ndarray:
    """Generous (band, 2) limits of these (band, pixel) values, which no wild value sways."""
    limits = np.tile([-3e38, 3e38], (len(values), 1))
    for limit, band, speckled in zip(limits, values, is_gamma, strict=True):
        band = band[np.isfinite(band) & ((band > 0) | ~speckled)].astype(float)
        if band.size and np.ptp(np.quantile(band, [0.1, 0.9])):
            least, most = wild_limits(band, speckled)
            tame = band[(least <= band) & (band <= most)]
            low, high = np.quantile(np.log(tame) if speckled else tame, [0.002, 0.998])
            # A lone pixel joins an object beside it, whose mean it must not move.
            limit[:] = (0, np.exp(high + 2)) if speckled else (2 * low - high, 2 * high - low)
    return cast(np.ndarray, np.clip(limits, -3e38, 3e38))


def leading_axes(values: np.ndarray, bands: Sequence[int], is_gamma: np.ndarray) -> np.ndarray:
    """Orthonormal rows that keep the leading principal components of each large optical image."""
    rows, start = [], 0
    values = values[:, np.isfinite(values).all(axis=0)].astype(float)
    for count in bands:
        axes = np.eye(len(values))[start : start + count]
        if count > _MOST_BANDS and not is_gamma[start] and values.shape[1] > 1:
            axes = np.linalg.eigh(np.cov(axes @ values))[1].T[-_MOST_BANDS:] @ axes
        rows.append(axes)
        start += count
    return np.concatenate(rows)
