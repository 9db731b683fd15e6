"""Tail probabilities of the largest of many overlapping tests."""

import numpy as np
from scipy import special


def siegmund_nu(x: np.ndarray) -> np.ndarray:
    """Siegmund's correction for a random walk that overshoots its bound, between two steps.

    This is the usual closed form, ``(2/x) (Phi(x/2) - 1/2) / ((x/2) Phi(x/2) + phi(x/2))``.
    """
    half = x / 2
    below, density = special.ndtr(half), np.exp(-half * half / 2) / np.sqrt(2 * np.pi)
    return np.asarray((below - 0.5) / half / (half * below + density))


def new_test_share(x: np.ndarray) -> np.ndarray:
    """The share of a test at z sigmas that its neighbour, of correlation r, has not already made.

    ``x`` is ``z sqrt(2 (1 - r))``. The shares of all tests add up to their effective number, which
    takes the place of their count in Bonferroni's bound (Siegmund, Sequential Analysis, 1985).
    """
    return np.asarray(x * x / 2 * siegmund_nu(x))


def minus_log10(p: np.ndarray) -> np.ndarray:
    """The score of a p-value, from 0 to 300. NaN stays NaN."""
    return np.asarray(-np.log10(np.clip(p, 1e-300, 1)))
