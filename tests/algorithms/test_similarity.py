import numpy as np
import pytest
from scipy import stats

from sarcd_xr.algorithms.mixtures import similarity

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
    np.testing.assert_allclose(similarity.mutual_information(a, b, size, 4), expected, atol=1e-6)


@pytest.mark.parametrize("measure", [similarity.correlation, similarity.mutual_information])
def test_empty_and_8_bit_images(measure):
    a, b = np.random.default_rng(0).integers(0, 256, (2, 9, 9), np.uint8)
    assert np.isnan(measure(a, np.full(a.shape, np.nan), 3)).all()
    np.testing.assert_array_equal(measure(a, b, 3), measure(a.astype(float), b.astype(float), 3))
