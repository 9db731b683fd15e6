"""The ratio filter: the despeckled temporal mean times each date's despeckled ratio to it.

The mean holds the detail that the dates share. The ratio is flat wherever nothing changed, and so
can be smoothed hard.
"""

import numpy as np
from scipy import special

from sarcd_xr.algorithms.speckle import nonlocal_means as spatial
from sarcd_xr.stats.windows import window_mean

#: No pixel further away than this has any effect.
REACH = 2 * spatial.REACH
_GHOST_CONTRAST = 4
_GHOST_PROBABILITY = 0.05


def ratio_filter(stack: np.ndarray, looks: float, correlation: float = 0.0) -> np.ndarray:
    """Despeckle a (time, y, x) intensity series."""
    counts = np.isfinite(stack).sum(axis=0)
    mean = np.nansum(stack, axis=0, dtype=float) / np.where(counts, counts, np.nan)
    shared = spatial.nonlocal_means(mean.astype(np.float32), looks * len(stack), correlation)
    out = np.empty(stack.shape, np.float32)
    for date, image in enumerate(stack):
        out[date] = shared * spatial.nonlocal_means(image / shared, looks, correlation)
    return _without_ghosts(out, stack, looks)


def _without_ghosts(estimate: np.ndarray, stack: np.ndarray, looks: float) -> np.ndarray:
    """Give a bright point that the mean spread over all dates back to its own.

    On the other dates it is a lone dark pixel of the ratio, which the spatial filter takes for
    speckle. They get the mean of their surroundings, and its own dates keep their values.
    """
    nearby = window_mean(stack, 3)
    faintest = float(special.gammaincinv(looks, _GHOST_PROBABILITY)) / looks
    ghosts = (estimate > _GHOST_CONTRAST * nearby) & (stack < faintest * estimate)
    return np.where(ghosts, nearby, np.where(ghosts.any(axis=0), stack, estimate))
