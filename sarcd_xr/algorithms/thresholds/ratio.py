"""The log-ratio of two images, made ready for a threshold."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from sarcd_xr.algorithms.thresholds import rules, variation
from sarcd_xr.stats import rules as gain_rules
from sarcd_xr.stats.level import unchanged_db
from sarcd_xr.stats.robust import mad_std, wild_limits
from sarcd_xr.stats.windows import window_mean

Pair = tuple[np.ndarray, np.ndarray]

_BLOCK = 8


class Statistics(NamedTuple):
    """What is fitted on a sample of the pair before it is denoised."""

    mean_amplitude: float
    #: The ratio of unchanged ground.
    gain_db: float
    #: Per pixel, of the white noise that would be as strong over 2 x 2 pixels.
    noise_db: float
    #: What unequal looks add to the mean of the log-ratio.
    bias_db: float


def decibels(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """``after`` over ``before``, both amplitudes."""
    return np.asarray(np.float32(20) * (np.log10(after) - np.log10(before)))


def _block_means(image: np.ndarray, side: int) -> np.ndarray:
    rows, cols = (size // side for size in image.shape)
    blocks = image[: rows * side, : cols * side].reshape(rows, side, cols, side)
    return np.asarray(blocks.mean(axis=(1, 3)))


def informative(parts: Sequence[np.ndarray]) -> np.ndarray:
    """The finite values, less exact zeros, which come from pixels saturated in both images."""
    values = np.concatenate([part.ravel() for part in parts])
    values = values[np.isfinite(values) & (values != 0)]
    return values if values.size else np.zeros(1)


def saturated(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Where both images are equal and flat. Equal pixels with texture are merely unchanged."""
    flat = np.asarray((before == after) & rules.RULES.saturation)
    if flat.any():
        flat &= ndimage.maximum_filter(before, 2) == ndimage.minimum_filter(before, 2)
    return flat


def finite(parts: Sequence[np.ndarray]) -> np.ndarray:
    values = np.concatenate([part[np.isfinite(part)] for part in parts])
    return values if values.size else np.zeros(1)


def _blurred(before: np.ndarray, after: np.ndarray) -> Pair:
    pair = np.where(np.isfinite(before + after), [before, after], np.nan).astype(np.float32)
    before, after = window_mean(pair, (rules.RULES.blur, 1, rules.RULES.blur))
    return before, after


def floored(before: np.ndarray, after: np.ndarray, fit: Statistics) -> np.ndarray:
    """The ratio in dB with a soft floor. Pixels saturated in both images read as unchanged."""
    floor = rules.RULES.floor * fit.mean_amplitude
    ratio = decibels(before + floor, after + floor * 10 ** (fit.gain_db / 20))
    return np.where(saturated(before, after), np.float32(fit.gain_db), ratio)


def _noise(ratios: Sequence[np.ndarray]) -> float:
    """The MAD of diagonal differences of 2 x 2 means, which also see correlated speckle."""
    means = [_block_means(ratio, 2) for ratio in ratios]
    steps = informative([np.diff(np.diff(mean, axis=0), axis=1) for mean in means])
    return float(mad_std(steps))


def _log_bias(pair: Pair) -> np.ndarray:
    """By how much the mean of the blurred ratio in dB exceeds the ratio of mean intensities."""
    means = (np.sqrt(_block_means(image**2, _BLOCK)) for image in pair)
    return np.asarray(_block_means(decibels(*_blurred(*pair)), _BLOCK) - decibels(*means))


def fit_statistics(pairs: Sequence[Pair]) -> Statistics:
    """Fit on windows of the two amplitude images."""
    block = gain_rules.RULES.block
    ratios = [decibels(*(_block_means(a, block) for a in pair)) for pair in pairs]
    blank = [_block_means(saturated(*pair), block) > 0.5 for pair in pairs]
    gain = unchanged_db(finite([r[~b] for r, b in zip(ratios, blank, strict=True)]), flooded=True)
    sums = informative([before + after * 10 ** (-gain / 20) for before, after in pairs])
    powers = np.square(sums, dtype=float)
    level = sums[powers <= wild_limits(powers, is_intensity=True)[1]].mean() / 2
    bias = np.median(informative([_log_bias(pair) for pair in pairs]))
    fit = Statistics(float(level), gain, 0.0, float(bias))
    return fit._replace(noise_db=_noise([floored(*pair, fit) for pair in pairs]))


def denoised(before: np.ndarray, after: np.ndarray, fit: Statistics) -> np.ndarray:
    """The floored ratio after total-variation denoising: what the thresholds apply to."""
    ratio = floored(*_blurred(before, after), fit)
    return variation.denoise(ratio, rules.RULES.variation * fit.noise_db)


def change_db(before: np.ndarray, after: np.ndarray, fit: Statistics) -> np.ndarray:
    """The denoised ratio of mean intensities, with no floor and no gain removed."""
    ratio = decibels(*_blurred(before, after)) - np.float32(fit.bias_db)
    return variation.denoise(ratio, rules.RULES.variation * fit.noise_db)
