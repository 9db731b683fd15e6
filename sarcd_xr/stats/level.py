"""The level of unchanged ground, among log-ratios of which a large share may have changed.

Values are natural logs of intensity, unless they are named as dB.
"""

import numpy as np

from sarcd_xr.stats import DB_PER_LOG
from sarcd_xr.stats.robust import IQR_PER_STD

#: Fewer values cannot tell a level from a change.
FEWEST = 16
#: Classes of ground lie at least this far (1 dB) apart.
APART = 0.23
#: A mode that is a third as dense as the main one may be the unchanged ground. The dry land of a
#: flooded scene may be rarer, and is at least 4.5 dB less dark.
_RAREST, _RAREST_DRY, _DRIER = 3, 30, 4.5 / DB_PER_LOG
_FEWEST_FOR_MODE, _ENOUGH = 100, 100_000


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


def unchanged_mode(values: np.ndarray, flooded: bool = False) -> float:
    """The main mode, or a major one that stands apart from it and is nearer to 0.

    If the scene may be ``flooded``, a minor one will do that is much less dark.
    """
    ordered, near = np.sort(values), APART / 2

    def density(at: np.ndarray) -> np.ndarray:
        return np.asarray(np.searchsorted(ordered, at + near) - np.searchsorted(ordered, at - near))

    counts = density(ordered)
    main = ordered[counts.argmax()]
    rivals = (np.abs(ordered) < abs(main)) & (density((ordered + main) / 2) < counts / 2)
    is_dry = flooded & (ordered > main + _DRIER)
    rivals &= counts > counts.max() / np.where(is_dry, _RAREST_DRY, _RAREST)
    return float(ordered[(counts * rivals).argmax()] if rivals.any() else main)


def unchanged_db(db: np.ndarray) -> float:
    """The centre of the `unchanged_mode` of a pair's finite ratios, in dB as they are."""
    if len(db) < _FEWEST_FOR_MODE:
        return float(np.median(db))
    logs = db[:: max(1, len(db) // _ENOUGH)] / DB_PER_LOG
    mode = unchanged_mode(logs, flooded=True)
    centre = shorth(logs[np.abs(logs - mode) < APART])[0]
    return DB_PER_LOG * (mode if np.isnan(centre) else centre)
