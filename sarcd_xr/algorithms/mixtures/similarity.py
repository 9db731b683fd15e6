"""Classical similarity of two images in a sliding window. Low values suggest change.

The window of pixel i starts at ``i - size // 2`` and is clipped to the image. A pixel that is not
finite in both images takes no part, and its result is NaN.
"""

import numpy as np
from scipy import ndimage, special

from sarcd_xr.algorithms.jit import kernel


def correlation(a: np.ndarray, b: np.ndarray, size: int) -> np.ndarray:
    """Pearson's coefficient. It is 0 where either image is flat."""
    valid = np.isfinite(a) & np.isfinite(b)
    out = np.full(valid.shape, np.nan, np.float32)
    if not valid.any():
        return out

    def window_sum(image: np.ndarray) -> np.ndarray:
        # Not a running sum, which would carry a bright pixel's rounding error along its row.
        for axis in (0, 1):
            image = ndimage.correlate1d(image, np.ones(size), axis, mode="constant")
        return np.asarray(image[valid])

    a, b = (np.where(valid, v.astype(float) - np.median(v[valid]), 0) for v in (a, b))
    count = window_sum(valid.astype(float))
    sum_a, sum_b, sum_aa, sum_bb, sum_ab = map(window_sum, (a, b, a * a, b * b, a * b))
    scatter_a, scatter_b = sum_aa - sum_a**2 / count, sum_bb - sum_b**2 / count
    varies = (scatter_a > 1e-12 * sum_aa) & (scatter_b > 1e-12 * sum_bb)
    norm = np.sqrt(np.where(varies, scatter_a * scatter_b, np.inf))
    out[valid] = np.clip((sum_ab - sum_a * sum_b / count) / norm, -1, 1)
    return out


def mutual_information(a: np.ndarray, b: np.ndarray, size: int, bins: int = 16) -> np.ndarray:
    """Mutual information in nats, with each image cut into ``bins`` equally filled levels."""
    valid = np.isfinite(a) & np.isfinite(b)
    out = np.full(valid.shape, np.nan, np.float32)
    if valid.any():
        counts = np.arange(min(size * size, valid.size) + 1)
        levels = _levels(a, valid, bins), _levels(b, valid, bins)
        _slide(*levels, size, bins, special.xlogy(counts, counts), out)
    return out


def _levels(image: np.ndarray, valid: np.ndarray, bins: int) -> np.ndarray:
    """Each pixel's bin, or -1 where it is not valid."""
    edges = np.quantile(image[valid].astype(float), np.arange(1, bins) / bins)
    return np.where(valid, np.searchsorted(edges, image), -1).astype(np.int32)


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
