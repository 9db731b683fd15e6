"""Classical similarity of two images in a sliding window. Low values suggest change.

The window of pixel i starts at ``i - size // 2`` and is clipped to the image. A pixel that is not
finite in both images takes no part, and its result is NaN.
"""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from scipy import special

from sarcd_xr._jit import kernel
from sarcd_xr.algorithms.baselines.clusters import two_means_cut
from sarcd_xr.stats.windows import window_sum


def similarity_cut(
    measure: Callable[[np.ndarray], np.ndarray], pairs: Sequence[np.ndarray]
) -> float:
    """Below this a window is in the less similar of two clusters, and no more alike than chance.

    Chance is the upper decile of ``measure`` once the second image of each (2, y, x) pair is
    turned upside down.
    """
    cut = -two_means_cut(-np.concatenate([measure(pair).ravel() for pair in pairs]))
    chance = np.concatenate([measure(np.stack([a, b[::-1, ::-1]])).ravel() for a, b in pairs])
    return min(cut, float(np.nanquantile(chance, 0.9))) if np.isfinite(chance).any() else cut


def correlation(a: np.ndarray, b: np.ndarray, size: int) -> np.ndarray:
    """Pearson's coefficient. It is 0 where either image is flat."""
    valid = np.isfinite(a) & np.isfinite(b)
    out = np.full(valid.shape, np.nan, np.float32)
    if not valid.any():
        return out

    def summed(image: np.ndarray) -> np.ndarray:
        return np.asarray(window_sum(image, size)[valid])

    a, b = (np.where(valid, v.astype(float) - np.median(v[valid]), 0) for v in (a, b))
    count = summed(valid)
    sum_a, sum_b, sum_aa, sum_bb, sum_ab = map(summed, (a, b, a * a, b * b, a * b))
    scatter_a, scatter_b = sum_aa - sum_a**2 / count, sum_bb - sum_b**2 / count
    varies = (scatter_a > 1e-12 * sum_aa) & (scatter_b > 1e-12 * sum_bb)
    norm = np.sqrt(np.where(varies, scatter_a * scatter_b, np.inf))
    out[valid] = np.clip((sum_ab - sum_a * sum_b / count) / norm, -1, 1)
    return out


def level_edges(values: np.ndarray, bins: int) -> np.ndarray:
    """The edges between ``bins`` levels that the finite values fill equally."""
    return cast(
        np.ndarray,
        np.quantile(values[np.isfinite(values)].astype(float), np.arange(1, bins) / bins),
    )


def levels(image: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Each pixel's level, or -1 where it is not finite."""
    return np.where(np.isfinite(image), np.searchsorted(edges, image), -1).astype(np.int32)


def mutual_information(a: np.ndarray, b: np.ndarray, size: int, bins: int) -> np.ndarray:
    """Mutual information in nats, of two images of `levels` below ``bins``."""
    out = np.full(a.shape, np.nan, np.float32)
    counts = np.arange(min(size * size, a.size) + 1)
    _slide(np.where(b < 0, b, a), b, size, bins, special.xlogy(counts, counts), out)
    return out


@kernel
def _slide(
    a: np.ndarray, b: np.ndarray, size: int, bins: int, n_log_n: np.ndarray, out: np.ndarray
) -> None:
    """Along each row, update the histograms by the column that leaves and the one that enters."""
    height, width = a.shape
    for y in range(height):
        joint = np.zeros((bins, bins), np.int64)
        of_a, of_b = np.zeros(bins, np.int64), np.zeros(bins, np.int64)
        n, total = 0, 0.0
        top, bottom = max(y - size // 2, 0), min(y - size // 2 + size, height)
        for x in range(-size, width):
            for column, step in ((x - size // 2 - 1, -1), (x - size // 2 + size - 1, 1)):
                if not 0 <= column < width:
                    continue
                for row in range(top, bottom):
                    i, j = a[row, column], b[row, column]
                    if i < 0:
                        continue
                    total -= n_log_n[joint[i, j]] - n_log_n[of_a[i]] - n_log_n[of_b[j]]
                    joint[i, j] += step
                    of_a[i] += step
                    of_b[j] += step
                    n += step
                    total += n_log_n[joint[i, j]] - n_log_n[of_a[i]] - n_log_n[of_b[j]]
            if x >= 0 and a[y, x] >= 0:
                out[y, x] = max((total + n_log_n[n]) / n, 0.0)
