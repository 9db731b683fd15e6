import json

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sarcd_xr
from sarcd_xr.algorithms.speckle.spectrum import halves, recentre
from sarcd_xr.detectors.common.despeckling.doppler import fit_centroids
from sarcd_xr.errors import InputError
from sarcd_xr.simulate.complex import complex_speckled
from sarcd_xr.tiling.sources import from_source

STRIPMAP = ["city", "containers", "tanks"]


def speckle(shape, seed=0):
    return complex_speckled(np.ones(shape, np.float32), 0.7, np.random.default_rng(seed))


def swept(shape, *, slope=0.0067, burst=10**6, offsets=(0.2, -0.1), stretch=0.0, seed=0):
    """Speckle under a ramp that restarts with each burst and grows by ``stretch`` across range."""
    y, x = np.indices(shape)
    t = y % burst - min(burst, shape[0]) / 2
    rate = slope * (1 + stretch * (x / shape[1] - 0.5))
    cycles = rate * t**2 / 2 + offsets[0] * y + offsets[1] * x
    return (speckle(shape, seed) * np.exp(2j * np.pi * cycles)).astype(np.complex64)


def centred(image):
    return recentre(image, fit_centroids(image[None])[0])


def leak(image, lines=8):
    """The mean size, over strips, of the real part's correlation with the next imaginary part."""
    image = np.nan_to_num(image)
    strips = [image[n : n + lines] for n in range(0, len(image) - lines + 1, lines)]
    pairs = [(s.real[:-1].ravel(), s.imag[1:].ravel()) for s in strips if s[1:-1].any()]
    return np.mean([abs(np.corrcoef(*pair)[0, 1]) for pair in pairs])


def phases(image):
    """In a town a few point targets, each with a spectrum of its own, hold most of the power."""
    image = np.nan_to_num(image)
    return image / np.maximum(abs(image), 1e-9)


def correlation(first, second):
    return np.vdot(first, second) / np.linalg.norm(first) / np.linalg.norm(second)


def test_azores_burst(data):
    image = sarcd_xr.open_stack(list((data / "slc/iw_azores").glob("*.tiff"))).vv.values[0]
    (centroid,) = fit_centroids(image[None])
    assert centroid["y"]["slope"] == pytest.approx(0.0067, abs=3e-4)
    assert leak(image) > 0.3
    assert leak(recentre(image, centroid)) < 0.1
    assert leak(recentre(image, centroid).T) < 0.1


def test_amsterdam_pair(data):
    stack = sarcd_xr.open_stack(sorted((data / "slc/iw_amsterdam").iterdir())).vv
    for image, centroid in zip(stack.values, fit_centroids(stack.data), strict=True):
        assert leak(image) > 0.3
        assert leak(recentre(image, centroid)) < 0.1


@pytest.mark.parametrize("name", STRIPMAP)
def test_stripmap_offset_is_found(data, name):
    image = np.load(data / f"slc/stripmap/test_{name}.npy")
    y, x = np.indices(image.shape)
    result = centred(image * np.exp(2j * np.pi * (0.3 * y - 0.2 * x)))
    assert max(leak(phases(result)), leak(phases(result).T)) < 0.05


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(
    "options", [{"slope": 0}, {}, {"burst": 410}, {"burst": 333, "slope": -0.011}]
)
def test_simulated_ramps(options, transpose):
    image = swept((1400, 400), **options)
    result = centred(image.T if transpose else image)
    assert leak(image) > 0.3
    assert max(leak(result), leak(result.T)) < 0.03


def test_bursts_are_found_across_gaps():
    image = swept((4500, 200), burst=1500)
    image[1480:1520], image[2980:3020], image[:, :30] = 0, np.nan, 0
    (centroid,) = fit_centroids(image[None])
    result = recentre(image, centroid)
    starts = np.array([piece["start"] for piece in centroid["y"]["pieces"]])
    assert all(abs(starts - edge).min() < 25 for edge in (1500, 3000))
    assert centroid["y"]["slope"] == pytest.approx(0.0067, abs=1e-5)
    assert leak(result) < 0.04
    np.testing.assert_allclose(abs(result), abs(image), rtol=1e-5)


