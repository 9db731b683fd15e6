"""Estimate the equivalent number of looks (ENL).

The ratio of two independent gamma variables of one mean follows Fisher's F(2L, 2L), whatever that
mean. A quantile of the absolute log-ratio therefore gives L without a homogeneous area.
"""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import cast

import numpy as np
from scipy import special

#: High enough to see the speckle beside steady targets, low enough to ignore changed pixels.
_QUANTILE = 0.75
_MOST_RATIOS, _ENOUGH_RATIOS = 250_000, 100_000
#: A test over many dates needs finer looks, and centring few ratios narrows their spread.
_ENOUGH_PER_DATE = 2048
#: Fewer ratios than this in a pair of dates cannot tell its gain from its speckle.
_FEWEST_TO_CENTRE = 64
#: Speckle has one look or more. A wider spread than that comes from change.
_CANDIDATES = np.geomspace(1.0, 1000.0, 256)
#: Pixels this far apart have all but independent speckle in the usual products.
_INDEPENDENT_LAG = 3
_MOST_CORRELATION = 0.8


@cache
def _spreads(quantile: float) -> np.ndarray:
    return np.asarray(
        special.logit(special.betaincinv(_CANDIDATES, _CANDIDATES, (1 + quantile) / 2))
    )


def looks_from_log_ratios(log_ratios: np.ndarray, quantile: float = _QUANTILE) -> float:
    """The looks at which centred log-ratios of intensities have the observed spread."""
    spread = np.quantile(np.abs(log_ratios), quantile)
    position = np.log(max(float(spread), 1e-12))
    return float(np.exp(np.interp(-position, -np.log(_spreads(quantile)), np.log(_CANDIDATES))))


def _successive_log_ratios(stack: np.ndarray) -> Iterable[np.ndarray]:
    """For each date, the log-ratio to each pixel's last date with data."""
    previous = np.log(stack[0])
    for image in stack[1:]:
        current = np.log(image)
        ratios = current - previous
        ratios = ratios[np.isfinite(ratios)]
        # A date that repeats the last one says nothing about speckle.
        if ratios.any():
            yield ratios - np.median(ratios) if ratios.size >= _FEWEST_TO_CENTRE else ratios
        previous = np.where(np.isfinite(current), current, previous)


def temporal_looks(stack: np.ndarray) -> float:
    """Looks from the ratios of successive dates of an intensity series (time, ...).

    Texture cancels in the ratios, a gain on a whole date is removed, and a change touches only
    one ratio of its pixel. A series with no variation gets the largest value, 1000.
    """
    pixels = stack.reshape(len(stack), -1)
    enough = max(_ENOUGH_RATIOS, _ENOUGH_PER_DATE * len(stack))
    pixels = pixels[:, :: max(1, int(np.isfinite(pixels).sum()) // enough)]
    ratios = list(_successive_log_ratios(pixels))
    return looks_from_log_ratios(np.concatenate(ratios) if ratios else np.zeros(1))


def pooled_looks(looks: float, correlation: float, size: int) -> float:
    """The looks of means over squares, if adjacent pixels have this `speckle_correlation`.

    Ratios of the means themselves would count every change as speckle, and so depend on the crop.
    """
    return looks * (size**2 / (size + 2 * (size - 1) * correlation)) ** 2


def _differences(logs: Sequence[np.ndarray], lag: int) -> np.ndarray:
    """Differences of the pixels ``lag`` apart along y and along x, without flat fill."""
    parts = [(log[..., lag:, :] - log[..., :-lag, :]).ravel() for log in logs]
    parts += [(log[..., lag:] - log[..., :-lag]).ravel() for log in logs]
    differences = np.concatenate(parts)
    differences = differences[np.isfinite(differences) & (differences != 0)]
    return cast(np.ndarray, differences[:: max(1, differences.size // _MOST_RATIOS)])


def spatial_looks(windows: Sequence[np.ndarray]) -> float:
    """Looks from the ratios of nearby pixels in intensity windows (..., y, x).

    Adjacent pixels share some of their speckle, so those compared lie a little further apart.
    Fine texture counts as speckle. An image with no variation gets the largest value, 1000.
    """
    logs = [np.log(window) for window in windows]
    for lag in range(_INDEPENDENT_LAG, 0, -1):
        if (ratios := _differences(logs, lag)).size:
            return looks_from_log_ratios(ratios)
    return looks_from_log_ratios(np.zeros(1))


def speckle_correlation(windows: Sequence[np.ndarray]) -> float:
    """The correlation of the speckle of adjacent pixels, from intensity windows (time, y, x).

    With several dates it is measured on their ratios, in which texture cancels.
    """
    logs = [np.log(window) for window in windows]
    logs = [np.diff(log, axis=0) if len(log) > 1 else log for log in logs]
    near, far = _differences(logs, 1), _differences(logs, _INDEPENDENT_LAG)
    if min(near.size, far.size) < _FEWEST_TO_CENTRE:
        return 0.0
    spread = np.quantile(np.abs(near), _QUANTILE) / np.quantile(np.abs(far), _QUANTILE)
    return float(np.clip(1 - spread**2, 0, _MOST_CORRELATION))
