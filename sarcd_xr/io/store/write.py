"""Write a Dataset into Zarr tile by tile, from wherever the tiles are computed."""

from collections.abc import Hashable
from functools import partial
from itertools import product
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from sarcd_xr.errors import InputError, StoreError
from sarcd_xr.io.store import guard
from sarcd_xr.io.store.chunks import write_chunk
from sarcd_xr.io.store.integrity import missing_chunks
from sarcd_xr.io.store.layout import EVERY_CHUNK, Store, require_storable_names, stored_values
from sarcd_xr.io.store.lock import exclusive
from sarcd_xr.io.store.names import run_name
from sarcd_xr.results.conventions import conventional
from sarcd_xr.tiling.engine import tile_blocks
from sarcd_xr.tiling.grid import default_tile, place_of
from sarcd_xr.tiling.regroup import announce
from sarcd_xr.tiling.run import run_prefix, run_tasks
from sarcd_xr.tiling.sources import direct_source, in_tiles
from sarcd_xr.tiling.tokens import tokenize


def write_zarr(result: xr.Dataset, target: Store, overwrite: bool, progress: bool | None) -> None:
    """Compute and store the tiles that the store lacks."""
    require_storable_names(result)
    dataset, tiled = _tiled(result)
    dataset = conventional(dataset)
    # Chunking a variable that is in memory names it in xarray's own way.
    unchunked = (name for name in tiled if not result[name].chunks)
    held = {n: result.variables[n] for n in unchunked if direct_source(dataset[n].data) is None}
    run = tokenize(run_name(dataset.assign(held)), [dataset[name].data.chunks for name in tiled])
    with target.explained():
        # Only once it is chunked does a variable that xarray loads lazily show its file.
        guard.check_store(target, overwrite, result, dataset)
        if overwrite:
            target.remove_file()
        elif _holds(target, run, overwrite) == "complete":
            target.forget_tiles()
            return
        with exclusive(target):
            state = _holds(target, run, overwrite)
            if state in (None, "creating"):
                target.create(dataset, tiled, run)
            if state != "complete":
                _write_tiles(dataset, tiled, target, run, progress, not result.__dask_graph__())
                # `valid` keeps its fill value: 0 is no data there, and so is a lost chunk.
                target.free_zero(n for n in tiled if n != "valid" and result[n].dtype.kind in "biu")
            target.finish(run)


def _tiled(result: xr.Dataset) -> tuple[xr.Dataset, list[Hashable]]:
    """The result with one chunk per tile, and its images in the order to write them."""
    # `valid` goes last: a tile that was cut short must not look decided.
    images = [name for name, array in result.items() if {"y", "x"} <= set(array.dims)]
    images.sort(key=lambda name: name == "valid")
    if not images:
        raise InputError(
            f"Nothing to write: no variable has dimensions y and x in {dict(result.sizes)}. Only a "
            ".nc file holds other data."
        )
    if any(result[name].size == 0 for name in images):
        raise InputError(f"Nothing to write: {dict(result.sizes)} is empty. Check your selection.")
    result = result.transpose(..., "y", "x")
    lazy = [result[name].data for name in images if result[name].chunks]
    layers = max(result[name].size // (result.sizes["y"] * result.sizes["x"]) for name in images)
    rows, cols = lazy[0].chunksize[-2:] if lazy else (default_tile(layers),) * 2
    if rows * cols * layers > 2**26:
        rows = cols = default_tile(layers)
        found = {name: in_tiles(result[name].data, rows) for name in images if result[name].chunks}
        series: dict[Hashable, Any] = {n: data for n, data in found.items() if data is not None}
        announce([result[name].data for name in series])
        result = result.assign({n: result[n].variable.copy(data=d) for n, d in series.items()})
    chunks = dict.fromkeys(result.dims, -1) | {"y": rows, "x": cols}
    tiled = {
        name: result[name].variable.chunk({dim: chunks[dim] for dim in result[name].dims})
        for name in images
    }
    return result.assign(tiled), images


def _holds(target: Store, run: str, overwrite: bool) -> str | None:
    """The state of this run in the store; None if it is to start. Raises if another is there."""
    if target.is_vacant():
        return None
    mark = target.mark()
    state = str(mark["state"]) if mark is not None and mark["run"] == run else None
    if overwrite:
        return state if state == "running" else None
    if state == "complete" and mark and mark.get(EVERY_CHUNK) and missing_chunks(target):
        return None
    if state:
        return state
    what = "something that is not ours" if mark is None else "a run with other inputs or options"
    raise StoreError(
        f"{target} already holds {what}. Choose another path, or replace a Zarr store with "
        "overwrite=True (--overwrite)."
    )


def _write_tile(
    job: tuple[Store, str, list[Any]],
    name: str,
    region: tuple[slice, ...],
    blocks: list[np.ndarray],
) -> None:
    target, run, arrays = job
    target.require_running(run)
    for array, block in zip(arrays, blocks, strict=True):
        write_chunk(target, array, region, stored_values(block))
    target.finish_tile(name)


def _write_tiles(
    dataset: xr.Dataset,
    tiled: list[Hashable],
    target: Store,
    run: str,
    progress: bool | None,
    local: bool,
) -> None:
    sources, group = [dataset[name].data for name in tiled], target.group()
    job, name = run_prefix("store"), run_prefix("write")
    layer: dict[Any, Any] = {job: DataNode(job, (target, run, [group[str(n)] for n in tiled]))}
    done, (blocks, annotations) = target.begin(run), tile_blocks(sources)
    (rows, cols), (height, width) = sources[0].chunksize[-2:], sources[0].shape[-2:]
    for i, j in product(*map(range, sources[0].numblocks[-2:])):
        if f"{i}.{j}" not in done:
            box = (
                slice(i * rows, min((i + 1) * rows, height)),
                slice(j * cols, min((j + 1) * cols, width)),
            )
            key = (name, i, j, place_of(box))
            layer[key] = Task(key, _write_tile, TaskRef(job), f"{i}.{j}", box, blocks(i, j))
    with dask.annotate(**annotations):
        graph = HighLevelGraph.from_collections(name, layer, sources)
    run_tasks(
        graph,
        [key for key in layer if key != job],
        done=len(done),
        progress=progress,
        step="Computing and storing",
        unit="tile",
        local=local,
        check=partial(target.require_running, run),
    )
