"""Map a pure array function over overlapping tiles: one task computes all outputs of a tile."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from operator import getitem
from typing import Any, NamedTuple, cast

import dask
import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef
from numpy.typing import DTypeLike

from sarcd_xr.tiling.allocator import keep_freed_memory
from sarcd_xr.tiling.grid import Grid, Tile
from sarcd_xr.tiling.layers import LazyLayer, Maker, Position, graph_of, lazy_array
from sarcd_xr.tiling.region import Region, RegionReader, blanked, no_data
from sarcd_xr.tiling.regroup import announce
from sarcd_xr.tiling.run.work import Work
from sarcd_xr.tiling.sources import Array
from sarcd_xr.tiling.tokens import tokenize
from sarcd_xr.tiling.windows import WindowReader, below, read_all

TileFunction = Callable[..., Mapping[str, np.ndarray]]


class Output(NamedTuple):
    """An output's type, and the sizes of its axes before (y, x)."""

    dtype: DTypeLike
    leading: tuple[int, ...] = ()


def is_eager(arrays: Sequence[Array]) -> bool:
    """Whether all arrays are in memory, so that the result is computed at once."""
    return all(isinstance(array, np.ndarray) for array in arrays)


def local_scheduler() -> str:
    """Arrays in memory never travel to a cluster; a wish for one thread is respected."""
    serial = dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")
    return "sync" if serial else "threads"


def _run_tile(
    job: tuple[TileFunction, Mapping[str, Output]], tile: Tile, *windows: np.ndarray
) -> dict[str, np.ndarray]:
    keep_freed_memory()
    func, outputs = job
    results = func(tile, *windows)
    core = tuple(span.stop - span.start for span in tile.core)
    cut = {
        n: a if a.shape[-2:] == core else a[(..., *tile.inner)]
        for n, a in results.items()
        if n in outputs
    }
    return {name: np.ascontiguousarray(cut[name], out.dtype) for name, out in outputs.items()}


def _blank_tile(
    job: tuple[TileFunction, Mapping[str, Output]], tile: Tile
) -> dict[str, np.ndarray]:
    core = [span.stop - span.start for span in tile.core]
    return {n: np.full((*out.leading, *core), no_data(out.dtype)) for n, out in job[1].items()}


def _run_inside(
    job: tuple[TileFunction, Mapping[str, Output]], tile: Tile, inside: np.ndarray, *windows: Any
) -> dict[str, np.ndarray]:
    """A window may be a function that reads it, which is called only if some pixel is inside."""
    if not inside.any():
        return _blank_tile(job, tile)
    found = _run_tile(job, tile, *(w() if isinstance(w, partial) else w for w in windows))
    return {name: blanked(values, inside) for name, values in found.items()}


class _Tiles:
    """Makes the task of each tile, which yields all its outputs."""

    def __init__(
        self, token: str, job: Any, inputs: Sequence[Array], grid: Grid, region: Region | None
    ) -> None:
        self._job, self._grid = DataNode(f"sarcd-job-{token}", job), grid
        like = [tile.window for tile in grid.typical()]
        self._readers = [
            WindowReader(array, f"sarcd-input-{n}-{token}", like) for n, array in enumerate(inputs)
        ]
        announce(
            [a for a, reader in zip(inputs, self._readers, strict=True) if reader.is_regrouped]
        )
        self._region = region and RegionReader(region, f"sarcd-region-{token}", grid)
        self.below, self._touched = below(self._readers), None
        if self._region and self.below:
            self._touched = self._region.touched(local_scheduler())
        self.below += self._region.windows.below if self._region else []

    def __call__(self, positions: Sequence[Position]) -> tuple[list[Task], dict[Any, Any]]:
        job = self._job.ref()
        tiles = [self._grid.at(p) for p in positions if self._touched is None or self._touched[p]]
        boxes = [tile.window for tile in tiles]
        windows, needed = read_all(self._readers, boxes, later=bool(self._region))
        if self._region:
            regions, more = self._region.read(tiles)
            windows = [(inside, *own) for inside, own in zip(regions, windows, strict=True)]
            needed |= more
        run: Any = _run_inside if self._region else _run_tile
        made = {
            t.position: Task(None, run, job, t, *w) for t, w in zip(tiles, windows, strict=True)
        }
        tasks = [made.get(p) or Task(None, _blank_tile, job, self._grid.at(p)) for p in positions]
        return tasks, {self._job.key: self._job} | needed


