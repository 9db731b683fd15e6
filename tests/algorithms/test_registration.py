"""The fast correlation and texture equal their plain definitions."""

from itertools import product

import numpy as np
import pytest
from scipy import ndimage

from sarcd_xr.algorithms import registration


def test_the_peak_is_that_of_a_plain_correlation():
    rng = np.random.default_rng(0)
    a = ndimage.gaussian_filter(rng.normal(size=(2, 40, 51)), (0, 1, 1))
    b = ndimage.shift(a, (0, 2.3, -3.6)) + 0.1 * rng.normal(size=a.shape)
    padded = np.pad(b, [(0, 0), (8, 8), (8, 8)])
    plain = np.zeros((17, 17))
    for i, j in product(range(17), repeat=2):
        plain[i, j] = (a * padded[:, i : i + 40, j : j + 51]).sum()
    i, j = np.unravel_index(plain.argmax(), plain.shape)
    fits = (
        np.polyfit([-1, 0, 1], v, 2) for v in (plain[i - 1 : i + 2, j], plain[i, j - 1 : j + 2])
    )
    expected = np.array([i, j]) - 8 + [-linear / (2 * square) for square, linear, _ in fits]
    np.testing.assert_allclose(registration.match(a, b, 7, 3)[:2], expected, atol=1e-6)
    np.testing.assert_allclose(expected, (2.3, -3.6), atol=0.1)


@pytest.mark.parametrize("step", [1, 2, 4])
def test_texture_is_a_square_less_four_around_it(step):
    image = np.random.default_rng(0).normal(size=(24, 27)).astype(np.float32)
    image[11, 12] = np.nan
    found, far = registration._texture(image[None, None, None], step)[0, 0], step + 1
    plain = np.zeros(found.shape)
    for i, j in np.ndindex(found.shape):
        corners = [(i + far * y, j + far * x) for y, x in ((1, 1), (0, 1), (2, 1), (1, 0), (1, 2))]
        own, *around = (image[y : y + step, x : x + step].sum() for y, x in corners)
        plain[i, j] = np.nan_to_num(4 * own - sum(around))
    few = np.abs(plain[::3, ::3])
    np.testing.assert_allclose(found, np.clip(plain / few[few > 0].mean(), -3, 3), atol=1e-4)
