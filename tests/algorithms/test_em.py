import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special, stats

from sarcd_xr import simulate
from sarcd_xr.algorithms.mixtures import em

pytestmark = pytest.mark.kernel
SENSORS = np.array([False, True])


def tiles(side, size):
    return np.mgrid[0:side:size, 0:side:size].reshape(2, -1).T


def scene():
    pair, _ = simulate.optical_sar_pair(shape=(80, 80), size=15)
    return np.stack([pair.optical, pair.sar])


def plain_start(z, x):
    rows = np.stack([z, np.log(x)])
    rows /= np.abs(np.diff(rows)).sum(axis=1, keepdims=True)
    labels = np.zeros(z.size, int)
    for k in range(1, em.MOST_COMPONENTS):
        cuts = [(row, labels == j) for j in range(k) for row in rows]
        row, group = max(cuts, key=lambda cut: cut[0][cut[1]].var() * cut[1].sum())
        labels[group & (row > row[group].mean())] = k
    return np.eye(em.MOST_COMPONENTS)[labels].T


def plain_step(shares, z, x):
    shares = shares[shares.sum(axis=1) > 2]
    support = shares.sum(axis=1)
    mean_z, square, mean_x, mean_log = (
        (shares @ v / support)[:, None] for v in (z, z * z, x, np.log(x))
    )
    s = np.maximum(np.log(mean_x) - mean_log, 5e-4)
    shape = (3 - s + np.sqrt((s - 3) ** 2 + 24 * s)) / (12 * s)
    log_p = (
        np.log((support - 2) / (support - 2).sum())[:, None]
        + stats.norm.logpdf(z, mean_z, np.sqrt(np.maximum(square - mean_z**2, 1e-3 * z.var())))
        + stats.gamma.logpdf(x, shape, scale=mean_x / shape)
    )
    length = np.sum(2 * np.log(support) + (np.log(z.size) + 5) / 2)
    length -= special.logsumexp(log_p, axis=0).sum()
    return special.softmax(log_p, axis=0), length, support, np.hstack([mean_z, mean_x])


def plain_fit(z, x):
    """One Gaussian and one gamma band of continuous values, in double precision."""
    shares, fits = plain_start(z, x), []
    while True:
        length = np.inf
        for _ in range(30):
            before, previous = len(shares), length
            shares, length, support, means = plain_step(shares, z, x)
            if len(shares) == before and previous - length < 3e-3 * z.size:
                break
        fits.append((length, support / support.sum(), means))
        if len(shares) == 1:
            return min(fits, key=lambda fit: fit[0])[1:]
        overlap = np.array([[cosine(a, b) for a in shares] for b in shares])
        a, b = max(itertools.combinations(range(len(shares)), 2), key=overlap.__getitem__)
        shares[a] += shares[b]
        shares = np.delete(shares, b, axis=0)


def cosine(a, b):
    return a @ b / np.sqrt((a @ a) * (b @ b))


def by_first_band(weights, means):
    table = np.column_stack([weights, means])[weights > 0]
    return table[np.argsort(table[:, 1])]


@pytest.mark.parametrize("size", [10, 20])
def test_matches_a_plain_version(size):
    data, corners, errors = scene(), tiles(80, size), []
    for (y, x), *fit in zip(corners, *em.fit_windows(data, SENSORS, corners, size), strict=True):
        pixels = data[:, y : y + size, x : x + size].reshape(2, -1).astype(float)
        expected = by_first_band(*plain_fit(*pixels))
        errors.append(np.abs(by_first_band(*fit) - expected).max())
    # EM stops short of convergence, so a few windows may end slightly apart.
    assert np.quantile(errors, 0.9) < 3e-4
    assert max(errors) < 1e-2


@pytest.mark.parametrize("shares", [[1], [0.9, 0.1], [0.5, 0.3, 0.2], [0.25] * 4])
@pytest.mark.parametrize("rounded", [False, True])
def test_recovers_known_mixtures(shares, rounded):
    rng = np.random.default_rng(0)
    k = len(shares)
    truth = np.array([[20, 90, 40], [60, 30, 160], [100, 150, 80], [140, 60, 20]])[:k]
    labels = np.tile(np.repeat(range(k), np.multiply(shares, 20).astype(int)), (200, 10))
    optical = rng.normal(truth.T[:2, labels], 0.5 if rounded else 3)
    data = np.stack([*optical, truth[labels, 2] * rng.gamma(5, 1 / 5, labels.shape)])
    data = data.round() if rounded else data
    weights, means = em.fit_windows(data, [False, False, True], tiles(200, 20), 20)
    right = np.flatnonzero((weights > 0).sum(axis=1) == k)
    assert len(right) >= 90
    found = np.mean([by_first_band(weights[w], means[w]) for w in right], axis=0)
    np.testing.assert_allclose(found, np.column_stack([shares, truth]), rtol=0.03)


