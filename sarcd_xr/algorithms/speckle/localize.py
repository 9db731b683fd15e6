"""Localise change within patches: eq. 3 of Bultingaire et al., by an exact lasso path.

With ``d`` the difference of two estimates and ``S`` its covariance, the problem is::

    minimise |x|_1  subject to  (x - d)' S^-1 (x - d) / 2 <= tau

Its solution is ``x = d - S w``, where ``w = penalty * sign(x)`` on the changed pixels and
``|w| <= penalty`` on the others. The path starts from ``x = d`` at a penalty of zero. It is linear
between events, at each of which one pixel becomes or stops being zero, and it ends where the
constraint becomes tight. This direction needs no inverse, and stays accurate for a huge ``d``.

Invariant: ``table`` is ``S`` swept on the pixels whose ``sign`` is zero. Then
``offset - penalty * slope`` is ``x`` on the changed pixels and ``w`` on the others.
"""

import numpy as np
from numpy.typing import ArrayLike

from sarcd_xr._jit import kernel, vector_kernel
from sarcd_xr.errors import InputError

#: Relative differences below this are rounding noise: they must not order or cause events.
_TIE = 1e-10
#: Paths take one to three events per pixel. The cap only stops rounding from causing a cycle.
_MAX_EVENTS_PER_PIXEL = 200


def statistic(difference: ArrayLike, covariance: ArrayLike) -> np.ndarray:
    """Return ``d' S^-1 d / 2`` for each patch, in float64.

    ``difference`` is (patches, n) and ``covariance`` (patches, n, n). Pixels whose difference is
    not finite have no data and are marginalised out. Without change, twice the statistic is
    chi-squared, with one degree of freedom for each pixel that has data.
    """
    difference, covariance = _batch(difference, covariance)
    out = np.empty(len(difference))
    _require_definite(_statistics(difference, covariance, out))
    return out


def localize(difference: ArrayLike, covariance: ArrayLike, tau: ArrayLike) -> np.ndarray:
    """Return the part of each difference that its covariance cannot explain, in float64.

    The arrays are as for `statistic`, and ``tau`` is one number or one for each patch. The result
    is (patches, n). It is exactly zero on unchanged pixels, on pixels with no data, and
    throughout the patches whose statistic is at most ``tau``.
    """
    difference, covariance, tau, outside = screen(difference, covariance, tau)
    out = np.zeros(difference.shape)
    _require_definite(_paths(difference, covariance, tau, outside, out))
    return out


