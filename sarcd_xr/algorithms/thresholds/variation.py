"""Total-variation denoising of a log-ratio, by accelerated projection on the dual.

A fixed number of iterations keeps the support finite: a pixel depends on no other that is more
than ``ITERATIONS`` away, and hardly on those past a third of that.
"""

import numpy as np

from sarcd_xr._jit import vector_kernel

ITERATIONS = 48


def denoise(image: np.ndarray, weight: float) -> np.ndarray:
    """Minimise ``|u - image|^2 / 2 + weight * |grad u|``. NaN pixels have no neighbours."""
    valid = np.isfinite(image)
    if weight <= 0:
        return image.astype(np.float32)
    # One blank row and column let the kernel run over flat arrays.
    inside = np.pad(valid, ((1, 1), (0, 1)))
    values = np.pad(np.where(valid, image, 0).astype(np.float32), ((1, 1), (0, 1)))
    links = np.stack([inside & np.roll(inside, -1, axis) for axis in (1, 0)]).astype(np.float32)
    out = _iterate(values.ravel(), links.reshape(2, -1), inside.shape[1], np.float32(weight))
    return np.where(valid, out.reshape(inside.shape)[1:-1, :-1], np.float32(np.nan))


@vector_kernel
def _primal(values: np.ndarray, dual: np.ndarray, width: int, out: np.ndarray) -> None:
    given, result = values[width:], out[width:]
    east, west, south, north = dual[0, width:], dual[0, width - 1 :], dual[1, width:], dual[1]
    for i in range(given.size):
        result[i] = given[i] + east[i] - west[i] + south[i] - north[i]


@vector_kernel
def _iterate(values: np.ndarray, links: np.ndarray, width: int, weight: np.float32) -> np.ndarray:
    dual, ahead, u = np.zeros_like(links), np.zeros_like(links), np.zeros_like(values)
    step = np.float32(1 / 8)
    right, below = u[1:], u[width:]
    for iteration in range(ITERATIONS):
        _primal(values, ahead, width, u)
        momentum = np.float32(iteration / (iteration + 3))
        for i in range(below.size):
            p = ahead[0, i] + step * links[0, i] * (right[i] - u[i])
            q = ahead[1, i] + step * links[1, i] * (below[i] - u[i])
            shrink = weight / max(np.sqrt(p * p + q * q), weight)
            p, q = p * shrink, q * shrink
            ahead[0, i] = p + momentum * (p - dual[0, i])
            ahead[1, i] = q + momentum * (q - dual[1, i])
            dual[0, i], dual[1, i] = p, q
    _primal(values, dual, width, u)
    return u
