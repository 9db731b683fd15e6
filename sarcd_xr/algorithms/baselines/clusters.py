"""Two clusters of points, or of numbers."""

import numpy as np

_ROUNDS = 100


def two_means(points: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Which of the (n, features) points end in the cluster that began as ``start``, by k-means."""
    inside, total = start, points.sum(axis=0)
    for _ in range(_ROUNDS):
        if (count := int(inside.sum())) in (0, len(points)):
            break
        own = inside @ points
        near, far = own / count, (total - own) / (len(points) - count)
        moved = points @ (near - far) > (near - far) @ (near + far) / 2
        if np.array_equal(moved, inside):
            break
        inside = moved
    return inside


def two_means_cut(values: np.ndarray) -> float:
    """Where k-means splits the finite values. None lies above it if all are alike."""
    values = values[np.isfinite(values)].astype(float)
    high = two_means(values[:, None], values > values.mean())
    if high.all() or not high.any() or np.allclose(values, values[0], rtol=1e-9, atol=0):
        return float(values.max())
    return float(values[high].mean() + values[~high].mean()) / 2
