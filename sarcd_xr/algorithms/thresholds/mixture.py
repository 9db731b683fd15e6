"""The classes of a log-ratio's histogram, fitted together, and the cuts of least error.

Unchanged ground is symmetric and has heavy tails, so it follows Student's law. Each side may have
a changed class. Between the two lie pixels that changed only in part, such as those on a shore, and
these count as changed from half of the class's level. A flood that is a mere shoulder of the
histogram is a class all the same, since no symmetric law explains it.
"""

from itertools import product
from typing import NamedTuple, cast

import numpy as np
from scipy import ndimage, special

from sarcd_xr.algorithms.thresholds.laws import Law, from_cumulants
from sarcd_xr.stats import DB_PER_LOG

SIGNS = (1, -1)
_FREEDOMS = np.array([[2.0], [3], [5], [10], [40]])
_STEPS, _FIRST_STEPS = 60, 12
#: Natural logs of amplitude in one dB.
_PER_DB = 0.5 / DB_PER_LOG
#: A changed class lies this many scales of the unchanged one from it, and is at most this wide for
#: its level. Otherwise it would only describe the unchanged class's own shape.
_APART, _WIDEST = 2.5, 0.45
#: Partial changes border whole ones, and are at most this many for each.
_PARTIAL = 0.5
#: A class that the sample does not show may still be in the scene, with about this share.
_RAREST = 1e-4


class Changed(NamedTuple):
    """One side's class. Its level and deviation are in dB from the centre of the histogram."""

    level: float
    deviation: float
    weight: float
    #: The share of pixels that changed in part.
    partial: float
    #: The share that drifted this way by less than the noise can leave, which is no change.
    drifted: float

    def law(self, model: str) -> Law:
        """Of the ratio of amplitudes, or of its inverse for a decrease."""
        mean, variance = self.level * _PER_DB, (self.deviation * _PER_DB) ** 2
        if model == "gaussian":
            mean, variance = np.exp(mean), variance * np.exp(2 * mean)
        first, second = from_cumulants(model, np.asarray(mean), np.asarray(variance))
        return Law(model, self.weight, (float(first), float(second)))


class Mixture(NamedTuple):
    model: str
    centre: float
    scale: float
    freedom: float
    #: How far unchanged ground may drift.
    drift: float
    #: In the order of `SIGNS`.
    sides: tuple[Changed, ...]

    def _even(self, db: np.ndarray, start: float, stop: float) -> np.ndarray:
        """1 from ``start`` to ``stop``, blurred as unchanged ground is."""
        return cast(
            np.ndarray,
            np.subtract(*special.ndtr([(end - db) / self.scale for end in (stop, start)])),
        )

    def parts(self, db: np.ndarray) -> np.ndarray:
        """The weighted densities: unchanged, then for each side drift, partial and whole change."""
        rest = max(1 - sum(side.weight + side.partial + side.drifted for side in self.sides), 1e-9)
        found = [rest * np.exp(_student(db - self.centre, self.scale, self.freedom))]
        for sign, side in zip(SIGNS, self.sides, strict=True):
            logs = sign * db * _PER_DB
            whole = np.exp(side.law(self.model).log_pdf(np.exp(logs)) + logs) * _PER_DB
            found.append(side.drifted * self._even(sign * db, 0, self.drift) / self.drift)
            found.append(side.partial * self._even(sign * db, 0, side.level) / side.level)
            found.append(side.weight * whole)
        return cast(np.ndarray, np.array(found) + 1e-300)

    def densities(self, db: np.ndarray, sign: int) -> tuple[np.ndarray, np.ndarray]:
        """Of the pixels that changed towards this side, and of all others."""
        parts, n = self.parts(db), SIGNS.index(sign)
        level, _, _, partial, _ = self.sides[n]
        changed = parts[3 + 3 * n] + partial * self._even(sign * db, level / 2, level) / level
        return changed, np.maximum(parts.sum(axis=0) - changed, 0)

    def stands_alone(self, sign: int) -> bool:
        """Whether a valley parts this side's class from the unchanged one."""
        side = self.sides[SIGNS.index(sign)]
        halfway, top = self.parts(sign * side.level * np.array([0.5, 1])).sum(axis=0)
        return bool(side.weight > 2 * _RAREST and halfway < top / 2)

    def errors(self, db: np.ndarray, sign: int) -> np.ndarray:
        """The share of pixels that a cut at each of these evenly spaced values gets wrong."""
        changed, others = (density[::sign] for density in self.densities(db, sign))
        wrong = np.cumsum(changed) + np.cumsum(others[::-1])[::-1] - (changed + others) / 2
        return np.asarray(wrong[::sign] * (db[1] - db[0]))


