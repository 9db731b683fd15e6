"""A stack with one image per chunk is read once, whatever was done to it."""

import pickle
import weakref
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import xarray as xr
import zarr
from distributed import Client
from processes import dask_cluster

import sarcd_xr
from sarcd_xr.errors import StoreError, TileError
from sarcd_xr.io.clean.normalize import normalize
from sarcd_xr.io.clean.units import sample_values
from sarcd_xr.tiling import regroup, retry
from sarcd_xr.tiling.engine import Output, map_tiles
from sarcd_xr.tiling.grid import Grid
from sarcd_xr.tiling.sample import sample_windows
from sarcd_xr.tiling.scratch import Stowed
from sarcd_xr.tiling.sources import in_tiles, reduced

STACK = sarcd_xr.simulate.scatterer_series(shape=(70, 90), dates=6)[0][["vv"]]
OPTIONS = {"method": "omnibus", "tile": 32}
ONCE = Counter(range(6))
FORMS = {
    "plain": lambda stack: stack,
    "where": lambda stack: stack.where(stack.x > stack.x[4]),
    "sel": lambda stack: stack.sel(x=stack.x[3:80].values),
    "arithmetic": lambda stack: stack.assign(vv=(2 * stack.vv).assign_attrs(units="intensity")),
}
pytestmark = pytest.mark.filterwarnings("ignore::sarcd_xr.errors.SarcdWarning")


@dataclass
class Images:
    """Logs each date that a read touches."""

    values: np.ndarray
    folder: Path
    ndim = 3
    shape = property(lambda self: self.values.shape)
    dtype = property(lambda self: self.values.dtype)

    def __getitem__(self, key):
        if self.values[key].size:
            if (self.folder / "broken").exists():
                raise OSError("bad block")
            with (self.folder / "reads").open("a") as log:
                log.write("".join(f"{n} " for n in np.atleast_1d(np.arange(self.shape[0])[key[0]])))
        return self.values[key]


def images(folder, values=STACK.vv.values):
    return da.from_array(Images(values, folder), (1, -1, -1), name=f"images-{folder.name}")


def lazy_stack(folder):
    return STACK.copy(data={"vv": images(folder)})


def reads(folder):
    """How often each date was read since the last look."""
    (folder / "reads").touch()
    found = Counter(map(int, (folder / "reads").read_text().split()))
    (folder / "reads").unlink()
    return found


def check_detector(folder, form):
    expected = FORMS[form](STACK).sarcd.breaks(**OPTIONS)
    result = FORMS[form](lazy_stack(folder)).sarcd.breaks(like=expected, **OPTIONS)
    assert not reads(folder) or form in ("where", "arithmetic")  # their unit may be outdated
    xr.testing.assert_equal(result.compute(), expected)
    assert reads(folder) == ONCE
    result.sarcd.write(folder / f"{form}.zarr")
    assert reads(folder) == ONCE
    xr.testing.assert_equal(sarcd_xr.open_result(folder / f"{form}.zarr"), expected)


def check_ingest(folder):
    values = np.tile(STACK.vv.values, (1, 8, 1))
    stack = xr.DataArray(images(folder, values) * 1, dims=("time", "y", "x"), name="vv")
    stack = normalize(stack, unit="intensity")
    reads(folder)
    sarcd_xr.ingest(stack, folder / "stack.zarr")
    assert reads(folder) == ONCE
    np.testing.assert_array_equal(sarcd_xr.open_stack(folder / "stack.zarr").vv, values)


@pytest.mark.parametrize("form", FORMS)
def test_a_detector_reads_each_image_once_and_says_so(tmp_path, form, caplog):
    check_detector(tmp_path, form)
    assert caplog.text.count("regrouped") == 1


def test_ingest_reads_each_image_once(tmp_path, caplog):
    check_ingest(tmp_path)
    assert caplog.text.count("regrouped") == 1


