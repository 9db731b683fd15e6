"""Minimum-error thresholding of a histogram (Kittler and Illingworth; Moser and Serpico)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sarcd_xr.algorithms.thresholds.laws import MODELS, Floats, Law, from_cumulants, log_density

_BLOCK_CELLS = 2**18


class Split(NamedTuple):
    """The best cut of a histogram in two classes.

    `threshold` is the centre of the last bin of the lower class. `criterion` holds, for a cut
    after each bin, the mean negative log-likelihood of a pixel and its class; it is NaN where a
    class would be empty.
    """

    threshold: float
    criterion: Floats
    lower: Law
    upper: Law


class _Bins(NamedTuple):
    """The occupied bins of a histogram."""

    position: np.ndarray
    share: Floats
    centre: Floats
    value: Floats  # on the axis of the model's cumulants
    spread: Floats  # variance within the bin, on that axis

    def take(self, part: slice) -> "_Bins":
        return _Bins(*(field[part] for field in self))


def fit_law(counts: ArrayLike, centres: ArrayLike, model: str) -> Law:
    """Fit one law to a whole histogram. An empty one gives weight 0 and NaN parameters."""
    return _fit(_occupied_bins(counts, centres, model), model)


def minimum_error(counts: ArrayLike, centres: ArrayLike, model: str) -> Split:
    """Find the cut after which two laws of `model` explain the histogram best.

    The criterion is eq. 8 of Lauer and Togashi (2020). Up to scale and offset, that is their
    eq. 7 for ``gaussian`` (Kittler and Illingworth), and eq. 12 for ``lognormal``.

    `counts` are pixels per bin, not densities, so `centres` may have any increasing spacing.
    Among equal cuts, across empty bins, the middle one is taken. With fewer than two occupied
    bins there is no cut: the threshold is the last centre and the upper class has weight 0.
    """
    bins = _occupied_bins(counts, centres, model)
    centres = np.asarray(centres, dtype=float)
    criterion = np.full(centres.size, np.nan)
    if bins.share.size < 2:
        whole = _fit(bins, model)
        return Split(float(centres[-1]), criterion, whole, whole._replace(weight=0.0))
    from_above = _prefix_costs(bins.take(slice(None, 0, -1)), model)[::-1]
    costs = _prefix_costs(bins.take(slice(-1)), model) + from_above
    criterion[bins.position[0] : bins.position[-1]] = np.repeat(costs, np.diff(bins.position))
    cut = int(np.nanargmin(costs)) + 1
    last = (bins.position[cut - 1] + bins.position[cut] - 1) // 2
    lower, upper = (_fit(bins.take(part), model) for part in (slice(cut), slice(cut, None)))
    return Split(float(centres[last]), criterion, lower, upper)


def _occupied_bins(counts: ArrayLike, centres: ArrayLike, model: str) -> _Bins:
    counts, centres = np.asarray(counts, dtype=float), np.asarray(centres, dtype=float)
    _check(counts, centres, model)
    values = centres if model == "gaussian" else np.log(centres)
    widths = np.gradient(values) if values.size > 1 else np.ones(1)
    used = np.flatnonzero(counts)
    shares = counts[used] / counts.sum()
    return _Bins(used, shares, centres[used], values[used], widths[used] ** 2 / 12)


def _check(counts: Floats, centres: Floats, model: str) -> None:
    if model not in MODELS:
        raise ValueError(f"Unknown model {model!r}. Choose one of: {', '.join(MODELS)}.")
    if counts.ndim != 1 or counts.shape != centres.shape or not counts.size:
        raise ValueError("Give counts and centres as two vectors with one entry for each bin.")
    if not np.all(np.isfinite(counts) & (counts >= 0)):
        raise ValueError("The counts must be finite and not negative.")
    if not np.all(np.isfinite(centres)) or np.any(np.diff(centres) <= 0):
        raise ValueError("The centres must be finite and increasing.")
    if model != "gaussian" and centres[0] <= 0:
        raise ValueError(f"The {model} model needs positive centres: give ratios, not their logs.")


def _prefix_laws(bins: _Bins, model: str) -> tuple[Floats, Floats, Floats]:
    """Return the weight and the two parameters of the class made of the first 1, 2, ... bins.

    Its moments are eq. 2 to 4 of Lauer and Togashi, and its log-cumulants their eq. 11.
    """
    weight = np.cumsum(bins.share)
    offset = bins.value - bins.value[0]  # keeps a narrow class clear of rounding errors
    mean = np.cumsum(bins.share * offset) / weight
    variance = np.cumsum(bins.share * offset**2) / weight - mean**2
    # No class is known to be narrower than its bins; this keeps the cost of a spike finite.
    variance = np.maximum(variance, np.cumsum(bins.share * bins.spread) / weight)
    return weight, *from_cumulants(model, mean + bins.value[0], variance)


def _prefix_costs(bins: _Bins, model: str) -> Floats:
    """Return each prefix's term of the criterion, in blocks that bound the memory."""
    weight, first, second = _prefix_laws(bins, model)
    costs = -weight * np.log(weight)
    step = max(1, _BLOCK_CELLS // weight.size)
    for start in range(0, weight.size, step):
        rows, seen = slice(start, start + step), slice(start + step)
        density = log_density(model, bins.centre[seen], first[rows, None], second[rows, None])
        costs[rows] -= np.einsum("ij,j->i", np.tril(density, start), bins.share[seen])
    return np.asarray(costs)


def _fit(bins: _Bins, model: str) -> Law:
    if not bins.share.size:
        return Law(model, 0.0, (np.nan, np.nan))
    weight, first, second = _prefix_laws(bins, model)
    return Law(model, float(weight[-1]), (float(first[-1]), float(second[-1])))
