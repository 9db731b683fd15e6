"""Timing, memory and tables for the benchmarks."""

import multiprocessing
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import islice
from pathlib import Path
from statistics import median

#: The options that make `decompose` the model of its paper.
PAPER = {"pool": 1, "max_changes": 1}
SMOKE = bool(os.environ.get("SARCD_BENCH_SMOKE"))


def part(kind, *, needs=()):
    """Mark a function as a part of the benchmarks. run.py reads the mark from the source."""
    return lambda function: function


def size(full, smoke):
    """``full``, unless the part is only being checked."""
    return smoke if SMOKE else full


def some(cases):
    """All the cases, or the first if the part is only being checked."""
    return list(islice(cases, size(None, smoke=1)))


def scratch():
    """A new folder, which run.py deletes after the part."""
    return Path(tempfile.mkdtemp())


def data_folder():
    if not os.environ.get("SARCD_DATA"):
        sys.exit("Set SARCD_DATA to the folder of reference data.")
    return Path(os.environ["SARCD_DATA"])


def held_out_reflectivities():
    """The 31-date means of the two bursts that no shipped network was trained on."""
    import sarcd_xr

    bursts = {"town": "T137-292319-IW2", "hills": "T137-292323-IW2"}
    folder = data_folder() / "series/opera_rtc"
    return {n: sarcd_xr.open_stack(folder / b).vv.mean("time").values for n, b in bursts.items()}


def dice(one, other):
    return 2 * (one & other).sum() / max(one.sum() + other.sum(), 1)


def training_blocks(truth, side=20):
    """A random tenth of the wholly unchanged blocks."""
    import numpy as np

    rows, cols = (size // side for size in truth.shape)
    blocks = truth[: rows * side, : cols * side].reshape(rows, side, cols, side)
    usable = (blocks == 0).all(axis=(1, 3))
    if not usable.any():  # a sparsely labelled scene: blocks whose labels are all "unchanged"
        usable = (blocks == 0).any(axis=(1, 3)) & (blocks != 255).all(axis=(1, 3))
    corners = np.argwhere(usable) * side
    mask = np.zeros(truth.shape, bool)
    for i, j in np.random.default_rng(0).permutation(corners)[: max(1, round(len(corners) / 10))]:
        mask[i : i + side, j : j + side] = True
    return mask & (truth == 0)


def best_time(func, repeats=3):
    """The shortest wall time of several calls, in seconds."""
    times = []
    for _ in range(size(repeats, smoke=1)):
        start = time.perf_counter()
        func()
        times.append(time.perf_counter() - start)
    return min(times)


def ratio(func, baseline, repeats=5, self_timed=False, warm=False):
    """The median seconds of both, and the median and range of their ratio, in interleaved runs.

    Unless they are ``warm``, both are called once before. If ``self_timed``, they return their
    own seconds.
    """
    seconds = (lambda call: call()) if self_timed else (lambda call: best_time(call, 1))
    if not (warm or SMOKE):
        func(), baseline()
    pairs = [(seconds(func), seconds(baseline)) for _ in range(size(repeats, smoke=1))]
    ratios = [own / other for own, other in pairs]
    told = f"{figure(median(ratios))} ({figure(min(ratios))} to {figure(max(ratios))})"
    return *(median(times) for times in zip(*pairs, strict=True)), told


def _status_mb(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def peak_mb():
    """The most memory that this process has held (Linux)."""
    return _status_mb("VmHWM")


def added_memory_mb(func):
    """By how much a call raises this process's resident memory, at its peak (Linux)."""
    Path("/proc/self/clear_refs").write_text("5")
    before = _status_mb("VmRSS")
    func()
    return peak_mb() - before


def in_fresh_process(func, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(func, *args).result()


def local_cluster(workers, **options):
    from distributed import Client

    return Client(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        **options,
    )


def figure(value):
    """Three significant digits or the whole number, with no exponent."""
    if abs(value) >= 999.5:
        return f"{value:,.0f}"
    return f"{round(value, 4) + 0.0:.3g}"


def row(*cells):
    """Print one row of a Markdown table."""
    texts = (figure(cell) if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))