def test_so_does_a_cluster(tmp_path, monkeypatch):
    monkeypatch.setattr(regroup, "_BATCH_BYTES", 2**16)
    with dask_cluster(tmp_path, 2, Path(__file__).parent) as address, Client(address) as client:
        client.wait_for_workers(2)
        check_detector(tmp_path, "where")
        (tmp_path / "ingest").mkdir()
        check_ingest(tmp_path / "ingest")


def test_a_failed_run_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(retry, "PAUSES", ())
    expected, store = STACK.sarcd.breaks(**OPTIONS), tmp_path / "out.zarr"
    first, second = (lazy_stack(tmp_path).sarcd.breaks(like=expected, **OPTIONS) for _ in range(2))
    (tmp_path / "broken").touch()
    with pytest.raises(TileError, match="bad block"):
        first.sarcd.write(store)
    (tmp_path / "broken").unlink()
    second.sarcd.write(store)
    xr.testing.assert_equal(sarcd_xr.open_result(store), expected)


def test_samples_read_each_image_once(tmp_path):
    values = np.random.default_rng(0).random((6, 300, 300), np.float32)
    values[:, :, 100:] = np.nan
    for array in (images(tmp_path, values), images(tmp_path, values) + 0):
        found = sample_windows([array], size=10, count=16)
        assert reads(tmp_path) == ONCE
        np.testing.assert_array_equal(found, sample_windows([values], size=10, count=16))
        np.testing.assert_array_equal(sample_values(array), sample_values(values))
        assert max(reads(tmp_path).values()) == 1
    assert not sample_values(images(tmp_path, values * np.nan)).size
    assert reads(tmp_path) == ONCE


def total(tile, stack):
    return {"total": stack.sum(axis=0)}


def test_few_images_are_in_memory_and_no_file_is_left(tmp_path):
    alive, counts = weakref.WeakValueDictionary(), []

    def image(n):
        alive[n] = values = np.full((1, 64, 64), float(n))
        counts.append(len(alive))
        return values

    array = da.concatenate(
        [da.from_delayed(dask.delayed(image)(n), (1, 64, 64), float) for n in range(30)]
    )
    with dask.config.set({"temporary-directory": str(tmp_path), "num_workers": 2}):
        out = map_tiles(total, [array], {"total": Output(float)}, Grid((64, 64), 16, 2))
        assert (out["total"].compute() == sum(range(30))).all()
    assert len(counts) == 30 and max(counts) <= 6
    assert not list(tmp_path.iterdir())
    assert not [file for file in psutil.Process().open_files() if str(tmp_path) in file.path]


def test_a_large_stack_is_written_in_tiles(tmp_path, caplog):
    stack = xr.Dataset(
        {"vv": (("time", "y", "x"), da.ones((17, 2048, 2048), dtype="u1", chunks=(1, -1, -1)))}
    )
    stack.sarcd.write(tmp_path / "out.zarr")
    assert caplog.text.count("regrouped") == 1
    assert xr.open_zarr(tmp_path / "out.zarr").vv.sum() == 17 * 2048 * 2048


def test_a_reduction_over_dates_never_holds_whole_images(tmp_path):
    values = np.random.default_rng(0).random((3, 600, 40), np.float32)
    mean = reduced(images(tmp_path, values), lambda v: v.mean(axis=0, keepdims=True), 1)
    assert mean.chunksize == (1, 512, 40)
    np.testing.assert_array_equal(mean[0], values.mean(axis=0))
    assert reads(tmp_path) == Counter(range(3))


def test_chunks_made_for_series_are_read_in_place():
    stored = zarr.zeros((40, 300, 300), chunks=(32, 128, 128))
    assert in_tiles(da.from_array(stored, stored.chunks), 64) is None
    assert in_tiles(da.from_array(stored, (1, -1, -1)), 64) is not None


def test_stowed_values_travel_and_a_bad_folder_is_named(tmp_path):
    values = STACK.vv.values[:, ::2, 3:]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(Stowed(values))), values)
    missing = dask.config.set({"temporary-directory": str(tmp_path / "absent")})
    with missing, pytest.raises(StoreError, match="absent"):
        Stowed(values)
