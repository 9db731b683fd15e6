"""Thresholds from the histogram of a log-ratio in dB."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from sarcd_xr.algorithms.thresholds import rules
from sarcd_xr.algorithms.thresholds.minimum_error import Split, minimum_error
from sarcd_xr.stats.otsu import otsu

SIDES = {"increase": 1, "decrease": -1}
_BINS = 600


class Histogram(NamedTuple):
    """Counts in equal bins from ``-reach`` to ``reach`` dB around ``centre``."""

    counts: np.ndarray
    centre: float
    reach: float

    @property
    def offsets(self) -> np.ndarray:
        return np.asarray(
            (2 * (np.arange(self.counts.size) + 0.5) / self.counts.size - 1) * self.reach
        )

    def facing(self, sign: int) -> "Histogram":
        """The histogram of the ratio (1) or of its inverse (-1)."""
        return Histogram(self.counts[::sign], sign * self.centre, self.reach)

    def folded(self) -> "Histogram":
        """The histogram of the distance from the centre."""
        return self._replace(counts=(self.counts + self.counts[::-1]) * (self.offsets > 0))

    def split(self, model: str) -> Split:
        """The minimum-error cut, on the ratio of amplitudes relative to the centre."""
        return minimum_error(self.counts, 10 ** (self.offsets / 20), model)


def histogram(values: np.ndarray, centre: float) -> Histogram:
    reach = max(1.2 * float(np.quantile(np.abs(values - centre), 1 - 1e-4)), 3.0)
    return Histogram(np.histogram(values - centre, _BINS, (-reach, reach))[0], centre, reach)


def otsu_cut(hist: Histogram, noise_db: float, direction: str) -> float:
    """Otsu's (1979) cut of the distance from the centre, kept clear of unchanged ground."""
    numbers = rules.RULES
    hist = hist.folded() if direction == "both" else hist.facing(SIDES[direction])
    db, width = hist.offsets, 2 * hist.reach / hist.counts.size
    least = max(numbers.least_db, numbers.least_noise * noise_db)
    split = otsu(np.repeat(np.maximum(db, 0), hist.counts * (db < numbers.most_db)))
    cut = least if split is None else (split.last + split.first) / 2
    if cut >= least or not numbers.valley_db:
        return float(max(cut, least))
    trials = np.arange(least, cut, -width)
    density = ndimage.gaussian_filter1d(hist.counts.astype(float), numbers.valley_db / width)
    return float(trials[np.interp(trials, db, density, right=0).argmin()])


def minimum_error_cut(hist: Histogram, model: str, direction: str) -> float:
    """The paper's single cut: of the ratio, of its inverse, or of the larger of the two."""
    cut = (hist.folded() if direction == "both" else hist.facing(SIDES[direction])).split(model)
    return float(20 * np.log10(cut.threshold) + hist.reach / _BINS)
