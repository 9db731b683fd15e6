"""Despeckle a series, compare every two dates by a likelihood ratio, and cluster the dates.

The three steps are those of [1]_. Dates with similar patches are averaged and then filtered in
space. The criterion uses both the noisy and the filtered values. A normalised cut splits the dates.

Departures: the spatial filter is our own non-local means, and one number of looks serves all its
output. A pixel's score is the largest entry of its matrix. There is one cut, which dates the first
change, and no classes of change. Limits come from simulated speckle with the scene's looks and
correlation. Only the paper's abstract was at hand, so its constants could not be checked.

References
----------
.. [1] X. Su, C.-A. Deledalle, F. Tupin and H. Sun, "NORCAMA: change analysis in SAR time series by
   likelihood ratio change matrix clustering", ISPRS Journal of Photogrammetry and Remote Sensing
   101, 2015.
"""

import numpy as np
from scipy import ndimage, special

from sarcd_xr.algorithms.baselines import matrix
from sarcd_xr.algorithms.speckle.looks import speckle_correlation, temporal_looks
from sarcd_xr.algorithms.speckle.nonlocal_means import nonlocal_means
from sarcd_xr.detectors.baseline.table import Fitted, Found, Settings
from sarcd_xr.stats.windows import window_mean, window_sum

#: The samples of the simulated scene, and the share of its patches that count as alike.
_SAMPLES, _ALIKE = 800_000, 0.99
#: The side of the area that the spatial filter averages over.
_SEARCH = 15
#: The score's tail is taken as exponential, through the points that these shares exceed.
_TAIL = (0.05, 0.005)


def _speckle(dates: int, looks: float, correlation: float, seed: int) -> np.ndarray:
    side = int(np.clip((_SAMPLES / dates) ** 0.5, 128, 256))
    noise = np.random.default_rng(seed).standard_normal((dates, side, side))
    # Solves 2 tap / (1 + 2 tap^2) = correlation.
    tap = np.tan(np.arcsin(np.clip(correlation, 0, 0.7) * 2**0.5) / 2) / 2**0.5
    for axis in (1, 2):
        noise = ndimage.correlate1d(noise, [tap, 1, tap], axis, mode="wrap")
    speckle = special.gammaincinv(looks, special.ndtr(noise / noise.std())) / looks
    return np.asarray(np.maximum(speckle, 1e-30), np.float32)


def _filtered(fitted: Fitted, side: int, series: np.ndarray) -> np.ndarray:
    means = matrix.mean_of_alike(series, side, *fitted["alike"])
    # A pixel that changed was averaged over only some of the dates.
    looks = fitted["looks"] * max(len(series) / 4, 1)
    return np.stack([nonlocal_means(image, looks, fitted["correlation"]) for image in means])


def _contrast(levels: np.ndarray) -> np.ndarray:
    """The root of the largest criterion, which is that of the brightest and the darkest date."""
    largest = matrix.criterion(np.fmax.reduce(levels), np.fmin.reduce(levels))
    # Beside an edge or a gap the filter averages fewer pixels, and so leaves more noise.
    covered = window_sum(np.isfinite(largest), _SEARCH) / _SEARCH**2
    return np.asarray(np.sqrt(np.abs(largest) * covered))


def fit(sample: list[np.ndarray], settings: Settings) -> Fitted:
    dates, correlation = len(sample[0]), speckle_correlation(sample)
    looks = settings.looks or temporal_looks(np.hstack([w.reshape(dates, -1) for w in sample]))
    noise = _speckle(dates, looks, correlation, settings.seed)
    patches = window_mean(matrix.criterion(noise[0], noise[1]), settings.window)
    alike = patches.mean(), np.quantile(patches, _ALIKE)
    fitted = {"looks": looks, "correlation": correlation, "alike": alike}
    filtered = _filtered(fitted, settings.window, noise)
    # The noisy and the filtered value each weigh as much as their looks.
    share = float(filtered.var() / (filtered.var() + noise.var()))
    contrast = _contrast(share * noise + (1 - share) * filtered)
    return fitted | {"share": share, "tail": np.quantile(contrast, 1 - np.array(_TAIL))}


def apply(fitted: Fitted, settings: Settings, images: np.ndarray) -> Found:
    share, (near, far) = fitted["share"], fitted["tail"]
    levels = share * images + (1 - share) * _filtered(fitted, settings.window, images)
    steps = np.log(_TAIL[0] / settings.pfa) / np.log(_TAIL[0] / _TAIL[1])
    score = _contrast(levels) - max(near + steps * (far - near), near / 2)
    date = np.zeros(score.shape, int)
    date[score > 0] = matrix.first_of_other_cluster(levels[:, score > 0].T)
    return Found(score, date)
