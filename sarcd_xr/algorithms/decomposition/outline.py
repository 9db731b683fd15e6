"""Which pixels belong to a target that their neighbourhood has shown.

A pixel picks the nearby pattern that suits it best, and joins if it is itself brighter on those
dates. Where its own speckle cannot tell, the pixels around it decide.
"""

import numpy as np

from sarcd_xr._jit import inline_kernel, kernel
from sarcd_xr.algorithms.decomposition.on_off import (
    BLOCK,
    DB,
    LASTING,
    Seeds,
    likelihood_ratio,
    two_means,
)
from sarcd_xr.stats.half_height import half_height_log_odds

#: A pixel needs half of its target's contrast, but no more than this many of its standard errors.
_SURE = 2.5
#: A real target has dark gaps, so no pixel's own log-odds go lower than this.
_GAP = -2.5


@kernel
def names_of(seeds: Seeds) -> np.ndarray:
    """(y, x): a number that equal patterns share; 0 for none."""
    names = np.zeros(seeds.gain.shape, np.uint64)
    for i in range(seeds.gain.shape[0]):
        for j in range(seeds.gain.shape[1]):
            if seeds.gain[i, j] > 0:
                name = np.uint64(0xCBF29CE484222325)
                for state in seeds.on[i, j]:
                    name = (name ^ np.uint64(state + 1)) * np.uint64(0x100000001B3)
                names[i, j] = name
    return names


@inline_kernel
def _fit(stack: np.ndarray, i: int, j: int, on: np.ndarray) -> float:
    n_on, high, n_off, low = two_means(stack[:, i, j], on)
    return likelihood_ratio(n_on, high, n_off, low)


@kernel
def _log_odds(
    logs: np.ndarray, ground: np.ndarray, on: np.ndarray, contrast: float, variance: float
) -> float:
    """That a pixel with these logs is part of a target, against that it does as the ground does."""
    n_on, high, n_off, low = two_means(logs, on)
    if n_on == 0 or n_off == 0:
        return -np.inf
    _, with_target, _, without = two_means(ground, on)
    own = high - low - max(np.log(with_target / without), 0.0)
    error = variance * (1 / n_on + 1 / n_off)
    needed = min(contrast / 2, max(LASTING, _SURE * np.sqrt(error)))
    return half_height_log_odds(own, needed, error + (0.5 * DB) ** 2)


@kernel
def offers(
    near: np.ndarray,
    logs: np.ndarray,
    smooth: np.ndarray,
    ground: np.ndarray,
    corner: tuple[int, int],
    looks: np.ndarray,
    variances: np.ndarray,
    seeds: Seeds,
    names: np.ndarray,
    reach: int,
) -> tuple[np.ndarray, np.ndarray]:
    """For each pixel ``near`` a seed, the flat index of the seed it picks, and its log-odds.

    ``smooth`` (channel, time, y, x) is the least pooled intensity, and has these ``looks``.
    """
    height, width = near.shape
    picks, odds = np.full(near.shape, -1, np.int64), np.full(near.shape, -np.inf)
    # Of each pattern nearby: its strongest seed, the number of seeds and the sum of contrasts.
    found, sums = np.empty(((2 * reach + 1) ** 2, 3), np.int64), np.empty((2 * reach + 1) ** 2)
    for i in range(height):
        for j in range(width):
            if not near[i, j]:
                continue
            count = 0
            for y in range(max(i - reach, 0), min(i + reach + 1, height)):
                for x in range(max(j - reach, 0), min(j + reach + 1, width)):
                    if names[y, x]:
                        k = 0
                        while k < count and names[found[k, 0], found[k, 1]] != names[y, x]:
                            k += 1
                        if k == count:
                            found[k, 0], found[k, 1], found[k, 2], sums[k] = y, x, 0, 0.0
                            count += 1
                        if seeds.gain[y, x] > seeds.gain[found[k, 0], found[k, 1]]:
                            found[k, 0], found[k, 1] = y, x
                        found[k, 2], sums[k] = found[k, 2] + 1, sums[k] + seeds.contrast[y, x]
            best = -np.inf
            for k in range(count):
                y, x = found[k, 0], found[k, 1]
                c, on = seeds.channel[y, x], seeds.on[y, x]
                around = ground[c, (i + corner[0]) // BLOCK, (j + corner[1]) // BLOCK]
                own = _log_odds(logs[c, :, i, j], around, on, sums[k] / found[k, 2], variances[c])
                fit = looks[c] * _fit(smooth[c], i, j, on) - seeds.penalty[y, x] + min(own, 0.0)
                if fit > best:
                    best, picks[i, j], odds[i, j] = fit, y * width + x, max(own, _GAP)
    return picks, odds


@kernel
def adopt(
    own: Seeds, stacks: np.ndarray, looks: np.ndarray, pooled: Seeds, picks: np.ndarray
) -> None:
    """Give members their target's pattern, unless their own is better by all of its penalty."""
    width = picks.shape[1]
    for i in range(picks.shape[0]):
        for j in range(width):
            if picks[i, j] >= 0:
                y, x = divmod(picks[i, j], width)
                if own.gain[i, j] > 0:
                    stack = stacks[own.channel[i, j]]
                    better = _fit(stack, i, j, own.on[i, j]) - _fit(stack, i, j, pooled.on[y, x])
                    if looks[own.channel[i, j]] * better > own.penalty[i, j]:
                        continue
                own.gain[i, j] = pooled.gain[y, x]
                for t in range(own.on.shape[2]):
                    own.on[i, j, t] = pooled.on[y, x, t]
