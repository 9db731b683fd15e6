"""How far real ground is from independent speckle, measured on a sample of windows.

The speckle of a still scene changes slowly, and a filter or resampling adds to that. A change of
land cover is told from it by its width: only what differs from its surroundings is measured.
"""

from collections.abc import Sequence

import numpy as np

from sarcd_xr.algorithms import pooling
from sarcd_xr.algorithms.series import rules, scan
from sarcd_xr.algorithms.series.dispersion import dispersions, speckle_dispersions
from sarcd_xr.algorithms.series.robust import Autocorrelation, contrast_of, screen

_FEWEST, _FEWEST_DATES = 200, 8
#: Under this share, an inflation measured on the fewest pixels is the sample's own noise.
_NOISE = 0.08
#: The fewest rows of a table, and the p-value under which one is taken to have changed.
_FEWEST_ROWS, _SET_ASIDE = 16, 1e-3


def high_passed(logs: np.ndarray, size: int) -> np.ndarray:
    """(polarisation, time, pixel): means of one size over those of the ground around them."""
    near, wide = (pooling.blurred(logs, s) for s in (size, 2 * size + 1))
    step = min(size, 3)
    return np.asarray(near - wide)[..., ::step, ::step].reshape(*logs.shape[:2], -1)


def fit_image(
    windows: Sequence[np.ndarray], orbit: np.ndarray, size: int, shortest: int, dip: int = 0
) -> Autocorrelation:
    """Of an image, from windows of its logs."""
    values = np.concatenate([high_passed(window, size) for window in windows], axis=2)
    return _against_shuffled(values, orbit, shortest, _FEWEST, dip)


def fit_rows(values: np.ndarray, orbit: np.ndarray, shortest: int) -> Autocorrelation:
    """Of logs (polarisation, time, row) that have no surroundings.

    The rows that break are set aside in turn with the estimate, which starts from independence.
    """
    found = Autocorrelation()
    for _ in range(3):
        score = screen(values, orbit, shortest, _SET_ASIDE, found)[0]
        quiet = values[..., score < -np.log10(_SET_ASIDE)]
        found = _against_shuffled(quiet, orbit, shortest, _FEWEST_ROWS)
    return found


def _against_shuffled(
    values: np.ndarray, orbit: np.ndarray, shortest: int, fewest: int, dip: int = 0
) -> Autocorrelation:
    """Compare the dates in true order with the same dates shuffled."""
    if values.shape[2] < fewest:
        return Autocorrelation()
    rng, order = np.random.default_rng(0), np.arange(len(orbit))
    medians = []
    for _ in range(3):
        found = scan.scan(values.take(order, axis=1), orbit, shortest, dip)
        found = found[:, found[scan.STEP] > 0]
        if found.shape[1] < fewest:
            return Autocorrelation()
        step, brief = contrast_of(found[[scan.STEP, scan.BRIEF]], found)
        medians.append(np.median([step, found[scan.DRIFT], brief], axis=1))
        for group in range(orbit.max() + 1):
            order[orbit == group] = rng.permutation(np.flatnonzero(orbit == group))
    own, usual = medians[0], np.mean(medians[1:], axis=0)
    if own[0] < (1 + _NOISE * max(np.sqrt(_FEWEST / found.shape[1]), 1)) * usual[0]:
        return Autocorrelation()
    step, brief = np.maximum(own[::2] / np.maximum(usual[::2], 1e-9), 1)
    step **= rules.BREAKS.tail
    return Autocorrelation(float(step), float(max(own[1] - usual[1], 0)), float(brief))


def excess_over_speckle(windows: Sequence[np.ndarray], orbit: np.ndarray, looks: float) -> float:
    """How many times more than speckle the restless pixels of these logs vary, breaks aside."""
    dates = np.flatnonzero(orbit == np.bincount(orbit).argmax())
    pixels = np.exp(np.hstack([window[0, dates].reshape(len(dates), -1) for window in windows]))
    found, counts = dispersions(pixels, looks, len(dates))
    found = found[counts >= max(0.8 * len(dates), _FEWEST_DATES)]
    if found.size < _FEWEST:
        return 1.0
    usual = speckle_dispersions(looks, (len(dates), 2000), len(dates))
    restless = np.quantile(found, 0.8) / np.quantile(usual, 0.8)
    return float(restless)
