"""Planning a whole scene, the speed-up of two workers, overheads, and a run on 21 GB."""

import time
from functools import partial

import dask
import dask.array as da
import numpy as np
import xarray as xr
from common import (
    PAPER,
    best_time,
    header,
    in_fresh_process,
    local_cluster,
    part,
    peak_mb,
    ratio,
    row,
    scratch,
    size,
    some,
)

import sarcd_xr
from sarcd_xr.tiling.sources import from_source


class Speckle:
    """A stack of any size that costs next to nothing to read: one block of speckle, repeated."""

    dtype, ndim = np.dtype(np.float32), 3

    def __init__(self, shape):
        self.shape = shape
        self.block = np.random.default_rng(0).gamma(4.4, 0.02, (shape[0], 96, 96)).astype("f4")

    def __getitem__(self, key):
        rows, cols = (np.arange(s.start, s.stop) % 96 for s in key[1:])
        return self.block[key[0]].take(rows, 1).take(cols, 2)


def series(values):
    times = np.datetime64("2020-01-01") + np.timedelta64(6, "D") * np.arange(len(values))
    coords = {"time": times} | {
        d: 1005.0 + 10 * np.arange(n) for d, n in zip("yx", values.shape[1:], strict=True)
    }
    return xr.DataArray(values, coords, ("time", "y", "x"), "vv", {"units": "intensity"})


def synthetic(*shape):
    return series(from_source(Speckle(shape), (32, 512, 512), "x".join(map(str, shape))))


def plan(method):
    shape, chunks = size((120, 17_000, 25_000), smoke=(12, 64, 64)), (30, 512, 512)
    values = da.random.default_rng(0).standard_exponential(shape, chunks, dtype=np.float32)
    start = time.perf_counter()
    result = getattr(series(values).sarcd, method)()
    seconds, layers = time.perf_counter() - start, result.__dask_graph__().layers
    ours = sum(len(layer) for name, layer in layers.items() if name.startswith("sarcd-"))
    return seconds, round(peak_mb()), ours / result.change.data.npartitions


@part("speed")
def planning():
    header("Detector", "Seconds", "Peak MB", "Tasks a tile, before Dask fuses them")
    for method in some(("decompose", "breaks", "threshold")):
        row(f"`{method}`", *in_fresh_process(plan, method))


def timed_write(result, path):
    return best_time(lambda: result.sarcd.write(path, overwrite=True, progress=False), 1)


def worker_cpu(client):
    return sum(client.run(time.process_time).values())


def lazy_decomposition(shape):
    source = scratch() / "series.zarr"
    sarcd_xr.simulate.scatterer_series(shape=size(shape, smoke=(64, 64)))[0].sarcd.write(source)
    return sarcd_xr.open_stack(source).sarcd.decompose(**PAPER)


def lazy_manifold(shape):
    source = scratch() / "pair.zarr"
    pair = sarcd_xr.simulate.optical_sar_pair(shape=size(shape, smoke=(160, 160)))[0]
    pair.to_zarr(source, consolidated=False)
    pair = xr.open_zarr(source, consolidated=False)
    return pair.optical.sarcd.manifold(pair.sar)


def write_on(client, result, busy):
    """The seconds of a write on this cluster. The cores that it kept busy are added to ``busy``."""
    with dask.config.set(scheduler=client), client.as_current():
        cpu = worker_cpu(client)
        seconds = timed_write(result, scratch() / "out.zarr")
        busy.append((worker_cpu(client) - cpu) / seconds)
    return seconds


