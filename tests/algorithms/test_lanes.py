"""Vector registers compute what NumPy does, and touch nothing past the end of a row."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from sarcd_xr._jit.lanes import LANES, exp, load, log, maximum, minimum, sqrt, store, where
from sarcd_xr.stats.boxes import box_max, box_mean
from sarcd_xr.stats.windows import window_mean

pytestmark = pytest.mark.kernel


@numba.njit
def functions(values, out):
    for j in range(0, values.size, LANES):
        x = load(values, j)
        store(out, (0, j), log(x))
        store(out, (1, j), exp(log(x)))
        store(out, (2, j), where((x > 1) & ~(x >= 9), -sqrt(x), abs(2 - x) / 3))
        store(out, (3, j), minimum(maximum(x, 0.5), 4))


@numba.njit
def add_one(values):
    for j in range(0, values.shape[1], LANES):
        store(values, (0, j), load(values, (0, j)) + 1)


def test_functions_equal_numpys():
    x = np.r_[np.geomspace(1e-36, 1e36, 9999), np.linspace(0.1, 10, 9999), np.nan].astype("f4")
    functions(x, found := np.empty((4, x.size), "f4"))
    np.testing.assert_allclose(found[0], np.log(x, dtype=float), 3e-7, 1e-7)
    np.testing.assert_allclose(found[1], np.exp(found[0], dtype=float), 3e-7)
    np.testing.assert_array_equal(
        found[2], np.where((x > 1) & (x < 9), -np.sqrt(x), abs(2 - x) / 3)
    )
    np.testing.assert_array_equal(found[3], np.fmin(np.fmax(x, 0.5), 4))


@given(st.integers(1, 40), st.sampled_from(["f4", "i2", "u1"]))
def test_a_row_of_any_length_is_read_and_written_alone(width, kind):
    values = np.arange(-5, 2 * width - 5).reshape(2, width).astype(kind)
    expected = values + np.array([[1], [0]], kind)
    add_one(values)
    np.testing.assert_array_equal(values, expected)


@given(
    st.integers(0, 999), st.integers(2, 50), st.sampled_from([3, 5, 9]), st.sampled_from([0, 0.01])
)
def test_boxes_equal_scipys_in_any_crop(seed, width, size, gaps):
    rng = np.random.default_rng(seed)
    images = np.where(rng.random((2, 20, width)) < gaps, np.nan, rng.random((2, 20, width))).astype(
        "f4"
    )
    less, plus = rng.random((2, 20, width), "f4")
    expected = window_mean(window_mean(images - less, size, True), 3, True) + plus
    found = box_mean(images, size, 1, again=3, rows=slice(2, 17), less=less, plus=plus)
    np.testing.assert_allclose(found, expected[:, 2:17], atol=1e-5)
    whole, cropped = box_mean(images, size, 1), box_mean(images[..., 1:], size, 1)
    np.testing.assert_array_equal(cropped[..., size // 2 :], whole[..., 1 + size // 2 :])
    largest = ndimage.maximum_filter(np.nan_to_num(images[0], nan=-1), size, mode="nearest")
    np.testing.assert_array_equal(box_max(images[0], size), largest)
