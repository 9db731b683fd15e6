"""The kernels of `monitor` against plain NumPy, one date at a time."""

import numpy as np
import pytest
import reference_cusum as plain
from hypothesis import given
from hypothesis import strategies as st

from sarcd_xr.algorithms.series import cusum

pytestmark = pytest.mark.kernel


@given(
    st.integers(0, 999),
    st.integers(1, 2),
    st.sampled_from([(1,), (1, 3, 7)]),
    st.sampled_from([(-1,), (1,), (-1, 1)]),
    st.sampled_from([0, 0.2]),
)
def test_each_date_does_what_the_plain_version_does(seed, pols, sizes, signs, gaps):
    rng, model = np.random.default_rng(seed), cusum.Model(sizes, signs, 1.5)
    logs = rng.normal(0, 0.4, (16, pols, 13, 19)).astype("f4")
    logs[10:, :, 3:10, 4:12] += 2 * signs[0]
    logs[rng.random(logs.shape) < gaps] = np.nan
    spread = np.outer(0.16 / np.square(sizes), np.ones(pols + 1))
    state = cusum.blank(logs.shape[2:], 2 * pols, model)
    for number, images in enumerate(logs):
        rows = tuple(range(number % 2 * pols, (number % 2 + 1) * pols))
        date = cusum.Date(number, rows, spread, number < 8, 5)
        expected = {name: values.copy() for name, values in state.items()}
        means, weight = plain.evidence(state, plain.residuals(state, images, rows), rows, model)
        found = cusum.evidence(state, images, rows, model)[:, : means.shape[1]]
        np.testing.assert_allclose(found, means * weight, atol=1e-5)
        plain.advance(expected, images, date, model)
        cusum.advance(state, images, date, model)
        for name in ("rebound", "returned"):  # which are plain NumPy already
            del expected[name]
        calm = (state["status"] == 0) & (
            (state["alert_dates"] == 0) | np.isnan(expected["former"][rows, :])
        )
        calm &= images == images
        expected["former"][rows, :] = np.where(
            calm, state["level"][rows, :], expected["former"][rows, :]
        )
        for name, values in expected.items():
            np.testing.assert_allclose(state[name], values, 1e-4, 1e-4, err_msg=name)
    assert (state["status"] == cusum.CONFIRMED).sum() > 10
