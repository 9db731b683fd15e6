import json
import pickle

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from sklearn import metrics

import sarcd_xr
from sarcd_xr import evaluate
from sarcd_xr.cli.evaluate import evaluate as command
from sarcd_xr.cli.runtime import Group
from sarcd_xr.errors import InputError, SarcdWarning
from sarcd_xr.metrics import roc as _roc
from sarcd_xr.simulate.scene import on_map

RNG = np.random.default_rng(0)
ACTUAL = RNG.random((40, 50)) < 0.3
VALID, LABELLED = RNG.random((2, 40, 50)) < 0.9
SCORE = np.where(VALID, RNG.normal(2 * ACTUAL).round(2), np.nan).astype(np.float32)
RESULT = on_map({"change": SCORE > 1, "score": SCORE, "valid": VALID})
GREY = np.where(LABELLED, 255 * ACTUAL, 128).astype(np.uint8)
TRUTH = on_map({"change": GREY})["change"]


def figures(truth, result=RESULT, **options):
    return evaluate(result, truth, **options).figures()


@pytest.mark.parametrize("result", [RESULT, RESULT.chunk(y=13, x=17)])
def test_agrees_with_scikit_learn(result):
    found = evaluate(result, TRUTH.chunk(y=25))
    actual, score = ACTUAL[VALID & LABELLED], SCORE[VALID & LABELLED]
    tn, fp, fn, tp = metrics.confusion_matrix(actual, score > 1).ravel()
    assert (found.tn, found.fp, found.fn, found.tp) == (tn, fp, fn, tp)
    for name in ("accuracy", "precision", "recall", "f1"):
        assert found[name] == pytest.approx(getattr(metrics, f"{name}_score")(actual, score > 1))
    assert found.kappa == pytest.approx(metrics.cohen_kappa_score(actual, score > 1))
    assert found.overall_error == pytest.approx(metrics.zero_one_loss(actual, score > 1))
    assert found.false_alarm_rate == fp / (fp + tn)
    assert found.auc == pytest.approx(metrics.roc_auc_score(actual, score))
    np.testing.assert_allclose(found.roc, metrics.roc_curve(actual, score, drop_intermediate=False))
    assert found.eer == pytest.approx(np.maximum(found.roc.fpr, 1 - found.roc.tpr).min(), abs=0.005)
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)


@pytest.mark.parametrize(
    "truth",
    [
        GREY,
        np.where(LABELLED, ACTUAL, np.nan),
        np.where(LABELLED, GREY, 77),
        np.ma.masked_array(ACTUAL, ~LABELLED),
        TRUTH.to_dataset(),
        TRUTH.T,
        TRUTH[::-1],
        TRUTH.rename(y="lat", x="lon").T,
        TRUTH.expand_dims(band=1),
        TRUTH.expand_dims(band=3),
        TRUTH.copy(data=np.where(LABELLED, ACTUAL, 255)).assign_attrs(nodata=255),
    ],
)
def test_forms_of_truth(truth):
    assert figures(truth) == figures(TRUTH)


def test_stated_and_doubtful_codes():
    assert figures(np.where(LABELLED, ACTUAL + 1, 0), changed=2, unchanged=1) == figures(TRUTH)
    doubtful = np.where(LABELLED, ACTUAL, 255)
    assert figures(doubtful, unlabelled=255) == figures(TRUTH)
    with pytest.warns(SarcdWarning, match="changed="):
        assert figures(doubtful) == figures(TRUTH)


@pytest.mark.parametrize(
    ("result", "truth", "message"),
    [
        (RESULT, GREY.T, "shape"),
        (RESULT, TRUTH.assign_coords(x=TRUTH.x + 10), "its x runs"),
        (RESULT, TRUTH.rio.write_crs(32632), "CRS"),
        (RESULT, np.full(GREY.shape, 128), "No pixel"),
        (RESULT, xr.concat([TRUTH, TRUTH, 0 * TRUTH], "band"), "bands"),
        (RESULT.score, TRUTH, "not a map"),
        (RESULT[["score"]], TRUTH, "no variable"),
    ],
)
def test_clear_errors(result, truth, message):
    with pytest.raises(InputError, match=message):
        evaluate(result, truth)


def test_infinite_scores_bare_maps_and_one_class():
    score = np.array([[-np.inf, -0.0, 0.0, np.inf]])
    result = xr.Dataset({"change": (("y", "x"), score > 0), "score": (("y", "x"), score)})
    found = evaluate(result, [[0, 0, 1, 1]])
    assert (found.auc, found.eer) == (0.875, 0.25)
    assert evaluate(ACTUAL, ACTUAL).kappa == 1
    quiet = evaluate(result, [[0, 0, 0, 0]])
    assert quiet.false_alarm_rate == 0.25
    assert np.isnan([quiet.auc, quiet.eer, quiet.recall]).all()


def test_a_lazy_result_is_computed_once():
    calls = []

    def detect(block):
        calls.append(block.shape)
        return block

    lazy = da.from_array(SCORE, 20).map_blocks(detect, meta=SCORE[:0, :0])
    result = on_map({"change": lazy > 1, "score": lazy, "valid": ~np.isnan(lazy)})
    assert figures(TRUTH, result) == figures(TRUTH)
    assert len(calls) == 6


def test_many_scores_are_binned_whatever_the_chunks(monkeypatch):
    exact = evaluate(RESULT, TRUTH)
    monkeypatch.setattr(_roc, "EXACT_SCORES", 300)
    monkeypatch.setattr(_roc, "COARSE_BINS", 200)
    whole, chunked = evaluate(RESULT, TRUTH), evaluate(RESULT.chunk(y=7), TRUTH)
    np.testing.assert_array_equal(whole.roc, chunked.roc)
    assert whole.roc.fpr.size <= 201 < exact.roc.fpr.size
    assert whole.auc == pytest.approx(exact.auc, abs=2e-3)


def test_command(tmp_path):
    stack, truth = sarcd_xr.simulate.scatterer_series(shape=(32, 32), dates=6, changing=0.05)
    result = stack.sarcd.decompose(looks=4.4)
    result.sarcd.write(tmp_path / "out.zarr")
    truth.change.astype("uint8").rio.to_raster(tmp_path / "truth.tif")
    words = ["evaluate", str(tmp_path / "out.zarr"), str(tmp_path / "truth.tif")]
    main, run = Group(commands=[command]), CliRunner().invoke
    assert json.loads(run(main, [*words, "--json"]).output) == figures(truth, result)
    assert "kappa" in run(main, words).output
    assert run(main, [*words, "--changed", "1", "--unchanged", "1"]).exit_code == 2
