"""The decomposition's energy, written plainly from its definition."""

from itertools import product

import numpy as np
from scipy import optimize, stats


def gamma_cost(values, on, b, looks):
    u = np.full(len(values), b)
    if on.any():
        u[on] = max(values[on].mean(), b)
    return looks * np.sum(np.log(u) + values / u)


def rice_cost(values, on, b, looks):
    def cost(power):
        scaled, centre = 2 * looks * values / b, 2 * looks * power / b
        gain = stats.ncx2.logpdf(scaled, 2 * looks, centre) - stats.chi2.logpdf(scaled, 2 * looks)
        return looks * np.sum(np.log(b) + values / b) - gain[on].sum()

    if not on.any():
        return looks * np.sum(np.log(b) + values / b)
    return optimize.minimize_scalar(cost, bounds=(1e-9, values.max()), options={"xatol": 1e-8}).fun


def pixel_cost(values, b, *, looks, target_penalty, change_penalty, max_changes=1, law=gamma_cost):
    """The least cost over every on/off sequence with at most `max_changes` changes."""
    values = values[np.isfinite(values)].astype(float)
    best = np.inf
    for on in map(np.array, product([False, True], repeat=len(values))):
        changes = np.count_nonzero(np.diff(on))
        if max_changes is None or changes <= max_changes:
            penalty = target_penalty * on.any() + change_penalty * changes
            best = min(best, law(values, on, b, looks) + penalty)
    return best if len(values) else 0.0


def long_pixel_costs(values, levels, *, looks, target_penalty, change_penalty, max_changes):
    """`pixel_cost` at each level, from the brightest pattern of every (changes, on-dates)."""
    values = values[np.isfinite(values)].astype(float)
    sums = {(0, 0, False): 0.0, (0, 1, True): values[0]}
    for value in values[1:]:
        before, sums = sums, {}
        for ((changes, n_on, was), total), on in product(before.items(), [False, True]):
            key = (changes + (on != was), n_on + on, on)
            if max_changes is None or key[0] <= max_changes:
                sums[key] = max(sums.get(key, 0.0), total + on * value)
    changes, n_on, _ = np.array(list(sums)).T
    total, b = np.array(list(sums.values())), np.array(levels)[:, None]
    u = np.maximum(total / np.maximum(n_on, 1), b)
    data = n_on * np.log(u) + total / u
    data += (len(values) - n_on) * np.log(b) + (values.sum() - total) / b
    return (looks * data + target_penalty * (n_on > 0) + change_penalty * changes).min(axis=1)


def total_variation(background, variation="log"):
    scale = (np.log if variation == "log" else np.sqrt)(np.asarray(background, float))
    return sum(np.nansum(np.abs(np.diff(scale, axis=axis))) for axis in (0, 1))


def brute_force(stack, *, levels, smoothness, variation="log", **terms):
    pixels = stack.reshape(len(stack), -1).T
    table = np.array([[pixel_cost(pixel, b, **terms) for b in levels] for pixel in pixels])
    seen = np.isfinite(stack).any(axis=0)
    best = np.inf
    for labels in map(np.array, product(range(len(levels)), repeat=len(pixels))):
        background = np.where(seen, np.asarray(levels)[labels].reshape(seen.shape), np.nan)
        data = table[np.arange(len(pixels)), labels].sum()
        best = min(best, data + smoothness * total_variation(background, variation))
    return best


def energy(
    stack, result, *, looks, target_penalty, change_penalty, smoothness, variation="log", **_
):
    """The gamma energy of a result's own variables."""
    background, scatterers = result.background.values, result.scatterers.values
    u = background.astype(float) + scatterers
    return (
        looks * np.nansum(np.log(u) + stack / u)
        + target_penalty * (scatterers > 0).any(axis=0).sum()
        + change_penalty * result.n_changes.values.sum()
        + smoothness * total_variation(background, variation)
    )
