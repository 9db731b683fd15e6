"""Thresholds from the histogram of a log-ratio in dB, one for each side."""

from typing import NamedTuple

import numpy as np

from sarcd_xr.algorithms.thresholds.minimum_error import Split, minimum_error
from sarcd_xr.algorithms.thresholds.mixture import SIGNS, Mixture, fit_mixture

SIDES = {"increase": 1, "decrease": -1}
_BINS = 600
#: No threshold lies nearer to the centre than the sensor's stability, nor this share of the noise.
_LEAST_DB, _LEAST_NOISE = 1.0, 0.3
#: Denoising leaves plateaus of unchanged ground up to this share of the noise from the centre.
_DRIFT = 0.65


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


def least_cut(noise_db: float) -> float:
    return max(_LEAST_DB, _LEAST_NOISE * noise_db)


def classes_of(hist: Histogram, model: str, noise_db: float) -> Mixture:
    drift = max(_DRIFT * noise_db, _LEAST_DB / 2)
    return fit_mixture(hist.counts, hist.offsets, model, least_cut(noise_db), drift)


def robust_thresholds(
    hist: Histogram, classes: Mixture, least: float, direction: str
) -> dict[str, float]:
    """Each side's cut of least error, in dB from the centre, and never under ``least``."""
    db, cuts = hist.offsets, {}
    for side, sign in SIDES.items():
        errors = np.where(sign * db >= min(least, db[-1]), classes.errors(db, sign), np.inf)
        cuts[side] = max(float(sign * db[errors.argmin()]), least)
    if direction == "both":
        # One map has one idea of a change. Beside a larger class, a mere shoulder is not one.
        minor = min(SIDES, key=lambda side: classes.sides[SIGNS.index(SIDES[side])].weight)
        if not classes.stands_alone(SIDES[minor]):
            cuts[minor] = max(cuts.values())
    return cuts


def unflagged_shift(hist: Histogram, sign: int, cut: float, shift: float) -> float:
    """The share of pixels that shifted this way, less those that did the other way, if the cut
    takes under half of them. Otherwise 0."""
    shifted, opposite, flagged = (
        hist.counts[way * hist.offsets > at].sum() / max(hist.counts.sum(), 1)
        for way, at in ((sign, shift), (-sign, shift), (sign, cut))
    )
    return float(shifted - opposite) if flagged < (shifted - opposite) / 2 else 0.0


def plain_thresholds(hist: Histogram, model: str, direction: str) -> dict[str, float]:
    """The paper's single cut: of the ratio, of its inverse, or of the larger of the two."""
    cut = (hist.folded() if direction == "both" else hist.facing(SIDES[direction])).split(model)
    return dict.fromkeys(SIDES, float(20 * np.log10(cut.threshold) + hist.reach / _BINS))
