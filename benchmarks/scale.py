"""Planning a whole scene, the speed-up of two workers, overheads, and the scheduler's limit.

python benchmarks/scale.py          a few minutes
python benchmarks/scale.py large    a real run on a stack of 20 GB, which is deleted afterwards
"""

import sys
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from common import PAPER, best_time, header, in_fresh_process, local_cluster, peak_mb, row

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
    shape, chunks = (120, 17_000, 25_000), (30, 512, 512)
    values = da.random.default_rng(0).standard_exponential(shape, chunks, dtype=np.float32)
    start = time.perf_counter()
    result = getattr(series(values).sarcd, method)()
    seconds, layers = time.perf_counter() - start, result.__dask_graph__().layers
    ours = sum(len(layer) for name, layer in layers.items() if name.startswith("sarcd-"))
    return seconds, round(peak_mb()), ours / result.change.data.npartitions


def planning():
    header("call on 120 x 17,000 x 25,000", "s", "peak MB", "tasks a tile, unfused")
    for method in ("decompose", "breaks", "threshold"):
        row(method, *in_fresh_process(plan, method))


def timed_write(result, path, repeats=1):
    return best_time(lambda: result.sarcd.write(path, overwrite=True, progress=False), repeats)


def worker_cpu(client):
    return sum(client.run(time.process_time).values())


def speed_up(scratch):
    """Best of three, on scenes of enough tiles for the last one not to matter."""
    sarcd_xr.simulate.scatterer_series(shape=(2048, 3072))[0].sarcd.write(scratch / "s.zarr")
    sarcd_xr.simulate.optical_sar_pair(shape=(1536, 1536))[0].to_zarr(
        scratch / "pair.zarr", consolidated=False
    )
    pair = xr.open_zarr(scratch / "pair.zarr", consolidated=False)
    results = {
        "decompose": sarcd_xr.open_stack(scratch / "s.zarr").sarcd.decompose(**PAPER),
        "manifold": pair.optical.sarcd.manifold(pair.sar),
    }
    seconds, busy = {}, {}
    for workers in (1, 2):
        with local_cluster(workers) as client:
            for name, result in results.items():
                timed_write(result.isel(y=slice(256)), scratch / "warm.zarr")
                start, cpu = time.perf_counter(), worker_cpu(client)
                seconds[name, workers] = timed_write(result, scratch / "out.zarr", 3)
                busy[name] = (worker_cpu(client) - cpu) / (time.perf_counter() - start)
    header("detector", "one worker, s", "two workers, s", "speed-up", "cores that two keep busy")
    for name in results:
        one, two = seconds[name, 1], seconds[name, 2]
        row(name, one, two, one / two, busy[name])
    overhead(results["decompose"], scratch)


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


def overhead(result, scratch):
    """Both times come from one run, because the speed of a virtual machine drifts."""
    with local_cluster(1) as client:
        timed_write(result.isel(y=slice(256)), scratch / "warm.zarr")
        client.run(start_clock)
        seconds = timed_write(result, scratch / "out.zarr")
        (useful,) = client.run(lambda dask_worker: dask_worker.useful_seconds).values()
    header("decompose on one worker, s", "reading and computing, s", "share of all else")
    row(seconds, useful, 1 - useful / seconds)


def scheduler_limit(scratch):
    """The scheduler shares this process with the client, whose CPU time is therefore theirs."""
    result = synthetic(2, 1024, 1024).sarcd.despeckle(method="boxcar", tile=32)
    with local_cluster(2):
        start = time.process_time()
        timed_write(result, scratch / "tiny.zarr")
        spent = time.process_time() - start
    header("scheduler and client, ms a tile", "tiles a second")
    row(1000 * spent / result.data.npartitions, result.data.npartitions / spent)


def size_mb(path):
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file()) / 1e6


def spilled(dask_worker):
    return any(name == "disk-write" for name, _ in dask_worker.data.cumulative_metrics)


def large(scratch, shape=(200, 5120, 5120)):
    header("two workers of 2 GB", "side", "s", "CPU ns a value", "MB stored", "worker MB")
    with local_cluster(2, memory_limit="2GB") as client:
        before, stack = set(client.scheduler_info()["workers"]), scratch / "stack.zarr"

        def step(name, side, run):
            start = worker_cpu(client)
            seconds = best_time(lambda: run(scratch / f"{name}.zarr"), 1)
            cpu = worker_cpu(client) - start
            sizes = size_mb(scratch / f"{name}.zarr"), max(client.run(peak_mb).values())
            row(name, side, seconds, 1e9 * cpu / (shape[0] * side**2), *map(round, sizes))

        step("stack", shape[1], lambda path: sarcd_xr.ingest(synthetic(*shape), path))
        step(
            "breaks",
            shape[1],
            lambda path: sarcd_xr.open_stack(stack).sarcd.breaks(pool=1).sarcd.write(path),
        )
        part = sarcd_xr.open_stack(stack, bbox=(1000, 1000, 11_240, 11_240))
        step(
            "decompose",
            part.sizes["x"],
            lambda path: part.sarcd.decompose(**PAPER).sarcd.write(path),
        )
        spills = client.run(spilled)
        restarted = set(client.scheduler_info()["workers"]) != before
        print(f"\nspilled: {any(spills.values())}, restarted: {restarted}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        if sys.argv[1:] == ["large"]:
            large(Path(folder))
        else:
            planning()
            speed_up(Path(folder))
            scheduler_limit(Path(folder))