@dataclass(frozen=True)
class _Selected:
    """Makes the tasks that take one output from the tiles of that name."""

    tiles: str
    variable: str

    def __call__(self, positions: Sequence[Position]) -> tuple[list[Task], dict[Any, Any]]:
        tiles = (TaskRef((self.tiles, *position)) for position in positions)
        return [Task(None, getitem, tile, self.variable) for tile in tiles], {}


def map_tiles(
    func: TileFunction,
    inputs: Sequence[Array],
    outputs: Mapping[str, Output],
    grid: Grid,
    region: Region | None = None,
) -> dict[str, Array]:
    """Call ``func(tile, *windows)`` on every tile, and join the cores of its outputs.

    Parameters
    ----------
    func
        Pure and picklable. It gets each input cut to ``tile.window``, must not modify them, and
        returns arrays over that same window or over ``tile.core``.
    inputs
        Arrays whose last two axes are (y, x). Their chunks have no effect on the result.
    outputs
        The names that ``func`` returns.
    region
        Outside it the outputs have no data, and a tile that is wholly outside reads no input. A
        tile that reads straight from storage finds that out when it runs. What a graph computes
        must be known beforehand, so for other inputs the region is read once now.

    Returns
    -------
    NumPy arrays if all inputs are, else Dask arrays with one chunk per tile.
    """
    eager = is_eager(inputs)
    if eager and not region and len(tiles := list(islice(grid, 2))) == 1:
        # A graph would cost a small image more than its work. The copies are the caller's own.
        found = _run_tile((func, outputs), tiles[0], *map(np.asarray, inputs))
        return {name: values.copy() for name, values in found.items()}
    token = uuid.uuid4().hex if eager else tokenize(func, inputs, outputs, grid, *region or ())
    name = f"sarcd-tile-{token}"
    make = _Tiles(token, (func, dict(outputs)), inputs, grid, region)
    graph = graph_of(name, LazyLayer((name,), grid.numblocks, make), make.below)
    arrays = {n: _output(graph, _Selected(name, n), output, grid) for n, output in outputs.items()}
    return dask.compute(arrays, scheduler=local_scheduler())[0] if eager else dict(arrays)


def _output(graph: HighLevelGraph, select: _Selected, output: Output, grid: Grid) -> da.Array:
    name = f"sarcd-output-{tokenize(select.tiles, select.variable)}"
    layer = LazyLayer((name, *(0,) * len(output.leading)), grid.numblocks, select)
    needs = {**graph.dependencies, name: {select.tiles}}
    graph = HighLevelGraph({**graph.layers, name: layer}, needs)
    return lazy_array(name, graph, grid, output.leading, output.dtype)


def is_uncomputed(data: Any) -> bool:
    """Whether computing this xarray object would run a detector."""
    layers = getattr(data.__dask_graph__(), "layers", ())
    return any(str(name).startswith("sarcd-tile-") for name in layers)


def _pick(outputs: Mapping[str, np.ndarray], names: Sequence[str]) -> list[np.ndarray]:
    return [outputs[name] for name in names]


def _picked(make: Maker, names: Sequence[str], positions: Sequence[Position]) -> Any:
    tasks, needed = make(positions)
    return [Task(None, _pick, task, names) for task in tasks], needed


def _listed(prefixes: Sequence[tuple[Any, ...]], positions: Sequence[Position]) -> Any:
    return [List(*(TaskRef((*prefix, *p)) for prefix in prefixes)) for p in positions], {}


def tile_blocks(arrays: Sequence[da.Array]) -> Work:
    """The work of listing the block of each array at each tile.

    If they are all outputs of one `map_tiles`, it computes the tile itself. Its consumer is then
    the tile's only task, and no result ever waits in a worker's memory.
    """
    layers, shape, block = (
        arrays[0].dask.layers,
        arrays[0].shape[-2:],
        cast(Any, arrays[0].chunksize)[-2:],
    )
    picks: list[Any] = [getattr(a.dask.layers.get(a.name), "make", None) for a in arrays]
    names = {pick.tiles if isinstance(pick, _Selected) else None for pick in picks}
    if len(names) > 1 or not isinstance(tiles := layers.get(names.pop()), LazyLayer):
        prefixes = [(array.name, *(0,) * (array.ndim - 2)) for array in arrays]
        return Work(shape, block, partial(_listed, prefixes), arrays)
    make = partial(_picked, tiles.make, [pick.variable for pick in picks])
    return Work(shape, block, make, cast(_Tiles, tiles.make).below, tiles.annotations or {})
