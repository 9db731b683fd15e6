"""The learned despecklers, their files, and training."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from helpers import sarcd, series, speckle

import sarcd_xr
from sarcd_xr._install import how_to_install
from sarcd_xr.errors import InputError, ReadError, StoreError
from sarcd_xr.simulate import complex_pair, flood_pair

torch = pytest.importorskip("torch")

from sarcd_xr.nets import files, fitting, inference  # noqa: E402


def db_error(image, truth):
    db = 10 * np.log10(np.asarray(image) / np.asarray(truth))
    return np.sqrt(np.mean(db**2)), db.mean()


@pytest.fixture(scope="module")
def pair():
    return complex_pair(shape=(90, 101), changes=0)


@pytest.mark.parametrize("method", ["merlin", "sar2sar"])
def test_beats_every_boxcar(pair, method):
    images, truth = pair
    error, bias = db_error(images.sarcd.despeckle(method=method).vv, truth.reflectivity)
    boxcars = (images.sarcd.despeckle(method="boxcar", size=n).vv for n in (5, 7, 9, 11))
    assert error < 0.92 * min(db_error(image, truth.reflectivity)[0] for image in boxcars)
    assert abs(bias) < 0.3


@pytest.mark.parametrize("looks", [1, 4.4, 20, 100])
def test_sar2sar_takes_any_looks(pair, looks):
    truth = pair[1].reflectivity.values
    noisy = series(truth * speckle((2, *truth.shape), looks))
    error, bias = db_error(noisy.sarcd.despeckle(method="sar2sar"), truth)
    assert error < 0.7 * db_error(noisy, truth)[0]
    assert abs(bias) < 0.3


def test_merlin_removes_a_centroid(pair):
    images, truth = pair
    rows = xr.DataArray(np.arange(90), dims="y")
    swept = images * np.exp(2j * np.pi * (0.2 * rows + 0.0067 * rows**2 / 2))
    plain, error = (
        db_error(stack.sarcd.despeckle(method="merlin").vv, truth.reflectivity)[0]
        for stack in (images, swept)
    )
    assert error < 1.1 * plain


@pytest.mark.parametrize("method", ["merlin", "sar2sar"])
def test_seamless_lazy_and_scale_free(method, no_compute):
    images = complex_pair(shape=(40, 301))[0].vv
    images[:, 5:9, 20:60] = np.nan
    whole = images.sarcd.despeckle(method=method)
    assert (whole.isnull() == images.isnull()).all()
    with no_compute():
        tiled = images.chunk(x=70).sarcd.despeckle(method=method, like=whole, tile=75)
    np.testing.assert_allclose(tiled, whole, rtol=1e-3)
    np.testing.assert_allclose(images.chunk().sarcd.despeckle(method=method, tile=99), whole, 1e-3)
    for gain in (1e-6, 1e6):
        scaled = (images * gain).sarcd.despeckle(method=method)
        np.testing.assert_allclose(scaled / gain**2, whole, rtol=1e-2)


def test_one_model_and_one_thread(pair):
    threads = torch.get_num_threads()
    inference._load.cache_clear()
    pair[0].sarcd.despeckle(method="merlin", tile=32)
    assert inference._load.cache_info().misses == 1
    with inference._running(files.shipped("merlin"), "cpu"):
        assert torch.get_num_threads() == 1
    assert torch.get_num_threads() == threads


def test_networks_serve_threshold():
    images, truth = flood_pair()
    assert sarcd_xr.evaluate(images.sarcd.threshold(despeckle="sar2sar"), truth)["kappa"] > 0.85
    images, truth = complex_pair(side=40, change_db=12)
    assert sarcd_xr.evaluate(images.sarcd.threshold(despeckle="merlin"), truth)["kappa"] > 0.8


def test_shipped_weights_are_small():
    assert sum(path.stat().st_size for path in files.SHIPPED.glob("*.safetensors")) < 10e6


def test_bad_options(pair, tmp_path):
    images = pair[0]
    with pytest.raises(InputError, match=r"complex.*sar2sar"):
        series(speckle((2, 20, 20), 1)).sarcd.despeckle(method="merlin")
    for device in ("gpu", "cuda:63"):
        with pytest.raises(InputError, match="device="):
            images.sarcd.despeckle(method="merlin", device=device)
    with pytest.raises(InputError, match="would not use"):
        images.sarcd.despeckle(weights=files.SHIPPED / "merlin.safetensors")
    with pytest.raises(ReadError, match="sarcd train"):
        images.sarcd.despeckle(method="merlin", weights=tmp_path / "none")


class _Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_weights_are_never_unpickled(pair, tmp_path):
    shipped = (files.SHIPPED / "merlin.safetensors").read_bytes()
    for content in (pickle.dumps(_Trap(tmp_path / "ran")), b"", shipped[:9999]):
        (tmp_path / "w.pt").write_bytes(content)
        with pytest.raises(InputError, match="never loaded"):
            pair[0].sarcd.despeckle(method="merlin", weights=tmp_path / "w.pt")
    assert not (tmp_path / "ran").exists()


def test_missing_extra_names_the_install_command():
    program = (
        "import importlib.util as u; find = u.find_spec;"
        "u.find_spec = lambda n, *a: None if n == 'torch' else find(n, *a); import sarcd_xr;"
        "pair = sarcd_xr.simulate.complex_pair(shape=(32, 32))[0];"
        "pair.sarcd.despeckle(method='boxcar'); pair.sarcd.cfar()"
    )
    failure = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert how_to_install("deep") in failure.stderr.splitlines()[-1]


@pytest.mark.parametrize("method", ["merlin", "sar2sar"])
def test_training_from_scratch_learns(method, tmp_path):
    images, truth = complex_pair(shape=(32, 200), changes=0)
    errors = []
    for steps in (1, 40):
        path = images.sarcd.train(
            tmp_path / f"{steps}", method=method, steps=steps, from_scratch=True
        )
        smooth = images.sarcd.despeckle(method=method, weights=path)
        errors.append(db_error(smooth.vv, truth.reflectivity)[0])
    assert errors[1] < 0.97 * errors[0]
    with pytest.raises(InputError, match="other weights"):
        images.sarcd.despeckle(like=smooth)


def test_training_resumes_from_its_checkpoint(tmp_path, monkeypatch):
    images = complex_pair(shape=(24, 24))[0]
    unbroken = images.sarcd.train(tmp_path / "unbroken", steps=6)
    monkeypatch.setattr(fitting, "CHECKPOINT_EVERY", 4)
    write = files.write

    def interrupt(*args):
        write(*args)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(files, "write", interrupt)
        images.sarcd.train(tmp_path / "broken", steps=6)
    assert files.read(tmp_path / "broken.checkpoint").about["done"] == 4
    assert images.sarcd.train(tmp_path / "broken", steps=6).read_bytes() == unbroken.read_bytes()
    assert not (tmp_path / "broken.checkpoint").exists()
    with pytest.raises(StoreError, match="overwrite"):
        images.sarcd.train(unbroken)


def test_command_line(tmp_path):
    for n, image in enumerate(complex_pair(shape=(48, 48))[0].vv.values):
        np.save(tmp_path / f"2024010{n + 1}.npy", image)
    source, weights = tmp_path / "*.npy", tmp_path / "out/mine.safetensors"
    assert str(weights) in sarcd("train", source, "-o", weights, "--steps", 2)
    sarcd(
        "despeckle", source, "--method", "merlin", "--weights", weights, "-o", tmp_path / "d.zarr"
    )
    assert "valid pixels" in sarcd("cfar", source, "--weights", weights, "-o", tmp_path / "c.zarr")
    assert files.read(weights).digest in sarcd_xr.open_result(tmp_path / "c.zarr").attrs["sarcd"]
