"""The level of unchanged ground, among log-ratios of which a large share may have changed.

Values are natural logs of intensity, unless they are named as dB.
"""

import numpy as np
from scipy import ndimage

from sarcd_xr.stats import DB_PER_LOG, rules
from sarcd_xr.stats.robust import IQR_PER_STD

#: Fewer values cannot tell a level from a change.
FEWEST = 16
#: The bins, in dB from the median, in which peaks are looked for.
_EDGES = np.linspace(-30.01, 30.01, 3002)


def shorth(values: np.ndarray) -> tuple[float, float]:
    """The centre of the shortest half of the finite values, reweighted, and its standard error.

    Unlike a median, it is not drawn towards a flood that covers a third of them.
    """
    values = np.sort(values[np.isfinite(values)])
    if len(values) < FEWEST:
        return np.nan, np.nan
    half = len(values) // 2
    widths = values[half:] - values[: len(values) - half]
    start = int(widths.argmin())
    centre, deviation = values[start] + widths[start] / 2, widths[start] / IQR_PER_STD
    for _ in range(3):
        near = values[np.abs(values - centre) <= 2.5 * deviation + 1e-6]
        centre = near.mean()
    return float(centre), float(1.2 * deviation / np.sqrt(len(near)))


def unchanged_db(db: np.ndarray, flooded: bool = False) -> float:
    """Of the major peaks in the density of finite ratios, the one that is nearest to 0 dB.

    If the scene may be ``flooded``, a minor one will do that is much less dark than the highest.
    """
    numbers, middle = rules.RULES, float(np.median(db))
    counts = np.histogram(db - middle, len(_EDGES) - 1, (_EDGES[0], _EDGES[-1]))[0].astype(float)
    if len(db) < FEWEST or not counts.any():
        return middle
    density = ndimage.gaussian_filter1d(counts, numbers.apart_db / 2 / (_EDGES[1] - _EDGES[0]))
    levels = middle + (_EDGES[1:] + _EDGES[:-1]) / 2
    is_dry = flooded & (levels > levels[density.argmax()] + numbers.water_db)
    is_major = density * np.where(is_dry, numbers.rarest_dry, numbers.rarest) >= density.max()
    peaks = levels[is_major & (density == ndimage.maximum_filter1d(density, 3))]
    return float(peaks[np.abs(peaks).argmin()])


def unchanged_level(values: np.ndarray) -> float:
    """The same, for natural logs."""
    return unchanged_db(values * DB_PER_LOG) / DB_PER_LOG
