"""What the networks see of a pair, and the pseudo-labels that a clustering gives it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sarcd_xr.errors import InputError
from sarcd_xr.stats.windows import gaussian, window_mean

#: Added to both amplitudes, as a share of their mean: a ratio of values near zero means little.
_FLOOR = 0.1
#: The networks see no value beyond this many deviations, so that one wild pixel stays local.
_LIMIT = 8
_CLUSTERS = 5


class Scaling(NamedTuple):
    """Scene-wide values that make the input independent of calibration."""

    #: Each date's floor of the amplitude.
    floors: tuple[float, ...]
    #: Each date's typical log-amplitude. Their difference is the ratio of unchanged ground.
    centres: tuple[float, ...]
    spread: float
    #: The side of the Gaussian window that calms the speckle of the difference image.
    window: int


def _logs(pair: np.ndarray, floors: Sequence[float]) -> np.ndarray:
    logs = np.log(np.sqrt(np.maximum(pair, 0)) + np.array(floors, np.float32)[:, None, None])
    return np.where(np.isfinite(logs).all(axis=0), logs, np.float32(np.nan))


def _smooth(image: np.ndarray, window: int) -> np.ndarray:
    return window_mean(image, gaussian(window / 4, window // 2))


def known(images: Sequence[np.ndarray]) -> np.ndarray:
    """The finite values of the images, or one zero if there are none."""
    values = np.concatenate([np.zeros(0), *(image[np.isfinite(image)] for image in images)])
    return values if values.size else np.zeros(1)


def fit_scaling(pairs: Sequence[np.ndarray], window: int) -> Scaling:
    """Fit on windows (2, y, x) of intensity."""
    floors = []
    for date in range(2):
        values = known([pair[date] for pair in pairs])
        if (negative := np.mean(values < 0)) > 0.1:
            raise InputError(
                f"The networks take ratios, but {negative:.0%} of image {date + 1} is negative. "
                "Give them brightness, or use method='pca-kmeans'."
            )
        amplitude = np.sqrt(np.maximum(values, 0))
        mean = np.minimum(amplitude, np.quantile(amplitude, 0.99)).mean()
        floors.append(max(_FLOOR * float(mean), 1e-18))
    logs = [_logs(pair, floors) for pair in pairs]
    first = known([pair[0] for pair in logs])
    gain = np.median(known([_smooth(after - before, window) for before, after in logs]))
    centres = float(first.mean()), float(first.mean() + gain)
    return Scaling(tuple(floors), centres, max(float(first.std()), 0.1), window)


def channels(pair: np.ndarray, scaling: Scaling) -> np.ndarray:
    """Both log-amplitudes and the difference image (3, y, x), NaN where a date has no data."""
    logs = _logs(pair, scaling.floors) - np.array(scaling.centres, np.float32)[:, None, None]
    logs = np.clip(logs / np.float32(scaling.spread), -_LIMIT, _LIMIT)
    return np.stack([*logs, np.abs(_smooth(logs[1] - logs[0], scaling.window))])


def fuzzy_centres(values: np.ndarray, count: int) -> np.ndarray:
    """The sorted centres that fuzzy c-means, with exponent 2, finds on the values' histogram."""
    weights, edges = np.histogram(values, 256)
    levels = (edges[1:] + edges[:-1]) / 2
    low, high = np.quantile(values, [0.01, 0.999])
    centres = np.linspace(low, high, count)
    for _ in range(200):
        closeness = 1 / ((levels - centres[:, None]) ** 2 + 1e-12)
        pull = weights * (closeness / closeness.sum(axis=0)) ** 2
        centres = pull @ levels / pull.sum(axis=1)
    return np.sort(centres)


def pseudo_labels(images: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each difference image: 1 if surely changed, 0 if surely not, and NaN if in doubt.

    The clustering is hierarchical. Two clusters tell about how many pixels changed. Of five finer
    ones, the highest are changed while they hold fewer pixels than that. The next is in doubt.
    """
    values = known(images)
    changed = (values > fuzzy_centres(values, 2).mean()).mean()
    if not changed:
        return [np.where(np.isfinite(image), 0, np.nan).astype(np.float32) for image in images]
    centres = fuzzy_centres(values, _CLUSTERS)
    borders = (centres[1:] + centres[:-1]) / 2
    above = np.array([(values > border).mean() for border in borders])
    doubtful = int(np.clip((above > changed).sum(), 1, len(borders) - 1))
    low, high = borders[doubtful - 1 : doubtful + 1]
    return [
        np.select([image > high, image <= low], [1, 0], np.nan).astype(np.float32)
        for image in images
    ]