def test_separates_objects_that_only_the_radar_sees():
    rng = np.random.default_rng(0)
    data = np.stack([rng.normal(size=(20, 20)), rng.gamma(5, 1 / 5, (20, 20))])
    data[1, :, 10:] *= 10
    weights, means = em.fit_windows(data, SENSORS, [[0, 0]], 20)
    np.testing.assert_allclose(np.sort(means[weights > 0][:, 1]), [1, 10], rtol=0.15)


def test_separates_two_levels_without_noise():
    data = np.where(np.arange(10) < 3, 255, 10) * np.ones((2, 10, 1))
    weights, means = em.fit_windows(data, SENSORS, [[0, 0]], 10)
    expected = [[0.7, 10, 10], [0.3, 255, 255]]
    np.testing.assert_allclose(by_first_band(weights[0], means[0]), expected, rtol=0.02)


def test_units_do_not_matter():
    data, corners = scene(), tiles(80, 10)
    weights, means = em.fit_windows(data, SENSORS, corners, 10)
    scale, offset = np.array([3e4, 1e-9]), np.array([-500, 0])
    other = em.fit_windows((data.T * scale + offset).T, SENSORS, corners, 10)
    np.testing.assert_allclose(other[0], weights, atol=1e-3)
    np.testing.assert_allclose(((other[1] - offset) / scale)[weights > 0], means[weights > 0], 1e-2)


def test_a_window_depends_only_on_its_own_valid_pixels():
    data = scene()
    padded = np.pad(data, ((0, 0), (5, 5), (5, 5)), constant_values=7)
    padded[0, :5] = padded[0, -5:] = padded[1, :, :5] = padded[1, :, -5:] = np.nan
    corners = np.array([[-4, -3], [30, 30], [74, 75], [-10, 0], [500, 500]])
    weights, means = em.fit_windows(data, SENSORS, corners, 10)
    other = em.fit_windows(padded, SENSORS, corners[::-1] + 5, 10)
    np.testing.assert_array_equal(other[0][::-1], weights)
    np.testing.assert_array_equal(other[1][::-1], means)
    np.testing.assert_allclose(weights.sum(axis=1), [1, 1, 1, 0, 0], atol=1e-6)


@pytest.mark.parametrize("value", [0, 0.1, 255])
def test_a_constant_window_is_one_component(value):
    weights, means = em.fit_windows(np.full((2, 8, 8), value), SENSORS, [[0, 0]], 8)
    np.testing.assert_allclose(means[weights > 0], [[value, value]], rtol=1e-6)


@settings(max_examples=200, deadline=None, derandomize=True)
@given(
    arrays(
        np.float32,
        st.tuples(st.integers(1, 6), st.integers(1, 12), st.integers(1, 12)),
        elements=st.sampled_from([0, 1, 2, 254, 255, 2.0**-99, 2.0**99, -3, np.nan, np.inf]),
    )
)
def test_awkward_values_give_a_proper_mixture(data):
    weights, means = em.fit_windows(data, np.arange(len(data)) % 2 == 1, [[0, 0]], 12)
    assert np.isfinite(means).all()
    assert (weights >= 0).all()
    assert weights.sum() == pytest.approx(float(np.isfinite(data).all(axis=0).any()), abs=1e-5)


def test_the_simulated_pair_leaves_the_manifold_only_where_it_changed():
    pair, truth = simulate.optical_sar_pair(shape=(200, 200), size=15, snr_db=120, looks=1e9)
    off = abs(pair.sar - pair.optical * (1 - pair.optical)) > 1e-4
    assert truth.change.values.mean() == pytest.approx(0.2, abs=0.01)
    assert not (off & ~truth.change).any()
    assert off.sum() > 0.9 * truth.change.sum()
