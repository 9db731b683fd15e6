import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import sarcd_xr
from sarcd_xr.errors import InputError

torch = pytest.importorskip("torch")

from sarcd_xr.nets.pair import labels, learning  # noqa: E402

networks = pytest.mark.parametrize("method", ["safnet", "ffitn"])


@pytest.fixture
def briefly(monkeypatch):
    for network in (learning.Safnet, learning.Ffitn):
        monkeypatch.setattr(network, "steps", 6)


@networks
@pytest.mark.filterwarnings("ignore:The images are not registered")
def test_sulzberger(data, method):
    """Its two dates lie two pixels apart."""
    folder = data / "pairs/sulzberger_1"
    pair = sarcd_xr.open_stack([folder / "before.png", folder / "after.png"])
    truth = sarcd_xr.open_image(folder / "truth.png")
    assert sarcd_xr.evaluate(pair.sarcd.baseline(method=method), truth)["kappa"] > 0.8


@networks
def test_learns_a_flood_and_like_reuses_the_weights_on_any_tiles(method, no_compute, tmp_path):
    pair, truth = sarcd_xr.simulate.flood_pair(shape=(70, 110))
    pair.vv[0, :9, 30:50] = np.nan
    whole = pair.sarcd.baseline(method=method)
    assert sarcd_xr.evaluate(whole, truth)["kappa"] > 0.8
    assert (whole.valid == pair.vv.notnull().all("time")).all()
    whole.sarcd.write(tmp_path / "result.zarr")
    stored = sarcd_xr.open_result(tmp_path / "result.zarr")
    with no_compute():
        tiled = pair.chunk(x=25).sarcd.baseline(like=stored, tile=37)
    np.testing.assert_allclose(tiled.score, whole.score, atol=1e-3)


@networks
def test_only_the_seed_decides(method, briefly):
    pair = sarcd_xr.simulate.flood_pair(shape=(40, 40))[0].vv
    state, threads = torch.get_rng_state(), torch.get_num_threads()
    first = pair.sarcd.baseline(method=method).score
    assert torch.equal(state, torch.get_rng_state())
    assert torch.get_num_threads() == threads
    torch.rand(1)
    xr.testing.assert_equal(pair.chunk(x=13).sarcd.baseline(method=method).score, first)
    assert not pair.sarcd.baseline(method=method, seed=1).score.equals(first)


@networks
@pytest.mark.parametrize("shape", [(1, 1), (3, 20)])
def test_equal_images_have_no_change(method, shape, monkeypatch):
    pair = np.ones((2, *shape), np.float32)
    monkeypatch.setattr(learning._NETWORKS[method], "steps", 20)
    assert (learning.apply(method, learning.fit(method, [pair], 7, 0), pair) < 0).all()


def test_damaged_weights_are_refused(briefly):
    pair = np.ones((2, 8, 8), np.float32)
    fitted = learning.fit("safnet", [pair], 7, 0)
    with pytest.raises(InputError, match="no whole safnet"):
        learning.apply("safnet", fitted | {"weights": fitted["weights"][:-9]}, pair)


def test_pseudo_labels_leave_the_middle_in_doubt():
    ramp = np.append(np.linspace(0, 1, 1000), np.nan)
    (marks,) = labels.pseudo_labels([ramp])
    assert (marks[:300] == 0).all()
    assert np.isnan(marks[[500, -1]]).all()
    assert (marks[700:-1] == 1).all()


def test_without_torch_the_extra_is_named():
    code = """
import sys
sys.modules["torch"] = None
import pytest, sarcd_xr
pair = sarcd_xr.simulate.flood_pair(shape=(16, 16))[0]
for method in ("safnet", "ffitn"):
    with pytest.raises(sarcd_xr.errors.MissingExtraError, match="deep"):
        pair.sarcd.baseline(method=method)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_negative_optical_values(briefly):
    pair = xr.DataArray(np.random.default_rng(0).uniform(-0.02, 1, (2, 24, 24)), dims=list("byx"))
    options = {"method": "safnet", "sensors": "optical"}
    assert pair[0].sarcd.baseline(pair[1], **options).valid.all()
    with pytest.raises(InputError, match="negative"):
        pair[0].sarcd.baseline(pair[1] - 1, **options)