def _student(offsets: np.ndarray, scale: float, freedom: np.ndarray | float) -> np.ndarray:
    norm = special.betaln(0.5, freedom / 2) + np.log(scale * np.sqrt(freedom))
    return np.asarray(-(freedom + 1) / 2 * np.log1p((offsets / scale) ** 2 / freedom) - norm)


def _step(mixture: Mixture, db: np.ndarray, shares: np.ndarray, least: float) -> Mixture:
    """One round of expectation and maximisation."""
    parts, width = mixture.parts(db), db[1] - db[0]
    held = shares * parts / parts.sum(axis=0) + 1e-300
    offsets = db - mixture.centre
    trust = held[0] * (mixture.freedom + 1) / (mixture.freedom + (offsets / mixture.scale) ** 2)
    centre = float(np.clip(trust @ db / trust.sum(), -least, least))
    scale = max(float(np.sqrt(trust @ (db - centre) ** 2 / held[0].sum())), width / 2)
    freedom = float(_FREEDOMS[(_student(db - centre, scale, _FREEDOMS) @ held[0]).argmax(), 0])
    sides = []
    for sign, (drifted, partial, whole) in zip(SIGNS, held[1:].reshape(2, 3, -1), strict=True):
        level = max(sign * whole @ db / whole.sum(), 2 * least, _APART * scale)
        deviation = np.sqrt(whole @ (sign * db - level) ** 2 / whole.sum())
        deviation = np.clip(deviation, max(width, min(scale, level / 8)), _WIDEST * level)
        sides.append(
            Changed(
                level,
                float(deviation),
                max(whole.sum(), _RAREST),
                min(partial.sum(), _PARTIAL * whole.sum()),
                drifted.sum(),
            )
        )
    return Mixture(mixture.model, centre, scale, freedom, mixture.drift, tuple(sides))


def fit_mixture(
    counts: np.ndarray, db: np.ndarray, model: str, least: float, drift: float
) -> Mixture:
    """From counts at even steps of dB around unchanged ground. No level is under 2 ``least``."""
    shares = counts / max(counts.sum(), 1)
    # The unchanged class starts as wide as the peak at the centre is at 60 % of its height.
    peak = ndimage.gaussian_filter1d(shares + shares[::-1], 2)[len(db) // 2 :]
    scale = (1 + np.argmax(peak < 0.6 * peak[0])) * (db[1] - db[0])
    levels = []
    for sign in SIGNS:
        # A class is looked for in the bulk of the side's tail, and at its far end.
        beyond = np.cumsum((shares * (sign * db > 2 * max(least, scale)))[::sign])
        at = np.searchsorted(beyond, beyond[-1] * np.array([0.6, 0.97]))
        levels.append(np.maximum(sign * db[::sign][at], 2 * least))
    fits = []
    for start in product(*levels):
        sides = tuple(Changed(level, level / 5, 0.02, 0.02, 0.02) for level in start)
        fits.append(Mixture(model, 0.0, scale, 5.0, drift, sides))
    for steps in (_FIRST_STEPS, _STEPS):
        for _ in range(steps):
            fits = [_step(fit, db, shares, least) for fit in fits]
        fits = [max(fits, key=lambda fit: shares @ np.log(fit.parts(db).sum(axis=0)))]
    return fits[0]