@part("speed")
def two_workers():
    """On scenes of enough tiles for the last one not to matter. Each cluster idles in turn."""
    results = {
        "decompose": lazy_decomposition((2048, 3072)),
        "manifold": lazy_manifold((1536, 1536)),
    }
    header(
        "Detector", "One worker, s", "Two workers, s", "Times faster", "Cores that two keep busy"
    )
    cluster = partial(local_cluster, set_as_default=False)
    with cluster(1) as one, cluster(2) as two:
        for name, result in results.items():
            for client in (one, two):
                write_on(client, result.isel(y=slice(256)), [])
            busy = []
            calls = partial(write_on, one, result, []), partial(write_on, two, result, busy)
            times = ratio(*calls, self_timed=True, warm=True)
            scene = "{} x {}".format(*result.change.shape)
            row(f"`{name}`, {scene}", *times, float(np.median(busy)))


def start_clock(dask_worker):
    """Count a worker's seconds of reading and of computing tiles."""
    from sarcd_xr.tiling import engine, windows

    def timed(function):
        def run(*args):
            start = time.perf_counter()
            value = function(*args)
            dask_worker.useful_seconds += time.perf_counter() - start
            return value

        return run

    dask_worker.useful_seconds = 0.0
    engine._run_tile, windows._slice_source = map(timed, (engine._run_tile, windows._slice_source))


@part("speed")
def overhead():
    """Both times come from one run, because the speed of a virtual machine drifts."""
    result = lazy_decomposition((1024, 1536))
    with local_cluster(1) as client:
        timed_write(result.isel(y=slice(256)), scratch() / "warm.zarr")
        client.run(start_clock)
        seconds = timed_write(result, scratch() / "out.zarr")
        (useful,) = client.run(lambda dask_worker: dask_worker.useful_seconds).values()
    header("Scene", "Whole run, s", "Reading and computing, s", "Scheduling and writing, %")
    row("{} x {}".format(*result.change.shape), seconds, useful, 100 * (1 - useful / seconds))


@part("speed")
def scheduler():
    """The scheduler shares this process with the client, whose CPU time is therefore theirs."""
    result = synthetic(*size((2, 1024, 1024), smoke=(2, 64, 64))).sarcd.despeckle(
        method="boxcar", tile=32
    )
    with local_cluster(2):
        timed_write(result.isel(y=slice(32)), scratch() / "warm.zarr")
        start = time.process_time()
        timed_write(result, scratch() / "tiny.zarr")
        spent = time.process_time() - start
    header("Scheduler and client, ms a tile", "Tiles a second")
    row(1000 * spent / result.data.npartitions, result.data.npartitions / spent)


def size_mb(path):
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file()) / 1e6


def spilled(dask_worker):
    return any(name == "disk-write" for name, _ in dask_worker.data.cumulative_metrics)


@part("large")
def large():
    folder, shape = scratch(), size((200, 5120, 5120), smoke=(12, 64, 64))
    header(
        "Step",
        "Side, pixels",
        "Seconds",
        "CPU ns a value",
        "MB stored",
        "Peak of a worker, MB",
        "Spilled or restarted",
    )
    with local_cluster(2, memory_limit="2GB") as client:
        before, stack = set(client.scheduler_info()["workers"]), folder / "ingest.zarr"

        def step(name, side, run):
            start = worker_cpu(client)
            seconds = best_time(lambda: run(folder / f"{name}.zarr"), 1)
            cpu = worker_cpu(client) - start
            sizes = size_mb(folder / f"{name}.zarr"), max(client.run(peak_mb).values())
            restarted = set(client.scheduler_info()["workers"]) != before
            trouble = "yes" if restarted or any(client.run(spilled).values()) else "no"
            cost = 1e9 * cpu / (shape[0] * side**2)
            row(f"`{name}`", side, seconds, cost, *map(round, sizes), trouble)

        step("ingest", shape[1], lambda path: sarcd_xr.ingest(synthetic(*shape), path))
        step(
            "breaks",
            shape[1],
            lambda path: sarcd_xr.open_stack(stack).sarcd.breaks(pool=1).sarcd.write(path),
        )
        corner = sarcd_xr.open_stack(stack, bbox=(1000, 1000, 11_240, 11_240))
        step(
            "decompose",
            corner.sizes["x"],
            lambda path: corner.sarcd.decompose(**PAPER).sarcd.write(path),
        )
