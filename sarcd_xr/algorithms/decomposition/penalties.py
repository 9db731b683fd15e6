"""Penalties, smoothness and levels from the false-alarm rate, the looks and the series length.

Lobry et al. leave lambda (eq. 13), eta (eq. 10) and mu (eq. 17) to the user.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from sarcd_xr.algorithms.decomposition.model import Model
from sarcd_xr.stats.gamma import deviance, glr
from sarcd_xr.stats.tails import new_test_share

#: The levels reach this far past the sample's means. A tile uses only the part its data span.
_MARGIN_DB = 25.0
#: Of a date's two directions, the one with fewer on-dates gets more of the date's false alarms.
#: Over a well-known background the other hardly occurs: it must also beat a constant scatterer.
_TILT = 0.8
#: The part of ``pfa`` left to patterns with several changes, where they are allowed.
_SEVERAL_SHARE = 0.25
#: Patterns with more changes than this add nothing to the false alarms.
_COUNTED_CHANGES = 30


def target_penalty(pfa: float, looks: float, dates: int) -> float:
    """The penalty at which a share ``pfa`` of plain pixels would get a constant scatterer."""
    shape = looks * dates
    ratio = max(special.gammainccinv(shape, pfa) / shape, 1.0)
    return float(shape * deviance(ratio))


def smoothness(pfa: float, looks: float, dates: int) -> float:
    """The weight of the total variation on the log.

    The noise of a pixel's log-mean calls for about sqrt(looks * dates). But a square of side s
    and log-contrast c costs 4 s c times this weight as background, and s^2 target penalties as
    scatterers. Half a target penalty keeps whatever is over five pixels wide at 10 dB in the
    background, however long the series.
    """
    return float(min(0.7 * np.sqrt(looks * dates), target_penalty(pfa, looks, dates) / 2))


def lattice(means: np.ndarray, looks: float, dates: int) -> np.ndarray:
    """Levels at whole multiples of a step in dB that is about the noise of a pixel's mean."""
    total = looks * dates
    step = 1.0 if total <= 32 else 0.5 if total <= 400 else 0.25
    low, high = 10 * np.log10(np.quantile(means, [0.01, 0.99]))
    first, last = np.floor((low - _MARGIN_DB) / step), np.ceil((high + _MARGIN_DB) / step)
    return 10 ** (np.arange(first, last + 1) * step / 10)


@lru_cache(maxsize=8)
def change_penalties(pfa: float, looks: float, dates: int) -> np.ndarray:
    """The penalty ``[n, k]`` of one change in a pixel with n dates, k with the scatterer on.

    A change needs a likelihood ratio of two means above its penalty, whatever the background.
    That ratio is a function of the on-dates' share of the summed intensity, which follows a beta
    law. Each date gets an equal part of ``pfa`` (Bonferroni's bound, with Siegmund's correction),
    so the total holds for unchanged pixels of any brightness, and false alarms do not pile up at
    the ends of the series.
    """
    table = np.full((dates + 1, dates + 1), np.inf)
    n, n_on = np.tril_indices(dates + 1, -1)
    n, n_on = n[n_on > 0], n_on[n_on > 0]
    n_off = n - n_on
    tail = part = pfa / (2 * (n - 1)) * (1 + _TILT * (n_off - n_on) / n)
    for _ in range(3):
        # Neighbouring splits share most of their dates, except near the ends of the series.
        z = np.maximum(-special.ndtri(tail), 0.5)
        tail = np.minimum(part / new_test_share(z * np.sqrt(1 / n_on + 1 / n_off)), 0.5)
    off_share = special.betaincinv(looks * n_off, looks * n_on, tail)
    table[n, n_on] = looks * glr(n_on, (1 - off_share) / n_on, n_off, off_share / n_off)
    return table


@lru_cache(maxsize=8)
def several_penalties(pfa: float, looks: float, dates: int, most: int) -> np.ndarray:
    """The penalty ``[n]`` of each change in a pixel with n dates and 2 to ``most`` changes.

    It makes the chances of all those patterns add up to ``pfa`` (Bonferroni). The GLR of one
    pattern has a chi-square tail, plus a term for the skew of a mean of few looks.
    """
    n = np.maximum(np.arange(dates + 1), 1)[:, None]
    changes = np.arange(2, min(most, _COUNTED_CHANGES) + 1)
    patterns = special.comb(n - 1, changes)
    low, high = np.zeros(n.shape), np.full(n.shape, 30.0 - np.log(pfa))
    for _ in range(40):
        middle = (low + high) / 2
        ratio = changes * middle
        tail = np.exp(-ratio) * (1 / np.sqrt(np.pi * ratio) + 0.5 / np.sqrt(looks * n))
        too_many = (patterns * tail).sum(axis=1, keepdims=True) > pfa
        low, high = np.where(too_many, middle, low), np.where(too_many, high, middle)
    return high.ravel()


def default_penalties(
    pfa: float, looks: float, dates: int, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The penalties of a lone change and of each of several, which share ``pfa``."""
    if most < 2:
        return change_penalties(pfa, looks, dates), np.full(dates + 1, np.inf)
    # Siegmund's approximation is for rare events, and lets too many through at a large pfa.
    lone = pfa * (1 - _SEVERAL_SHARE) / (1 + 3 * pfa)
    return (
        change_penalties(lone, looks, dates),
        several_penalties(pfa * _SEVERAL_SHARE, looks, dates, most),
    )


def of_model(
    model: Model, pfa: float, looks: float, dates: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """The model's own penalties, or else the default ones, and the most changes that it allows."""
    most = dates - 1 if model.max_changes is None else min(int(model.max_changes), dates - 1)
    if model.change_penalty is None:
        return *default_penalties(pfa, looks, dates, most), most
    one = np.full((dates + 1, dates + 1), float(model.change_penalty))
    return one, one[0], most
