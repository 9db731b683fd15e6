import numpy as np
import pytest
from scipy import linalg, stats

from sarcd_xr.algorithms.baselines import clusters, matrix, similarity, steps

pytestmark = pytest.mark.kernel


def images():
    rng = np.random.default_rng(0)
    a = rng.normal(100, 1, (13, 17))
    b = np.exp(a - 100 + rng.normal(size=a.shape))
    a[:5, :5] = 101.3
    a[rng.random(a.shape) < 0.1] = np.nan
    b[7, 7] = np.inf
    return a, b, np.isfinite(a) & np.isfinite(b)


def in_windows(measure, a, b, valid, size):
    out = np.full(a.shape, np.nan)
    for pixel in np.argwhere(valid):
        box = tuple(slice(max(start, 0), start + size) for start in pixel - size // 2)
        out[tuple(pixel)] = measure(a[box][valid[box]], b[box][valid[box]])
    return out


@pytest.mark.parametrize("size", [1, 4, 5, 40])
def test_correlation_matches_a_plain_version(size):
    def pearson(a, b):
        return np.corrcoef(a, b)[0, 1] if np.ptp(a) and np.ptp(b) else 0

    a, b, valid = images()
    expected = in_windows(pearson, a, b, valid, size)
    np.testing.assert_allclose(similarity.correlation(a, b, size), expected, atol=1e-6)


@pytest.mark.parametrize("size", [1, 4, 5, 40])
def test_mutual_information_matches_a_plain_version(size):
    def entropy(labels):
        return stats.entropy(np.bincount(labels))

    def information(a, b):
        return entropy(a) + entropy(b) - entropy(4 * a + b)

    a, b, valid = images()
    levels = [(v[..., None] > np.quantile(v[valid], [0.25, 0.5, 0.75])).sum(-1) for v in (a, b)]
    expected = in_windows(information, *levels, valid, size)
    ours = [similarity.levels(v, similarity.level_edges(v[valid], 4)) for v in (a, b)]
    np.testing.assert_allclose(similarity.mutual_information(*ours, size, 4), expected, atol=1e-6)


def test_correlation_of_empty_and_8_bit_images():
    a, b = np.random.default_rng(0).integers(0, 256, (2, 9, 9), np.uint8)
    assert np.isnan(similarity.correlation(a, np.full(a.shape, np.nan), 3)).all()
    expected = similarity.correlation(a.astype(float), b.astype(float), 3)
    np.testing.assert_array_equal(similarity.correlation(a, b, 3), expected)


def gappy_series():
    """It has ties, gaps, and a date with no data."""
    rng = np.random.default_rng(0)
    series = np.ceil(rng.exponential(4, (5, 4, 6))).astype(np.float32)
    series[rng.random(series.shape) < 0.2] = series[0] = np.nan
    return series


def around(y, x, size):
    return tuple(slice(max(at - size // 2, 0), at - size // 2 + size) for at in (y, x))


def rank_score(early, late):
    if not np.ptp(np.r_[early, late]):
        return 0
    test = stats.mannwhitneyu(late, early, use_continuity=False, method="asymptotic")
    return np.sign(test.statistic - early.size * late.size / 2) * stats.norm.isf(test.pvalue / 2)


def gamma_ratio(early, late):
    fits = [stats.expon.logpdf(v, scale=v.mean()).sum() for v in (early, late, np.r_[early, late])]
    return fits[0] + fits[1] - fits[2]


@pytest.mark.parametrize("size", [1, 2, 3, 9])
@pytest.mark.parametrize(
    ("fast", "plain"), [(steps.rank_steps, rank_score), (steps.gamma_steps, gamma_ratio)]
)
def test_steps_match_scipy(fast, plain, size):
    series = gappy_series()
    expected = np.zeros(series[1:].shape)
    for t, y, x in np.ndindex(expected.shape):
        sides = np.split(series[:, *around(y, x, size)], [t + 1])
        early, late = (side[np.isfinite(side)].astype(float) for side in sides)
        if early.size and late.size:
            expected[t, y, x] = plain(early, late)
    np.testing.assert_allclose(fast(series, size), expected, atol=1e-5)


def test_a_step_is_dated_where_the_pixel_has_data_on_it_and_before():
    seen = np.array([False, True, False, True, True])
    assert steps.strongest(np.array([9, 8, 7, 1.0]), seen) == (7, 3)


def test_mean_of_alike_matches_a_plain_version():
    series, usual, limit = gappy_series(), 0.2, 0.3
    expected = np.full(series.shape, np.nan)
    for t, y, x in np.argwhere(np.isfinite(series)):
        patches, alike = series[:, *around(y, x, 3)].astype(float), []
        for s in np.flatnonzero(np.isfinite(series[:, y, x])):
            terms = np.log((patches[s] + patches[t]) ** 2 / (4 * patches[s] * patches[t]))
            allowed = usual + (limit - usual) * np.sqrt(9 / np.isfinite(terms).sum())
            alike += [series[s, y, x]] * int(np.nanmean(terms) <= allowed)
        expected[t, y, x] = np.mean(alike)
    np.testing.assert_allclose(matrix.mean_of_alike(series, 3, usual, limit), expected, rtol=1e-6)


def test_the_normalised_cut_matches_the_generalised_eigenproblem(monkeypatch):
    monkeypatch.setattr(matrix, "_ENTRIES", 200)
    rng = np.random.default_rng(0)
    levels = rng.exponential(size=(30, 8))
    levels[rng.random(levels.shape) < 0.15] = np.nan
    for pixel, found in zip(levels, matrix.first_of_other_cluster(levels), strict=True):
        dates = np.flatnonzero(np.isfinite(pixel))
        distance = matrix.criterion(pixel[dates, None], pixel[dates])
        affinity = np.exp(-4 * distance / distance.max())
        degree = np.diag(affinity.sum(axis=1))
        side = linalg.eigh(degree - affinity, degree)[1][:, 1] > 0
        assert found == dates[side != side[0]][0]


def test_two_means_ends_with_each_point_at_its_nearer_centre():
    points = np.random.default_rng(0).normal(size=(200, 3)) + np.arange(200)[:, None] // 150 * 3
    inside = clusters.two_means(points, points[:, 0] > 0)
    near, far = (np.linalg.norm(points - points[m].mean(0), axis=1) for m in (inside, ~inside))
    np.testing.assert_array_equal(inside, near < far)
    assert clusters.two_means_cut(np.array([0, 2, np.nan, 10, 12])) == 6
    assert clusters.two_means_cut(np.ones(3)) == 1
