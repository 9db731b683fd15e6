"""No output destroys an input, a folder or another run's work."""

import hashlib
import shutil

import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from helpers import sarcd

import sarcd_xr
from sarcd_xr.errors import InputError, StoreError
from sarcd_xr.io.store import guard
from sarcd_xr.io.store.layout import Store
from sarcd_xr.io.store.lock import exclusive


@pytest.fixture
def scenes(tmp_path, monkeypatch):
    """Two files in ``job/in``, which must be as they were when the test ends."""
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "job/in").mkdir(parents=True)
    for image in sarcd_xr.simulate.flood_pair(shape=(48, 48))[0].vv:
        image.rio.to_raster(folder / f"{str(image.time.values)[:10]}_VV.tif")
    files = sorted(folder.iterdir())

    def digests():
        return [hashlib.sha256(file.read_bytes()).digest() for file in files]

    before = digests()
    yield files
    assert digests() == before


WRITERS = {
    "write": lambda result, path: result.sarcd.write(path, overwrite=True),
    "plot": lambda result, path: result.sarcd.plot(path),
    "roc": lambda result, path: result.sarcd.plot_roc(result.change, path),
    "errors": lambda result, path: result.sarcd.plot_errors(result.change, path),
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("loaded", [False, True])
def test_no_method_replaces_an_input(scenes, writer, loaded, tmp_path):
    stack = sarcd_xr.open_stack("job/in")
    result = (stack.load() if loaded else stack).vv.sarcd.threshold()
    (tmp_path / "link").symlink_to("job")
    for path in (scenes[0], f"link/in/{scenes[1].name}", "job/in", "job"):
        with pytest.raises(StoreError, match="holds the input"):
            WRITERS[writer](result, path)


def test_no_command_replaces_an_input(scenes):
    sarcd("ingest", "job/in", "-o", "stack.zarr")
    sarcd("threshold", "stack.zarr", "-o", "first.zarr")
    for words in (
        ["threshold", "job/in", "-o", scenes[0]],
        ["threshold", "job/in", "-o", "new.zarr", "--plot", scenes[0]],
        ["manifold", *scenes, "-o", "job"],
        ["manifold", "stack.zarr", "--unchanged", scenes[0], "-o", scenes[0]],
        ["threshold", "stack.zarr", "-o", "stack.zarr/vv"],
        ["threshold", "stack.zarr", "--like", "first.zarr", "-o", "first.zarr"],
        ["ingest", "job/in", "-o", "job"],
        ["train", "job/in", "-o", "job/in"],
    ):
        assert "holds the input" in sarcd(*words, "--overwrite", status=2), words
    assert "is whole" in sarcd("check", "stack.zarr") and "is whole" in sarcd("check", "first.zarr")


@pytest.mark.parametrize("command", ["threshold", "ingest"])
def test_only_a_zarr_folder_is_replaced(scenes, command, tmp_path):
    (tmp_path / "results").mkdir()
    (tmp_path / "results/thesis.tex").write_text("mine")
    assert "not a Zarr store" in sarcd(command, "job/in", "-o", "results/", "--overwrite", status=2)
    assert [path.name for path in (tmp_path / "results").iterdir()] == ["thesis.tex"]
    xr.Dataset({"a": 1}).to_zarr("other.zarr", consolidated=False)
    sarcd(command, "job/in", "-o", "other.zarr", "--overwrite")
    assert "a" not in xr.open_zarr("other.zarr")


def test_another_formats_suffix_is_refused_before_any_work(scenes, no_compute, tmp_path):
    stack = sarcd_xr.open_stack("job/in")
    result = stack.sarcd.threshold()
    for call in (
        *(
            lambda n=name: result.sarcd.write(n)
            for name in ("a.xlsx", "a.KML", "a.parquet", "a.h5")
        ),
        lambda: result.sarcd.report("a.pdf"),
        lambda: result.sarcd.plot("a.zarr"),
        lambda: stack.sarcd.train("a.tif"),
        lambda: sarcd_xr.ingest(stack, "a.csv"),
    ):
        with no_compute(), pytest.raises(InputError, match="End the name in"):
            call()
    assert "Cannot draw" in sarcd(
        "threshold", "job/in", "-o", "a.zarr", "--plot", "a.doc", status=2
    )
    assert not list(tmp_path.glob("a.*"))
    result.sarcd.write("run.2024")
    assert sarcd_xr.open_result("run.2024").change.any()


@pytest.mark.parametrize("name", ["a.geojson", "a.tif", "a.csv", "a.png", "a.html", "a.zarr"])
def test_an_output_has_one_writer(scenes, name, tmp_path):
    result = sarcd_xr.open_stack("job/in").sarcd.threshold()
    method = {"a.png": result.sarcd.plot, "a.html": result.sarcd.report}.get(
        name, result.sarcd.write
    )
    with exclusive(Store(name), name != "a.zarr"), pytest.raises(StoreError, match="Another run"):
        method(name)
    method(name)
    assert {path.name for path in tmp_path.iterdir()} - {"a.qml"} == {"job", name}
    assert not (tmp_path / name / "_lease").exists()


def test_a_file_that_fails_leaves_the_earlier_one(tmp_path):
    (path := tmp_path / "a.csv").write_text("earlier")
    with (
        pytest.raises(KeyError),
        guard.held_file(Store(path), True),
        guard.replacing(Store(path)) as new,
    ):
        new.write_text("half")
        raise KeyError
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("lost", ["change/c/1", "valid/c/0/1", "x/c", "score"])
def test_a_result_that_lost_chunks_never_reads_as_no_change(scenes, lost, tmp_path):
    command = ["threshold", "job/in", "--tile", 24, "-o", "a.zarr"]
    sarcd(*command)
    gone = tmp_path / "a.zarr" / lost
    shutil.rmtree(gone) if gone.is_dir() else gone.unlink()
    name = lost.split("/")[0]
    with pytest.raises(StoreError, match=f"not whole: its chunk {name}/c"):
        sarcd_xr.open_result("a.zarr").load()
    assert "not whole" in sarcd("export", "a.zarr", "-o", "a.tif", "--variables", "all", status=2)
    told = sarcd("check", "a.zarr", status=2)
    assert f"{name}, " in told and (
        name != "change" or "change, y 24:48, x 0:24 is missing" in told
    )
    sarcd(*command)
    assert "is whole" in sarcd("check", "a.zarr")


def test_a_stack_is_checked_too(tmp_path):
    stack = sarcd_xr.simulate.scatterer_series(shape=(140, 20), dates=4)[0]
    stack.vv.values[:, 128:] = float("nan")
    for dates in (2, 4):
        sarcd_xr.ingest(stack.isel(time=slice(dates)), store := tmp_path / "a.zarr")
        assert "is whole" in sarcd_xr.check(store)
    (chunk := store / "vv/c/0/0/0").write_bytes(chunk.read_bytes()[:100])
    with pytest.raises(StoreError, match="vv, time 0:4, y 0:128, x 0:20 is damaged"):
        sarcd_xr.check(store)
    chunk.unlink()
    with pytest.raises(StoreError, match="not whole"):
        sarcd_xr.open_stack(store).load()


@pytest.mark.parametrize("method", ["decompose", "threshold", "flood", "despeckle", "manifold"])
@pytest.mark.parametrize("source", ["job/in", "stack.zarr", "memory"])
@pytest.mark.filterwarnings("ignore::sarcd_xr.errors.SarcdWarning")
def test_a_run_is_the_same_when_dask_names_things_otherwise(
    scenes, method, source, monkeypatch, tmp_path
):
    import dask.tokenize

    sarcd_xr.ingest("job/in", "stack.zarr")

    def write():
        stack = (
            sarcd_xr.open_stack("job/in").load()
            if source == "memory"
            else sarcd_xr.open_stack(source)
        )
        getattr(stack.sarcd, method)().sarcd.write("a.zarr")
        return (tmp_path / "a.zarr/zarr.json").stat().st_mtime_ns

    first, earlier = write(), dask.tokenize._tokenize
    monkeypatch.setattr(dask.tokenize, "_tokenize", lambda *a, **k: earlier("upgraded", *a, **k))
    assert write() == first


@pytest.mark.parametrize("suffix", [".tif", ".nc", ".png"])
@pytest.mark.filterwarnings("ignore")
def test_outputs_beside_the_images_are_no_input(suffix, tmp_path):
    from PIL import Image

    pair = sarcd_xr.simulate.flood_pair(shape=(48, 48))[0]
    for day, image in zip((20240101, 20240113), pair.vv, strict=True):
        path = tmp_path / f"{day}{suffix}"
        if suffix == ".nc":
            image.to_netcdf(path)
        else:
            Image.fromarray(np.uint8(np.minimum(300 * image.values**0.5, 255))).save(path)
    stack = sarcd_xr.open_stack(tmp_path)
    result = stack.sarcd.threshold()
    result.sarcd.write(tmp_path / "20240125.tif")
    result.sarcd.write(tmp_path / "20240125.zarr")
    result.sarcd.plot(tmp_path / "20240125.png")
    assert sarcd_xr.open_stack(tmp_path).equals(stack)