def test_slope_that_varies_across_range():
    result = centred(swept((1500, 2000), stretch=0.05))
    assert max(leak(result[:, :300]), leak(result[:, -300:])) < 0.04
    assert leak(result[:300].T) < 0.07


def test_white_speckle_and_no_data_are_left_alone():
    white = np.random.default_rng(0).standard_normal((300, 400), np.float32).view(np.complex64)
    for image in white, white * 0, white * np.nan:
        np.testing.assert_array_equal(centred(image), image)


def test_data_between_the_first_strips_is_found():
    image = np.full((200, 4000), np.nan, np.complex64)
    image[:, 650:950] = swept((200, 300))
    assert leak(centred(image)[:, 650:950]) < 0.04


def test_chunks_do_not_matter():
    stack = np.stack([swept((300, 500)), swept((300, 500), slope=-0.004, seed=1)])
    centroids = fit_centroids(stack)
    assert [c["y"]["slope"] for c in centroids] == pytest.approx([0.0067, -0.004], abs=5e-5)
    for lazy in da.from_array(stack, (1, 77, 130)), from_source(stack, (2, 128, 128), "ramps"):
        assert fit_centroids(lazy) == centroids


@given(
    shape=st.tuples(st.integers(1, 90), st.integers(1, 90)),
    slope=st.floats(-0.02, 0.02),
    burst=st.integers(20, 100),
    margin=st.integers(0, 9),
    cut=st.integers(0, 40),
)
def test_tiles_agree_and_intensity_is_kept(shape, slope, burst, margin, cut):
    image = swept(shape, slope=slope, burst=burst)
    centroid = json.loads(json.dumps(fit_centroids(image[None])[0], allow_nan=False))
    whole = recentre(image, centroid)
    assert whole.dtype == np.complex64
    np.testing.assert_allclose(abs(whole), abs(image), rtol=1e-5)
    padded = np.pad(image, margin, constant_values=np.nan)
    tile = recentre(padded[cut:, cut // 2 :], centroid, (cut - margin, cut // 2 - margin))
    expected = np.pad(whole, margin, constant_values=np.nan)[cut:, cut // 2 :]
    np.testing.assert_allclose(tile, expected, rtol=1e-6)


@pytest.mark.parametrize("axis", [0, 1])
def test_halves_are_independent_centred_and_ordinary(axis):
    image = speckle((300, 301))
    first, second = halves(image, axis)
    assert first.shape == second.shape == ((150, 301), (300, 150))[axis]
    assert abs(np.corrcoef(abs(first).ravel(), abs(second).ravel())[0, 1]) < 0.03
    for half in first, second:
        assert np.mean(abs(half) ** 2) == pytest.approx(np.mean(abs(image) ** 2), rel=0.01)
        lines = np.moveaxis(half, axis, 0)
        neighbours = correlation(lines[:-1], lines[1:])
        assert abs(neighbours.imag) < 0.02
        assert 0.3 < neighbours.real**2 < 0.5


def test_halves_keep_targets_and_gaps_in_place():
    image = speckle((64, 128))
    image[20, 80], image[40:, :11] = 100, np.nan
    for half in halves(image):
        assert np.unravel_index(np.nanargmax(abs(half)), half.shape) == (20, 40)
        assert np.isnan(half[40:, :6]).all()
        assert np.isnan(half).sum() == 24 * 6
    with pytest.raises(InputError, match="4 pixels"):
        halves(image[:, :3])


@pytest.mark.parametrize("name", STRIPMAP)
def test_real_halves_show_no_change(data, name):
    first, second = halves(centred(np.load(data / f"slc/stripmap/test_{name}.npy")))
    assert abs(np.nanmedian(20 * np.log10(abs(first) / abs(second)))) < 0.5
    assert max(leak(phases(half).T) for half in (first, second)) < 0.05
