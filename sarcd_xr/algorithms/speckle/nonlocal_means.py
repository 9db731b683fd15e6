"""Non-local means for gamma speckle.

Patches are compared in the log, where speckle has the same spread everywhere, and pixels are
averaged in intensity, which keeps the mean. The first pass is guided by a slightly blurred image,
the second by the first. Bright points have no look-alikes and are set aside.
"""

import numpy as np
from scipy import special

from sarcd_xr.algorithms.speckle.patches import PATCH_RADIUS, patch_mean
from sarcd_xr.stats.windows import window_mean, window_sum

_BLUR = (1.0, 2.0, 1.0)
#: Search radius, then the distances at which a weight starts to fall and reaches zero. Distances
#: are in units of the mean distance of two patches of the blurred image's speckle.
_PASSES = ((4, 1.0, 5.0), (7, 0.0, 2.5))
_POINT_RADIUS = 3
_POINT_PFA = 1e-5

#: No pixel further away than this has any effect.
REACH = _POINT_RADIUS + len(_BLUR) // 2 + sum(radius + PATCH_RADIUS for radius, *_ in _PASSES)


def nonlocal_means(image: np.ndarray, looks: float, correlation: float = 0.0) -> np.ndarray:
    """Despeckle a (y, x) intensity whose adjacent pixels' speckle has this ``correlation``."""
    points = _bright_points(image, looks)
    rest = np.where(points, np.float32(np.nan), image)
    noise = 2 * float(special.polygamma(1, _blurred_looks(looks, correlation)))
    estimate = window_mean(rest, _BLUR)
    for radius, alike, unlike in _PASSES:
        guide = np.log(np.maximum(estimate, np.finfo(np.float32).tiny))
        estimate = patch_mean(rest, guide, radius, alike * noise, unlike * noise)
    return np.where(points, image, estimate)


def _blurred_looks(looks: float, correlation: float) -> float:
    """The looks after the blur, if the correlation falls with distance as a Gaussian."""
    shares = np.divide(_BLUR, sum(_BLUR))
    lags = np.subtract.outer(np.arange(len(_BLUR)), np.arange(len(_BLUR)))
    return looks / float(shares @ correlation ** (lags**2) @ shares) ** 2


def _bright_points(image: np.ndarray, looks: float) -> np.ndarray:
    """Pixels too far above the mean of their neighbours to be speckle, by Fisher's law."""
    side = 2 * _POINT_RADIUS + 1
    valid = np.isfinite(image)
    known = np.where(valid, image, np.float32(0))
    total = window_sum(known, side)
    count = window_sum(valid.astype(np.float32), side).astype(np.uint8)
    # A pixel's share of the sum of n pixels follows a beta law. Alone, it is no point.
    others = np.arange(1, side * side)
    shares = np.r_[1, 1, special.betaincinv(looks, looks * others, 1 - _POINT_PFA)]
    return np.asarray(known > total * shares.astype(np.float32)[count])
