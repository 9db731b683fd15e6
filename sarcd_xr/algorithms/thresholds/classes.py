"""Thresholds from the histogram of a log-ratio in dB, one for each side.

After denoising, unchanged ground has heavy tails and the rims of changed areas fill the gap
between the classes. The minimum-error criterion alone then cuts too low, and it always cuts. So a
side first has to show a changed class. If it does, its threshold stays between half and three
quarters of that class's level. If not, only outliers of the unchanged class are flagged.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from sarcd_xr.algorithms.thresholds.minimum_error import Split, minimum_error

SIDES = {"increase": 1, "decrease": -1}
_BINS = 600
#: In standard deviations of the unchanged class: the least threshold beside a changed class,
#: that with none, and how far a class's half level must lie from the centre.
_BESIDE_A_CLASS, _OUTLIER, _SEPARATION = 3.8, 4.3, 2.2
#: The most by which one side of the unchanged class may be wider than the other.
_LOPSIDED = 1.5
_SMALLEST_CLASS = 5e-4
#: A mode this near to 0 dB may be minor, if the main one is darker than weather can make it. It is
#: then the dry land of a scene that is mostly flooded.
_CALIBRATED_DB, _FLOODED_DB = 1.5, -5.0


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


def main_mode(values: np.ndarray) -> float:
    """The ratio of unchanged ground: of the major, distinct modes, the one nearest to 0 dB."""
    low, first, third, high = np.quantile(values, [0.01, 0.25, 0.75, 0.99])
    if values.size < 100 or first == third:
        return float(np.median(values))
    counts, edges = np.histogram(values, 256, (low, high))
    width = 1.5 * (third - first) * values.size**-0.2 / (edges[1] - edges[0])
    density = ndimage.gaussian_filter1d(counts.astype(float), max(width, 2.0), mode="constant")
    peaks, shape = signal.find_peaks(np.pad(density, 1), prominence=0)
    peaks = peaks[shape["prominences"] > density[peaks - 1] / 2] - 1
    nearest = np.abs(np.arange(counts.size)[:, None] - peaks).argmin(axis=1)
    mass = np.bincount(nearest, counts)
    modes = (edges[peaks] + edges[peaks + 1]) / 2
    dry = (np.abs(modes) < _CALIBRATED_DB) & (modes[mass.argmax()] < _FLOODED_DB)
    modes = modes[mass >= mass.max() / np.where(dry, 12, 3)]
    return float(modes[np.abs(modes).argmin()])


class _Class(NamedTuple):
    half_level: float
    #: Density at half the level over that at the level. Small for a class that stands alone.
    valley: float


def _spread_within(hist: Histogram) -> np.ndarray:
    """For each bin, the RMS offset of the pixels that are no further above or below."""
    counts = hist.folded().counts
    return np.asarray(
        np.sqrt(np.cumsum(counts * hist.offsets**2) / np.maximum(np.cumsum(counts), 1))
    )


def _changed_class(hist: Histogram, least: float) -> _Class | None:
    """The first cut above the centre that is half the median of what lies beyond it."""
    offsets, below = hist.offsets, np.cumsum(hist.counts)
    total = below[-1]
    level = offsets[np.searchsorted(below, (below + total) / 2)]
    spread = _spread_within(hist)
    for k in np.flatnonzero(np.diff((level <= 2 * offsets).astype(int)) > 0) + 1:
        cut = offsets[k]
        if cut < least or total - below[k] < _SMALLEST_CLASS * total:
            continue
        near, far = (hist.counts[np.abs(offsets - at) < cut / 4].sum() for at in (cut, 2 * cut))
        if cut > _SEPARATION * spread[k] or near < far:
            return _Class(float(cut), float(near / max(far, 1)))
    return None


def _clipping_limit(hist: Histogram) -> float:
    """Sigma clipping, from the inside out."""
    inside = np.cumsum(hist.folded().counts)
    spread = _spread_within(hist)
    clipped = (hist.offsets >= _OUTLIER * spread) & (2 * inside > inside[-1])
    return float(_OUTLIER * spread[clipped.argmax() if clipped.any() else -1])


def _outlier_limit(hist: Histogram, sign: int) -> float:
    """A weak, large change is a mere shoulder and widens its side. The other side bounds that."""
    other = hist._replace(counts=hist.counts * (sign * hist.offsets < 0))
    return min(_clipping_limit(hist), _LOPSIDED * _clipping_limit(other))


def side_histogram(hist: Histogram, sign: int, opposite: float) -> Histogram:
    """One side's changed class and the unchanged one, without what is past the other threshold."""
    facing = hist.facing(sign)
    return facing._replace(counts=facing.counts * (facing.offsets > -opposite))


def robust_thresholds(hist: Histogram, model: str, least: float) -> dict[str, float]:
    """Each side's distance from the centre, in dB, and never under ``least``."""
    found = {s: c for s in (1, -1) if (c := _changed_class(hist.facing(s), least)) is not None}
    halves = {s: found[s].half_level if s in found else np.inf for s in (1, -1)}
    unchanged = hist.counts * (hist.offsets < halves[1]) * (hist.offsets > -halves[-1])
    core = hist._replace(counts=unchanged)
    cuts = {}
    for sign, (half, _) in found.items():
        criterion = side_histogram(hist, sign, halves[-sign]).split(model).criterion
        useful = np.isfinite(criterion) & (hist.offsets > 0) & (hist.offsets < 2 * half)
        best = hist.offsets[np.where(useful, criterion, np.inf).argmin()]
        cuts[sign] = np.clip(
            max(best, _BESIDE_A_CLASS * _spread_within(core)[-1]), half, 1.5 * half
        )
    # A side with no class of its own needs as large a change as the other side does.
    strongest = max(cuts.values(), default=least)
    for sign in (1, -1):
        if sign not in found:
            cuts[sign] = max(_outlier_limit(core, sign), strongest)
        elif found[sign].valley > 0.3:
            cuts[sign] = strongest
    return {side: float(cuts[sign]) for side, sign in SIDES.items()}


def plain_thresholds(hist: Histogram, model: str, direction: str) -> dict[str, float]:
    """The paper's single cut: of the ratio, of its inverse, or of the larger of the two."""
    cut = (hist.folded() if direction == "both" else hist.facing(SIDES[direction])).split(model)
    return dict.fromkeys(SIDES, float(20 * np.log10(cut.threshold) + hist.reach / _BINS))
