import itertools
import json
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import ndimage, special
from sklearn.metrics import adjusted_rand_score

from sarcd_xr.algorithms.mixtures.evidence import build_model
from sarcd_xr.algorithms.mixtures.gibbs import gaussian_field, segment, sweep
from sarcd_xr.algorithms.mixtures.priors import Prior, fit_prior

pytestmark = pytest.mark.kernel

KINDS = np.array([False, True])
PRIOR = Prior(
    shape=(3.0, 2.0),
    scale=(1.5, 2.5),
    centre=(0.4, 0.0),
    strength=(0.3, 0.0),
    looks=(0.0, 2.5),
    weight=(0.7, 0.9),
)


def run(data, kinds=KINDS, seed=0):
    return segment(data, kinds, fit_prior([data], kinds), seed)


def polygons():
    """Nine polygons. Some neighbours differ in the optical band only, some in the radar only."""
    rng = np.random.default_rng(0)
    sites = (np.indices((3, 3)).reshape(2, -1) + rng.uniform(0.2, 0.8, (2, 9))) * 32
    truth = np.hypot(*(np.indices((96, 96))[..., None] - sites[:, None, None])).argmin(-1)
    optical = 20.0 * (truth // 3) + rng.normal(0, 5, truth.shape)
    radar = 4.0 ** (truth % 3) * rng.gamma(4, 1 / 4, truth.shape)
    return np.stack([optical, radar]).astype(np.float32), truth


def canonical(labels):
    seen = {}
    return tuple(seen.setdefault(label, len(seen)) for label in labels)


def log_evidence_by_quadrature(optical, radar):
    """Integrates likelihood times prior on a grid, and so shares no algebra with the kernel."""
    logs, step = np.linspace(-7, 7, 141, retstep=True)
    positive = np.exp(logs)

    def log_prior(band):
        shape, scale = PRIOR.shape[band], PRIOR.scale[band]
        return shape * np.log(scale / positive) - scale / positive - special.gammaln(shape)

    def log_normal(x, mean, variance):
        return -0.5 * ((x - mean) ** 2 / variance + np.log(2 * np.pi * variance))

    means = np.arange(-20, 20, step)[:, None]
    gaussian = log_prior(0) + log_normal(means, PRIOR.centre[0], positive / PRIOR.strength[0])
    gaussian += PRIOR.weight[0] * sum(log_normal(x, means, positive) for x in optical)
    gamma = log_prior(1) - PRIOR.weight[1] * PRIOR.looks[1] * sum(
        x / positive + logs for x in radar
    )
    return special.logsumexp(gaussian) + special.logsumexp(gamma) + 3 * np.log(step)


def exact_law(data, field):
    places = np.argwhere(np.isfinite(data).all(axis=0))
    values = data[:, *places.T]
    weight = dict(zip(map(tuple, field.offsets), field.weights, strict=True))
    everyone = range(len(places))
    law = {}
    for partition in {canonical(z) for z in itertools.product(everyone, repeat=len(places))}:
        log_p = 0.0
        for label in set(partition):
            members = np.equal(partition, label)
            log_p += np.log(field.concentration) + special.gammaln(members.sum())
            log_p += log_evidence_by_quadrature(*values[:, members])
            pairs = itertools.combinations(places[members], 2)
            log_p += sum(weight.get(tuple(a - b), 0.0) for a, b in pairs)
        law[partition] = log_p
    return dict(zip(law, special.softmax(list(law.values())), strict=True))


@pytest.mark.parametrize("shape", [(2, 3), (1, 6)], ids=["all neighbours", "some distant"])
def test_partition_frequencies_match_exact_enumeration(shape):
    data = np.array([[0.1, 1.2, -0.5, np.nan, 1.6, 0.0], [0.7, 1.9, 0.5, 1.0, 3.0, 1.1]])
    data = data.reshape(2, *shape)
    field = gaussian_field(concentration=1.7, total=5.0, reach=1.5)
    model, valid = build_model(data, KINDS, PRIOR), np.isfinite(data[0])
    labels = np.where(valid, 0, -1).astype(np.int32)
    counts = Counter()
    for draws in np.random.default_rng(0).random((100_000, labels.size, 2)):
        sweep(model, field, labels, draws, False)
        counts[canonical(labels[valid].tolist())] += 1
    law = exact_law(data, field)
    assert len(law) == 52
    assert set(counts) == set(law)
    assert sum(abs(counts[z] / counts.total() - p) for z, p in law.items()) / 2 < 0.015


def test_finds_polygons_that_differ_in_one_sensor():
    data, truth = polygons()
    labels = run(data)
    assert adjusted_rand_score(truth.ravel(), labels.ravel()) > 0.96
    assert np.bincount(labels.ravel()).min() > 1


def test_one_seed_gives_one_result_in_any_thread():
    data, _ = polygons()
    expected = run(data, seed=1)
    with ThreadPoolExecutor(3) as pool:
        for labels in pool.map(lambda _: run(data, seed=1), range(3)):
            np.testing.assert_array_equal(labels, expected)
    assert (run(data, seed=2) != expected).any()


def test_units_do_not_matter():
    data, _ = polygons()
    rescaled = data * np.float32([2.0**40, 2.0**-40])[:, None, None]
    np.testing.assert_array_equal(run(rescaled), run(data))


def test_prior_survives_json():
    data, _ = polygons()
    prior = fit_prior([data], KINDS)
    reread = Prior(**json.loads(json.dumps(prior._asdict())))
    np.testing.assert_array_equal(segment(data, KINDS, reread, 0), run(data))


def test_prior_measures_correlated_noise_and_looks():
    rng = np.random.default_rng(0)
    smooth = ndimage.uniform_filter(rng.normal(0, 6, (200, 200)), 2)
    prior = fit_prior([np.stack([smooth, smooth, rng.gamma(4, 7, smooth.shape)])], [0, 0, 1])
    assert prior.scale[0] / prior.shape[0] == pytest.approx(9, rel=0.05)
    assert prior.looks[2] == pytest.approx(4, rel=0.05)
    assert prior.weight == pytest.approx((0.5, 0.5, 1), rel=0.02)


@given(
    arrays(
        np.float32,
        st.tuples(st.integers(1, 3), st.integers(1, 9), st.integers(1, 9)),
        elements=st.sampled_from([0.0, 1.0, 2.0, 255.0, 2.0**-60, 2.0**60, np.nan]),
    ),
    st.lists(st.booleans(), min_size=3, max_size=3),
)
def test_tiny_flat_or_clipped_images_get_labels_where_they_have_data(data, kinds):
    kinds = kinds[: len(data)]
    assert np.isfinite(fit_prior([data], kinds)).all()
    labels = run(data, kinds)
    assert labels.dtype == np.int32
    np.testing.assert_array_equal(labels == -1, np.isnan(data).any(axis=0))
