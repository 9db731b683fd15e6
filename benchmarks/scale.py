"""Planning a huge scene, two workers, the scheduler's share, many sites, and whole scenes."""

import _thread
import shutil
import time
import warnings
from contextlib import suppress
from functools import partial
from threading import Thread

import dask
import geopandas
import numpy as np
import shapely
from common import (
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
)
from texture import ingested, radar_and_optical, textured

import sarcd_xr


def until_the_first_tile(side):
    folder, start = scratch(), time.perf_counter()

    def interrupt():
        while not any(folder.glob("out.zarr/_run/*.*")):
            time.sleep(0.05)
        found.extend([time.perf_counter() - start, round(peak_mb())])
        _thread.interrupt_main()

    found = []
    Thread(target=interrupt, daemon=True).start()
    with local_cluster(2), suppress(KeyboardInterrupt):
        textured(30, side, side).sarcd.breaks().sarcd.write(folder / "out.zarr")
        time.sleep(60)
    return found


@part("speed", needs=["data"])
def first_tile():
    header("Side, pixels", "Seconds to the first tile", "Peak of the client, MB")
    for side in size((10_000, 100_000), smoke=[256]):
        row(f"{side:,}", *in_fresh_process(until_the_first_tile, side))


def timed_write(result, path):
    return best_time(lambda: result.sarcd.write(path, overwrite=True, progress=False), 1)


def worker_cpu(client):
    return sum(client.run(time.process_time).values())


def write_on(client, result, busy):
    """The seconds of a write on this cluster. The cores that it kept busy are added to ``busy``."""
    with dask.config.set(scheduler=client), client.as_current():
        cpu = worker_cpu(client)
        seconds = timed_write(result, scratch() / "out.zarr")
        busy.append((worker_cpu(client) - cpu) / seconds)
    return seconds


@part("speed", needs=["data"])
def two_workers():
    """On a scene of enough tiles for the last one not to matter. Each cluster idles in turn."""
    stack = sarcd_xr.open_stack(ingested(*size((64, 2048, 2048), smoke=(12, 300, 64))))
    header(
        "Detector", "One worker, s", "Two workers, s", "Times faster", "Cores that two keep busy"
    )
    cluster, result, busy = partial(local_cluster, set_as_default=False), stack.sarcd.breaks(), []
    with cluster(1) as one, cluster(2) as two:
        for client in (one, two):
            write_on(client, result.isel(y=slice(256)), [])
        calls = partial(write_on, one, result, []), partial(write_on, two, result, busy)
        times = ratio(*calls, repeats=3, self_timed=True, warm=True)
    row("`breaks`", *times, float(np.median(busy)))


def cpu_of(client, call):
    """The CPU seconds of the workers, and those of this process less its idle use."""

    def spent(call):
        before = np.array([worker_cpu(client), time.process_time(), time.perf_counter()])
        call()
        after = time.process_time(), time.perf_counter()
        return np.array([worker_cpu(client), *after]) - before

    workers, own, seconds = spent(call)
    _, idle, idle_seconds = spent(partial(time.sleep, size(20, smoke=0.1)))
    return workers, own - idle * seconds / idle_seconds


@part("large", needs=["data"])
def scheduler():
    """The scheduler shares this process with the client, whose CPU time is therefore theirs."""
    header("Call", "Workers, CPU s", "Scheduler and client, CPU s", "Workers that they can feed")
    # Dask's sampling profiler is most of the idle use, and so of the noise.
    with dask.config.set({"distributed.worker.profile.enabled": False}), local_cluster(2) as client:
        path = ingested(*size((64, 4096, 4096), smoke=(12, 64, 64)))
        result = sarcd_xr.open_stack(path).sarcd.breaks()
        timed_write(result.isel(y=slice(256)), scratch() / "warm.zarr")
        sites = sarcd_xr.open_sites(path).sarcd.breaks()
        for name, lazy in {"`write` of one stack": result, "`write` of sites": sites}.items():
            workers, own = cpu_of(client, partial(timed_write, lazy, scratch() / "out.zarr"))
            row(name, workers, own, workers / own)


@part("large", needs=["data"])
def many_sites():
    """Alone, a site is opened, fitted and written by a call of its own, without a cluster."""
    path = ingested(30, *size((1300, 1300), smoke=(128, 128)))
    header("Sites", "Seconds", "CPU ms a site", "Alone", "Ratio", "Peak of the client, MB")
    for count in size((100, 1000), smoke=[2]):
        row(f"{count:,}", *in_fresh_process(map_sites, path, count))


def map_sites(path, count):
    x, y = 400 * np.array(np.divmod(np.arange(count), 32)) * [[1], [-1]] + [[400_000], [5_099_700]]
    polygons = geopandas.GeoSeries(shapely.box(x, y, x + 300, y + 300), crs=32631).to_frame()

    def run(polygons):
        sarcd_xr.open_sites(path, polygons).sarcd.breaks().sarcd.write(scratch())

    with local_cluster(2) as client:
        run(polygons[:8])
        start = worker_cpu(client) + time.process_time()
        seconds = best_time(partial(run, polygons), 1)
        each, peak = (worker_cpu(client) + time.process_time() - start) / count, peak_mb()
    few = sarcd_xr.open_sites(path, polygons[:: -(-count // 25)]).leaves
    with dask.config.set(scheduler="sync"):
        for sites in (few[:1], few):
            start = time.process_time()
            for site in sites:
                site.sarcd.breaks().sarcd.write(scratch() / "out.zarr")
    alone = (time.process_time() - start) / len(few)
    return seconds, 1000 * each, 1000 * alone, each / alone, round(peak)


def map_scene(name, shape):
    warnings.simplefilter("ignore")
    output, start = scratch() / "out.zarr", time.perf_counter()
    with local_cluster(2) as client:
        if name == "manifold":
            radar, optical = radar_and_optical(*shape)
            result = radar.sarcd.manifold(optical, sensors=("sar", "optical"), unit="amplitude")
        else:
            stack = textured(2 if name == "threshold" else 30, *shape, names=["vv"])
            result = getattr(stack.sarcd, name)()
        result.sarcd.write(output)
        seconds, cpu, peaks = time.perf_counter() - start, worker_cpu(client), client.run(peak_mb)
    stored = sum(file.stat().st_size for file in output.rglob("*") if file.is_file())
    shutil.rmtree(output)
    return seconds / 60, cpu / 3600, round(max(peaks.values())), round(peak_mb()), stored / 1e9


@part("large", needs=["data"])
def whole_scene():
    header(
        "Detector", "Minutes", "Core-hours", "Peak of a worker, MB", "Of the client", "GB stored"
    )
    for name in ("threshold", "breaks", "decompose", "manifold"):
        shape = size((17_000, 25_000), smoke=(2048, 2048))
        row(f"`{name}`", *in_fresh_process(map_scene, name, shape))
