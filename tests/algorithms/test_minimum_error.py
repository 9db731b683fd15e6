import inspect

import numpy as np
import pytest
from scipy import optimize, special, stats

from sarcd_xr.algorithms.thresholds import MODELS, fit_law, minimum_error

EDGES = np.geomspace(1e-3, 1e3, 1201)
CENTRES = np.sqrt(EDGES[1:] * EDGES[:-1])


def reference_log_pdf(model, values, mean, variance):
    if model == "gaussian":
        return stats.norm.logpdf(values, mean, variance**0.5)
    if model == "lognormal":
        return stats.lognorm.logpdf(values, variance**0.5, scale=np.exp(mean))
    if model == "weibull":
        shape = np.sqrt(2 * special.polygamma(1, 1) / variance)
        return stats.fisk.logpdf(values, shape, scale=np.exp(mean))
    looks = optimize.brentq(lambda x: special.polygamma(1, x) - 2 * variance, 1e-3, 1e7)
    squared = stats.betaprime.logpdf(values**2, looks, looks, scale=np.exp(2 * mean))
    return squared + np.log(2 * values)


def reference_cost(counts, centres, model, cut):
    axis = centres if model == "gaussian" else np.log(centres)
    cost = 0.0
    for part in (slice(cut + 1), slice(cut + 1, None)):
        share = counts[part] / counts.sum()
        if not share.any():
            return np.nan
        mean = np.average(axis[part], weights=share)
        variance = np.average((axis[part] - mean) ** 2, weights=share)
        floor = np.average(np.gradient(axis)[part] ** 2 / 12, weights=share)
        density = reference_log_pdf(model, centres[part], mean, max(variance, floor))
        cost -= share.sum() * np.log(share.sum()) + share[share > 0] @ density[share > 0]
    return cost


def ratios(model, first, second, size, seed=0):
    rng = np.random.default_rng(seed)
    if model == "nakagami":
        return np.sqrt(second * rng.gamma(first, size=size) / rng.gamma(first, size=size))
    if model == "weibull":
        return second * rng.weibull(first, size) / rng.weibull(first, size)
    return (rng.normal if model == "gaussian" else rng.lognormal)(first, second, size)


@pytest.mark.parametrize(
    ("lower", "upper", "expected"),
    [((50, 15), (150, 15), (99, 100)), ((38, 9), (121, 44), (62,)), ((47, 13), (144, 25), (82,))],
)
def test_the_papers_mixtures(lower, upper, expected):
    grey = np.arange(256)
    counts = stats.norm.pdf(grey, *lower) + stats.norm.pdf(grey, *upper)
    assert minimum_error(counts, grey, "gaussian").threshold in expected


@pytest.mark.parametrize("model", MODELS)
def test_criterion_matches_a_plain_loop(model, monkeypatch):
    monkeypatch.setattr(inspect.getmodule(minimum_error), "_BLOCK_CELLS", 200)
    rng = np.random.default_rng(1)
    centres = np.cumsum(rng.uniform(0.05, 0.3, 40))
    counts = rng.integers(0, 50, 40) * (rng.random(40) < 0.7)
    expected = [reference_cost(counts, centres, model, cut) for cut in range(40)]
    np.testing.assert_allclose(minimum_error(counts, centres, model).criterion, expected, atol=1e-7)


@pytest.mark.parametrize(
    ("model", "lower", "upper"),
    [
        ("gaussian", (1.0, 0.15), (4.0, 0.4)),
        ("lognormal", (-0.5, 0.2), (2.0, 0.3)),
        ("nakagami", (4.4, 1.0), (8.0, 100.0)),
        ("weibull", (6.0, 1.0), (9.0, 15.0)),
    ],
)
def test_recovers_known_parameters(model, lower, upper):
    low, high = ratios(model, *lower, 160_000), ratios(model, *upper, 40_000, seed=1)
    split = minimum_error(np.histogram(np.r_[low, high], EDGES)[0], CENTRES, model)
    assert split.lower.parameters == pytest.approx(lower, rel=0.03)
    assert split.upper.parameters == pytest.approx(upper, rel=0.03)
    assert split.upper.weight == pytest.approx(0.2, abs=0.002)
    law = fit_law(np.histogram(low, EDGES)[0], CENTRES, model)
    assert law.parameters == pytest.approx(lower, rel=0.02)
    assert np.exp(law.log_pdf(CENTRES)) @ np.diff(EDGES) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("model", MODELS)
def test_spikes_and_degenerate_histograms(model):
    centres, counts = np.arange(1.0, 12), np.zeros(11)
    assert minimum_error(counts, centres, model).lower.weight == 0
    counts[2] = 5
    single = minimum_error(counts, centres, model)
    assert (single.threshold, single.lower.weight, single.upper.weight) == (11, 1, 0)
    counts[9] = 5
    split = minimum_error(counts, centres, model)
    assert split.threshold == 6
    assert np.isfinite(split.criterion[2:9]).all()


@pytest.mark.parametrize(
    ("counts", "centres", "model", "message"),
    [
        ([1, 1], [1, 2], "rice", "Unknown model"),
        ([1], [1, 2], "gaussian", "each bin"),
        ([1, -1], [1, 2], "gaussian", "negative"),
        ([1, 1], [2, 1], "gaussian", "increasing"),
        ([1, 1], [0, 1], "weibull", "positive"),
    ],
)
def test_bad_histograms(counts, centres, model, message):
    with pytest.raises(ValueError, match=message):
        minimum_error(counts, centres, model)
