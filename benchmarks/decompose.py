"""`decompose` against the full PyMaxflow graph."""

import re
from functools import partial

import dask
import numpy as np
from common import (
    PAPER,
    added_memory_mb,
    data_folder,
    header,
    in_fresh_process,
    part,
    ratio,
    row,
    size,
    some,
)

import sarcd_xr


def load(name):
    if name == "Jeddah, 5 dates":
        port = sarcd_xr.open_stack(data_folder() / "series/jeddah_port", unit="amplitude")
        return port["backscatter"][:, :256, 128:384].load()
    if name == "OPERA town, 100 x 100, 31 dates":
        return sarcd_xr.open_stack(data_folder() / "series/opera_rtc/T137-292319-IW2").vv.load()
    share, looks = (float(word) for word in re.findall(r"[\d.]+", name))
    shares = dict.fromkeys(("constant", "changing"), share / 200)
    return sarcd_xr.simulate.scatterer_series(dates=13, looks=looks, **shares)[0].vv


def warm_call(name, solver):
    """One core. The 64 levels span the pixels' means, so that neither side can skip any."""
    dask.config.set(scheduler="sync")
    crop = slice(size(None, smoke=32))
    series = load(name)[:, crop, crop]
    levels = np.geomspace(*np.percentile(series.mean("time"), [0.1, 99.9]), 64)
    series[:, :16, :16].sarcd.decompose(levels=levels, solver=solver, **PAPER)
    return partial(series.sarcd.decompose, levels=levels, solver=solver, **PAPER)


def memory_and_labels(name, solver):
    call, results = warm_call(name, solver), []
    return added_memory_mb(lambda: results.append(call())), results[0].background.values


@part("speed", needs=["data"])
def against_pymaxflow():
    header("Tile", "PyMaxflow, s", "Ours, s", "Times faster", "Share of the memory", "Same labels")
    names = [f"fields, {n} % scatterers, looks {looks}" for n in (1, 2) for looks in (1, 4.4)]
    names += ["Jeddah, 5 dates", "OPERA town, 100 x 100, 31 dates"]
    solvers = "pymaxflow", "numba"
    for name in some(names):
        peer, ours = (in_fresh_process(memory_and_labels, name, solver) for solver in solvers)
        times = ratio(*(warm_call(name, solver) for solver in solvers), warm=True)
        row(name, *times, ours[0] / peer[0], "yes" if np.array_equal(ours[1], peer[1]) else "no")
