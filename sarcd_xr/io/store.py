"""Write a result tile by tile, from wherever the tiles are computed."""

from collections.abc import Hashable
from itertools import product
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import DataNode, Task, TaskRef

from sarcd_xr.errors import InputError, StoreError
from sarcd_xr.io.store_layout import Store, stored_values
from sarcd_xr.tiling.grid import default_tile
from sarcd_xr.tiling.run import run_tasks


def write(
    result: xr.Dataset | xr.DataArray,
    store: str | PathLike[str],
    *,
    overwrite: bool = False,
    progress: bool | None = None,
) -> None:
    """Compute a result and store it as Zarr.

    An interrupted run goes on from its finished tiles when the same call is made again.

    Parameters
    ----------
    store
        Where to write.
    overwrite
        Replace whatever is there. Without it, anything but this same run is an error.
    progress
        Show a progress bar. By default only in a terminal or notebook.
    """
    dataset, tiled = _tiled(result)
    target = Store(store)
    run = tokenize(dataset)
    if overwrite:
        target.remove_file()
    if overwrite or not _holds(target, run):
        target.create(dataset, tiled, run)
    if (target.mark() or {})["state"] != "complete":
        _write_tiles(dataset, tiled, target, progress)
    target.finish(run)


def _tiled(result: xr.Dataset | xr.DataArray) -> tuple[xr.Dataset, list[Hashable]]:
    """The result with one chunk per tile, and its images in the order to write them."""
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "backscatter")
    # `valid` goes last: a tile that was cut short must not look decided.
    images = [name for name, array in result.items() if {"y", "x"} <= set(array.dims)]
    images.sort(key=lambda name: name == "valid")
    if not images:
        raise InputError(f"Nothing to write: no variable has dimensions y and x in {result.sizes}.")
    result = result.transpose(..., "y", "x")
    lazy = [result[name].data for name in images if result[name].chunks]
    layers = max(result[name].size // (result.sizes["y"] * result.sizes["x"]) for name in images)
    rows, cols = lazy[0].chunksize[-2:] if lazy else (default_tile(layers),) * 2
    chunks = dict.fromkeys(result.dims, -1) | {"y": rows, "x": cols}
    tiled = {
        name: result[name].variable.chunk({dim: chunks[dim] for dim in result[name].dims})
        for name in images
    }
    return result.assign(tiled), images


def _holds(target: Store, run: str) -> bool:
    """Whether the store holds this run, whole or in part. Raises if it holds anything else."""
    if target.is_vacant():
        return False
    mark = target.mark()
    if mark is not None and mark["run"] == run:
        return bool(mark["state"] != "creating")
    what = "something that is not ours" if mark is None else "a run with other inputs or options"
    raise StoreError(
        f"{target} already holds {what}. Choose another path, or replace it with overwrite=True "
        "(--overwrite)."
    )


def _write_tile(
    job: tuple[Store, list[Any]], name: str, region: tuple[slice, ...], *blocks: np.ndarray
) -> None:
    target, arrays = job
    for array, block in zip(arrays, blocks, strict=True):
        array[(..., *region)] = stored_values(block)
    target.finish_tile(name)


def _write_tiles(
    dataset: xr.Dataset, tiled: list[Hashable], target: Store, progress: bool | None
) -> None:
    sources = [dataset[name].data for name in tiled]
    group = target.group()
    token = tokenize(sources, str(target))
    job = f"sarcd-store-{token}"
    graph = dict(dataset[tiled].__dask_graph__() or {})
    graph[job] = DataNode(job, (target, [group[str(name)] for name in tiled]))
    done, tasks = target.finished_tiles(), {}
    rows, cols = sources[0].chunksize[-2:]
    positions = list(product(*map(range, sources[0].numblocks[-2:])))
    for i, j in positions:
        if f"{i}.{j}" not in done:
            key = (f"sarcd-write-{token}", i, j)
            region = (slice(i * rows, (i + 1) * rows), slice(j * cols, (j + 1) * cols))
            blocks = (TaskRef((a.name, *(0,) * (a.ndim - 2), i, j)) for a in sources)
            tasks[key] = Task(key, _write_tile, TaskRef(job), f"{i}.{j}", region, *blocks)
    run_tasks(graph, tasks, done=len(done), progress=progress, unit="tile")
