"""The tests behind ``cfar``, on one window.

Each date gives two independent estimates a and b of its log-reflectivity, and the network gives
the covariance 2 C of a - b. The difference of the periods is a weighted sum of (a + b) / 2, each
of covariance C / 2. The same sum of (a - b) / 2 has that covariance too, but holds no change:
it is the scene's own null hypothesis.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, cast

import numpy as np

from sarcd_xr.algorithms.speckle import irls, localize
from sarcd_xr.detectors.common.despeckling.parts import Parts
from sarcd_xr.detectors.common.networks import Network
from sarcd_xr.nets import inference
from sarcd_xr.nets.uncertainty import PATCH, REACH
from sarcd_xr.stats import DB_PER_LOG
from sarcd_xr.tiling.grid import Box

#: The paper's epsilon: a smaller remainder of the log-ratio counts as explained.
_EPSILON = 0.05
#: The factor on a covariance's diagonal. Unloaded, the statistic is ruled by the heavy tails of
#: the directions in which the despeckler hardly errs, and misses most weak changes.
_LOADING = 3


@dataclass(frozen=True)
class Errors:
    """A window's estimates, padded to whole patches."""

    #: Log-reflectivities (date, part, y, x).
    logs: np.ndarray
    #: Each date's signed weight in after minus before (date, y, x); 0 for no data.
    weights: np.ndarray
    dates_before: int
    inside: tuple[slice, ...]

    def combined(self, sign: int) -> np.ndarray:
        """The difference of the periods for +1, and its null for -1."""
        halves = np.nan_to_num(self.logs[:, 0] + sign * self.logs[:, 1]) / 2
        valid = (self.weights < 0).any(axis=0) & (self.weights > 0).any(axis=0)
        return np.where(valid, (self.weights * halves).sum(axis=0), np.nan)

    def estimates(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each part's estimate, with the weight of the error predicted from it."""
        for date, weight in zip(self.logs, self.weights, strict=True):
            for estimate in date:
                # C / 2 is a quarter of the prediction, and each date has two predictions.
                yield estimate, weight / np.float32(8**0.5)

    def periods(self) -> list[np.ndarray]:
        return np.split(self.logs[..., self.inside[0], self.inside[1]], [self.dates_before])


@dataclass(frozen=True)
class PixelModel:
    """Each pixel's difference against its own deviation."""

    parts: Parts
    network: Network
    calibrated: bool

    freedom: ClassVar[int] = 1
    #: The calibrated share, over ``pfa``. The rest is room for sampling error, and for areas
    #: whose tails are heavier than the scene's.
    safety: ClassVar[float] = 0.5

    @property
    def halo(self) -> int:
        return self.parts.halo + REACH

    def errors(self, before: np.ndarray, after: np.ndarray, origin: tuple[int, int]) -> Errors:
        logs, weights = [], []
        for sign, period in ((-1, before), (1, after)):
            padded, inside = inference.aligned(period, origin)
            known = np.isfinite(padded)
            weights.append(sign * (known / np.maximum(known.sum(axis=0), 1)).astype(np.float32))
            logs += [self.parts.estimate(image, (0, 0)) for image in padded]
        return Errors(np.stack(logs), np.concatenate(weights), len(before), inside)

    def _statistic(self, errors: Errors, sign: int) -> np.ndarray:
        variance = sum(
            weight**2 * inference.pixel_variance(*self.network, estimate)
            for estimate, weight in errors.estimates()
        )
        return np.asarray(errors.combined(sign) ** 2 / (2 * np.maximum(variance, 1e-12)))

    def null(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """A sample of the statistic under no change: one pixel in 16, as neighbours go together."""
        values = self._statistic(self.errors(before, after, (0, 0)), -1)[1::4, 1::4]
        return cast(np.ndarray, values[np.isfinite(values)])

    def score(self, errors: Errors, tau: float, solver: str, core: Box) -> np.ndarray:
        """Deviations past the threshold."""
        return cast(
            np.ndarray, np.sqrt(2 * self._statistic(errors, 1))[errors.inside] - (2 * tau) ** 0.5
        )


@dataclass(frozen=True)
class PatchModel(PixelModel):
    """Each patch's difference against its covariance, then the paper's problem 3 within it."""

    freedom: ClassVar[int] = PATCH * PATCH
    safety: ClassVar[float] = 1.0

    def _covariance(self, errors: Errors, patches: Box) -> np.ndarray:
        total = np.float32(0)
        for estimate, weight in errors.estimates():
            covariance = inference.patch_covariance(*self.network, estimate, patches)
            weight = _patches(weight)[patches]
            covariance *= weight[..., None]
            covariance *= weight[..., None, :]
            total = np.add(covariance, total, out=covariance)
        flat = np.reshape(total, (-1, self.freedom**2))
        if self.calibrated:
            flat[:, :: self.freedom + 1] *= _LOADING
        return flat.reshape(-1, self.freedom, self.freedom)

    def null(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The statistic under no change, of the patches that have mostly data."""
        errors = self.errors(before, after, (0, 0))
        null = _patches(errors.combined(-1)).reshape(-1, self.freedom)
        values = localize.statistic(null, self._covariance(errors, (slice(None), slice(None))))
        return np.asarray(values[np.isfinite(null).mean(axis=1) > 0.5])

    def score(self, errors: Errors, tau: float, solver: str, core: Box) -> np.ndarray:
        """The dB that the errors cannot explain; elsewhere from -1 to 0, nearer 0 if doubtful."""
        rows, cols = (
            slice((lead.start + span.start) // PATCH, -(-(lead.start + span.stop) // PATCH))
            for lead, span in zip(errors.inside, core, strict=True)
        )
        whole = _patches(errors.combined(1))
        difference = whole[rows, cols].reshape(-1, self.freedom)
        covariance = self._covariance(errors, (rows, cols))
        solve = localize.localize if solver == "numba" else irls.localize
        unexplained = np.abs(solve(difference, covariance, tau)) - _EPSILON
        deviation = np.sqrt(np.maximum(covariance.diagonal(axis1=1, axis2=2), 1e-12))
        doubt = -1 / (1 + np.abs(difference) / deviation)
        score = np.where(unexplained > 0, unexplained * DB_PER_LOG, doubt)
        whole[rows, cols] = score.reshape(whole[rows, cols].shape)
        return _image(whole)[errors.inside]


def _patches(image: np.ndarray) -> np.ndarray:
    """(y, x) as (row, column, pixel)."""
    rows, cols = (size // PATCH for size in image.shape)
    return image.reshape(rows, PATCH, cols, PATCH).swapaxes(1, 2).reshape(rows, cols, -1)


def _image(patches: np.ndarray) -> np.ndarray:
    rows, cols = patches.shape[:2]
    return patches.reshape(rows, cols, PATCH, PATCH).swapaxes(1, 2).reshape(rows * PATCH, -1)