def screen(
    difference: ArrayLike, covariance: ArrayLike, tau: ArrayLike
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return a solver's three arguments, checked, and the indices of the patches to solve."""
    difference, covariance = _batch(difference, covariance)
    tau = np.asarray(tau, dtype=np.float64)
    if tau.shape not in ((), (len(difference),)):
        raise InputError(
            f"tau has shape {tau.shape}. Give one number, or one for each of the "
            f"{len(difference)} patches."
        )
    tau = np.full(len(difference), tau)
    # A chi-squared quantile with no degree of freedom is NaN, which an empty patch never uses.
    tau[~np.isfinite(difference).any(axis=1)] = np.inf
    if not (tau >= 0).all():
        raise InputError("tau is negative or NaN. Use scipy.stats.chi2.isf(pfa, n) / 2.")
    return difference, covariance, tau, np.flatnonzero(statistic(difference, covariance) > tau)


def _batch(difference: ArrayLike, covariance: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    difference, covariance = np.asarray(difference), np.asarray(covariance)
    if difference.ndim != 2 or covariance.shape != (*difference.shape, difference.shape[1]):
        raise InputError(
            f"The difference has shape {difference.shape} and the covariance {covariance.shape}. "
            "Give (patches, n) and (patches, n, n)."
        )
    # The covariances are the bulk of the memory, so float32 is widened one patch at a time.
    dtype = np.float32 if covariance.dtype == np.float32 else np.float64
    return np.ascontiguousarray(difference, np.float64), np.ascontiguousarray(covariance, dtype)


def _require_definite(failed_patch: int) -> None:
    if failed_patch >= 0:
        raise InputError(
            f"The covariance of patch {failed_patch} is not finite and positive definite to "
            "working precision. Add a small variance to its diagonal."
        )


@kernel
def _statistics(difference: np.ndarray, covariance: np.ndarray, out: np.ndarray) -> int:
    """Fill ``out``. Return the first patch that fails, or -1."""
    n = difference.shape[1]
    # The difference rides along as one more row, which the factorisation whitens.
    work = np.zeros((n + 4, n))
    for patch in range(len(difference)):
        pixels = np.flatnonzero(np.isfinite(difference[patch]))
        size = len(pixels)
        for i in range(size):
            for j in range(i + 1):
                work[i, j] = covariance[patch, pixels[i], pixels[j]]
            work[size, i] = difference[patch, pixels[i]]
        work[size + 1 :] = 0.0
        if not _cholesky(work, size):
            return patch
        total = np.sum(work[size, :size] ** 2) / 2
        out[patch] = np.inf if np.isnan(total) else total  # only overflow gives NaN here
    return -1


@vector_kernel
def _cholesky(work: np.ndarray, size: int) -> bool:
    """Factor the lower triangle in place, four rows at a time: three spare rows must follow."""
    for j in range(size):
        for i in range(j, size + 1, 4):
            a = b = c = d = 0.0
            for k in range(j):
                shared = work[j, k]
                a += work[i, k] * shared
                b += work[i + 1, k] * shared
                c += work[i + 2, k] * shared
                d += work[i + 3, k] * shared
            work[i, j] -= a
            work[i + 1, j] -= b
            work[i + 2, j] -= c
            work[i + 3, j] -= d
        if not 0.0 < work[j, j] < np.inf:
            return False
        scale = 1.0 / np.sqrt(work[j, j])
        for i in range(j, size + 1):
            work[i, j] *= scale
    return True


@kernel
def _paths(
    difference: np.ndarray,
    covariance: np.ndarray,
    tau: np.ndarray,
    patches: np.ndarray,
    out: np.ndarray,
) -> int:
    """Fill the rows ``patches`` of ``out``. Return the first patch that fails, or -1."""
    for patch in patches:
        pixels = np.flatnonzero(np.isfinite(difference[patch]))
        size = len(pixels)
        table = np.empty((size, size))
        for i in range(size):
            for j in range(i + 1):
                table[i, j] = table[j, i] = covariance[patch, pixels[i], pixels[j]]
        change = np.zeros(size)
        if not _follow_path(difference[patch][pixels], table, tau[patch], change):
            return patch
        for i in range(size):
            out[patch, pixels[i]] = change[i]
    return -1


@kernel
def _follow_path(difference: np.ndarray, table: np.ndarray, tau: float, out: np.ndarray) -> bool:
    n = len(difference)
    negligible = _TIE * np.sqrt(tau) * np.sqrt(np.diag(table))
    # Exact zeros all tie at the start, and a wide tie can take exponentially many events to
    # resolve. Distinct nudges, far too small to reach the result, put them in an order.
    difference = np.where(difference == 0, 1e-3 * negligible * np.cos(np.arange(n)), difference)
    sign = np.where(difference < 0, -1.0, 1.0)
    offset, slope, row = np.empty(n), np.empty(n), np.empty(n)
    penalty = 0.0
    for _ in range(_MAX_EVENTS_PER_PIXEL * n):
        constant, quadratic = _segment(difference, table, sign, offset, slope)
        if quadratic <= 0.0:
            # Every pixel is zero: the patch lay on the ellipsoid, to within rounding.
            return not sign.any()
        tight = np.sqrt(max(2 * tau - constant, 0.0) / quadratic)
        pixel, event = _next_event(table, sign, offset, slope, penalty)
        if tight <= event:
            for i in range(n):
                value = offset[i] - max(tight, penalty) * slope[i]
                if sign[i] * value > negligible[i]:
                    out[i] = value
            return True
        penalty = event
        _sweep(table, pixel, row)
        sign[pixel] = -np.sign(slope[pixel]) if sign[pixel] == 0.0 else 0.0
    return False


@vector_kernel
def _segment(
    difference: np.ndarray,
    table: np.ndarray,
    sign: np.ndarray,
    offset: np.ndarray,
    slope: np.ndarray,
) -> tuple[float, float]:
    """Fill ``offset`` and ``slope``; twice the misfit is ``constant + quadratic * penalty**2``."""
    n = len(sign)
    for i in range(n):
        offset[i] = difference[i] * abs(sign[i])
        slope[i] = 0.0
    for i in range(n):
        if sign[i] == 0.0:
            weight = difference[i]
            for j in range(n):
                offset[j] -= weight * table[i, j]
        else:
            weight = sign[i]
            for j in range(n):
                slope[j] += weight * table[i, j]
    constant = quadratic = 0.0
    for i in range(n):
        if sign[i] == 0.0:
            constant += difference[i] * offset[i]
        else:
            quadratic += sign[i] * slope[i]
    return constant, quadratic


@kernel
def _next_event(
    table: np.ndarray, sign: np.ndarray, offset: np.ndarray, slope: np.ndarray, penalty: float
) -> tuple[int, float]:
    """Return the next pixel to change state and the penalty at which it does."""
    pixel, first = -1, np.inf
    for i in range(len(sign)):
        if sign[i] * slope[i] > _TIE * abs(table[i, i]):
            event = offset[i] / slope[i]
        elif sign[i] == 0.0 and abs(slope[i]) > 1.0 + _TIE:
            event = offset[i] / (slope[i] - np.sign(slope[i]))
        else:
            continue
        if event <= penalty * (1.0 + _TIE):
            # Among ties, always taking the lowest index cannot cycle (Murty's rule).
            return i, penalty
        if event < first:
            pixel, first = i, event
    return pixel, first


@vector_kernel
def _sweep(table: np.ndarray, pixel: int, row: np.ndarray) -> None:
    """Sweep ``table`` on one pixel, or undo that sweep: a swept pixel has a negative diagonal."""
    n = len(row)
    inverse = 1.0 / table[pixel, pixel]
    for j in range(n):
        row[j] = table[pixel, j]
    for i in range(n):
        weight = row[i] * inverse
        for j in range(n):
            table[i, j] -= weight * row[j]
    for j in range(n):
        table[pixel, j] = table[j, pixel] = row[j] * abs(inverse)
    table[pixel, pixel] = -inverse
