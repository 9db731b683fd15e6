"""The per-date gain follows weather, and leaves floods alone."""

from functools import partial

import numpy as np
import pytest
from helpers import fitted, series, speckle

from sarcd_xr.detectors.common.gain import Gain, placed
from sarcd_xr.detectors.common.sample import Sample

DB = 10 / np.log(10)


def on_grid(values, metres):
    steps = {d: metres * np.arange(n) for d, n in zip("yx", values.shape[1:], strict=True)}
    return series(values).assign_coords(steps)


def gain_db(stack, earlier=None):
    record = placed(earlier or Sample(stack.to_dataset(name="vv"), ["vv"]).gain("vv"), stack)
    whole = tuple(slice(0, size) for size in stack.shape[1:])
    return np.broadcast_to(Gain(record).log(whole) * DB, stack.shape), record


def weather(dates, side):
    """Fronts of up to 2 dB that cross the scene, different on each date."""
    rng = np.random.default_rng(1)
    y, x = np.indices((side, side)) / side
    turns, phases = rng.uniform(0, 2 * np.pi, (2, dates, 1, 1))
    return 2 * np.sin(2 * np.pi * (y * np.cos(turns) + x * np.sin(turns)) + phases)


def error(found, truth):
    """A gain is known only up to a level for each pixel."""
    return (found - truth) - (found - truth).mean(axis=0)


@pytest.mark.parametrize("side", [250, 1000])
def test_follows_weather_over_250_km_but_not_a_flood(side):
    truth = weather(8, side)
    db, width = truth.copy(), side // 40
    floods = [
        np.s_[4:, :width, :width],
        np.s_[4:, 20 * width : 21 * width, 20 * width : 21 * width],
    ]
    for flood in floods:
        db[flood] -= 8
    found, _ = gain_db(on_grid(speckle(db.shape, 4.4) * 10 ** (db / 10), 250_000 / side))
    assert error(found, truth).std() < 0.2
    assert all(abs(error(found, truth)[flood].mean()) < 0.3 for flood in floods)


@pytest.mark.parametrize(("side", "width"), [(200, 120), (1000, 200)])
def test_a_flood_is_not_absorbed(side, width):
    """3.6 km in a scene of 6 km, and 6 km in one of 30 km."""
    truth = np.random.default_rng(0).normal(0, 1, (8, 1, 1))
    db = np.tile(truth, (1, side, side))
    db[4:, :width, :width] -= 6
    found, _ = gain_db(on_grid(speckle(db.shape, 4.4) * 10 ** (db / 10), 30))
    assert abs(error(found, truth)).max() < 0.35


def test_missing_data_does_not_bias_it():
    truth = np.array([0, 4, 0, -4, 1, 0.0])[:, None, None]
    values = speckle((6, 96, 96), 4.4) * 10 ** (truth / 10)
    values[1, :60], values[3, 70:], values[5] = np.nan, np.nan, np.nan
    assert abs(error(gain_db(series(values))[0][:5], truth[:5])).max() < 0.3


def test_speckle_and_tiny_images_get_no_gain():
    assert not gain_db(series(speckle((20, 64, 64), 1)))[0].any()
    assert not gain_db(series(speckle((4, 5, 5), 1) * np.array([1, 1, 9, 9])[:, None, None]))[
        0
    ].any()


def test_an_earlier_gain_follows_a_crop():
    stack = on_grid(speckle((6, 200, 200), 4.4) * 10 ** (weather(6, 200) / 10), 1000)
    found, record = gain_db(stack)
    part = np.s_[2:, 150:50:-1, 20:90]
    np.testing.assert_allclose(
        gain_db(stack.assign_coords(time=range(6))[part], record)[0], found[part], atol=1e-3
    )


@pytest.mark.parametrize(
    ("method", "options"), [("decompose", {"pool": 1, "max_changes": 1}), ("breaks", {})]
)
@pytest.mark.filterwarnings("ignore:Most of the scene moved")
def test_detectors_remove_it_by_default(method, options):
    db = weather(20, 160) / 2 + np.where(np.arange(20) < 10, 0, 4)[:, None, None]
    stack = on_grid(speckle(db.shape, 4.4) * 10 ** (db / 10), 1500)
    detect = partial(getattr(stack.sarcd, method), **options)
    result = detect()
    assert result.change.mean() < 2e-3
    assert detect(normalize=False).change.mean() > 0.05
    assert "gain" in fitted(result)
    assert (detect(like=result, tile=50).change != result.change).sum() <= 1


def test_a_windy_sea_does_not_set_the_gain_of_its_coast():
    rng = np.random.default_rng(0)
    truth = rng.normal(0, 1, (12, 1, 1))
    db = np.tile(truth, (1, 96, 96))
    db[..., :64] = rng.normal(-7, 3, (12, 1, 1))
    found, _ = gain_db(series(speckle(db.shape, 4.4) * 10 ** (db / 10)))
    assert abs(error(found, truth)).max() < 0.3
