"""Which pixels belong to a target that their neighbourhood has shown.

A pixel picks the nearby pattern that suits it best, and joins if it shows that contrast itself.
Where its own speckle cannot tell, the pixels around it decide.
"""

import numpy as np

from sarcd_xr._jit import bare_kernel, kernel
from sarcd_xr.algorithms.decomposition.on_off import Seeds, two_means
from sarcd_xr.algorithms.decomposition.rules import Rules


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


@bare_kernel
def log_odds(values: np.ndarray, on: np.ndarray, contrast: float) -> float:
    """Per look: that the on-dates have this log-contrast, against none, at any level."""
    n_on, high, n_off, low = two_means(values, on)
    if n_on == 0 or n_off == 0:
        return -np.inf
    bright, dark = n_on * high, n_off * low
    explained = (bright + dark) / (bright * np.exp(-contrast) + dark)
    return (n_on + n_off) * np.log(explained) - n_on * contrast


@kernel
def offers(
    values: np.ndarray, looks: np.ndarray, seeds: Seeds, names: np.ndarray, rules: Rules
) -> tuple[np.ndarray, np.ndarray]:
    """For each pixel near a seed, the flat index of the seed it picks, and its log-odds.

    ``values`` (channel, time, y, x) are intensities, and have these ``looks``.
    """
    (height, width), reach = names.shape, rules.reach
    picks, odds = np.full(names.shape, -1, np.int64), np.full(names.shape, -np.inf)
    # The strongest seed of each pattern nearby.
    found = np.empty(((2 * reach + 1) ** 2, 2), np.int64)
    for i in range(height):
        for j in range(width):
            count, best = 0, -np.inf
            for y in range(max(i - reach, 0), min(i + reach + 1, height)):
                for x in range(max(j - reach, 0), min(j + reach + 1, width)):
                    if names[y, x]:
                        k = 0
                        while k < count and names[found[k, 0], found[k, 1]] != names[y, x]:
                            k += 1
                        if k == count or seeds.gain[y, x] > seeds.gain[found[k, 0], found[k, 1]]:
                            found[k, 0], found[k, 1], count = y, x, max(count, k + 1)
            for k in range(count):
                y, x = found[k, 0], found[k, 1]
                c = seeds.channel[y, x]
                own = looks[c] * log_odds(values[c, :, i, j], seeds.on[y, x], seeds.contrast[y, x])
                if own > best:
                    best, picks[i, j], odds[i, j] = own, y * width + x, max(own, -rules.gap)
    return picks, odds
