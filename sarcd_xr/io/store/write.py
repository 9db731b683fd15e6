"""Write a Dataset into Zarr tile by tile, from wherever the tiles are computed."""

import re
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr._progress import progress_bar
from sarcd_xr.errors import InputError, StoreError
from sarcd_xr.io.store import guard
from sarcd_xr.io.store.chunks import write_chunk
from sarcd_xr.io.store.integrity import missing_chunks
from sarcd_xr.io.store.layout import EVERY_CHUNK, Store, require_storable_names, stored_values
from sarcd_xr.io.store.lock import exclusive
from sarcd_xr.io.store.names import run_name
from sarcd_xr.results.conventions import conventional
from sarcd_xr.tiling.engine import tile_blocks
from sarcd_xr.tiling.grid import Box, default_tile
from sarcd_xr.tiling.layers import Position
from sarcd_xr.tiling.regroup import announce
from sarcd_xr.tiling.run.graphs import Tally
from sarcd_xr.tiling.run.stream import run_work
from sarcd_xr.tiling.run.work import Work
from sarcd_xr.tiling.sources import direct_source, in_tiles
from sarcd_xr.tiling.tokens import tokenize


def write_zarr(result: xr.Dataset, target: Store, overwrite: bool, progress: bool | None) -> None:
    """Compute and store the tiles that the store lacks."""
    run = Run(result, target)
    with target.explained():
        run.check(overwrite)
        if overwrite:
            target.remove_file()
        elif _holds(target, run.name, overwrite) == "complete":
            target.forget_tiles()
            return
        with exclusive(target):
            state = _holds(target, run.name, overwrite)
            if state == "complete":
                target.finish(run.name)
                return
            work, todo = run.begin(state)
            with progress_bar(
                step="Computing and storing", total=todo.size, initial=int((~todo).sum()),
                unit="tile", shown=progress,
            ) as bar:  # fmt: skip
                run.compute(work, todo, Tally(bar.update))
            run.end()


class Run:
    """The writing of one result into one store, in steps that may run on different machines."""

    def __init__(self, result: xr.Dataset, target: Store, prefix: str = "") -> None:
        require_storable_names(result)
        dataset, self._tiled = _tiled(result)
        self._result, self._target, self._dataset = result, target, conventional(dataset)
        # Chunking a variable that is in memory names it in xarray's own way.
        unchunked = (name for name in self._tiled if not result[name].chunks)
        self._sources = [self._dataset.variables[name].data for name in self._tiled]
        held = {n: result.variables[n] for n in unchunked if direct_source(dataset[n].data) is None}
        chunks = [source.chunks for source in self._sources]
        self.name = prefix + tokenize(run_name(self._dataset.assign(held)), chunks)
        # `valid` keeps its fill value: 0 is no data there, and so is a lost chunk.
        whole = [n for n in self._tiled if n != "valid" and result[n].dtype.kind in "biu"]
        #: The last step, which needs none of the data.
        self.end = partial(_end, target, self.name, whole)

    def check(self, overwrite: bool) -> None:
        # Only once it is chunked does a variable that xarray loads lazily show its file.
        guard.check_store(self._target, overwrite, self._result, self._dataset)

    def begin(self, state: str | None) -> tuple[Work, np.ndarray]:
        """Make the store unless the run is going, and give the work and the tiles that it lacks."""
        target = self._target
        if state != "running":
            target.create(self._dataset, self._tiled, self.name)
        group, work = target.group(), tile_blocks(self._sources)
        job, todo = (
            (target, self.name, [group[str(n)] for n in self._tiled]),
            np.ones(work.numblocks, bool),
        )
        for name in target.begin(self.name):
            if place := re.fullmatch(r"(\d+)\.(\d+)", name):
                todo[int(place[1]), int(place[2])] = False
        return work.then(partial(_write_tile, job)), todo

    def compute(self, work: Work, todo: np.ndarray, tally: Tally) -> None:
        check = partial(self._target.require_running, self.name)
        run_work(work, todo, tally, not self._result.__dask_graph__(), check)


def _end(target: Store, run: str, whole_numbers: list[Hashable]) -> None:
    target.free_zero(whole_numbers)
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
    if target.is_state():
        raise StoreError(f"{target} holds the state of a monitor. Choose another path.")
    what = "something that is not ours" if mark is None else "a run with other inputs or options"
    raise StoreError(
        f"{target} already holds {what}. Choose another path, or replace a Zarr store with "
        "overwrite=True (--overwrite)."
    )


def _write_tile(
    job: tuple[Store, str, list[Any]], position: Position, region: Box, blocks: list[np.ndarray]
) -> None:
    target, run, arrays = job
    target.require_running(run)
    for array, block in zip(arrays, blocks, strict=True):
        write_chunk(target, array, region, stored_values(block))
    target.finish_tile("{}.{}".format(*position))
