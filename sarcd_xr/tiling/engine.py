"""Map a pure array function over overlapping tiles: one task computes all outputs of a tile."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import islice
from operator import getitem
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef
from numpy.typing import DTypeLike

from sarcd_xr.tiling.allocator import keep_freed_memory
from sarcd_xr.tiling.grid import Grid, Tile
from sarcd_xr.tiling.region import Region, blanked, no_data
from sarcd_xr.tiling.regroup import announce
from sarcd_xr.tiling.sources import Array, direct_source, to_regroup
from sarcd_xr.tiling.tokens import tokenize
from sarcd_xr.tiling.windows import WindowReader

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


def _are_direct(inputs: Sequence[Array], tiles: Sequence[Tile]) -> bool:
    boxes = [tile.window for tile in tiles]
    return all(direct_source(a) is not None and to_regroup(a, boxes) is None for a in inputs)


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
    name, job = f"sarcd-tile-{token}", f"sarcd-job-{token}"
    tiles = list(grid)
    if region and not _are_direct(inputs, tiles):
        tiles = region.touched(f"sarcd-touched-{token}", tiles, local_scheduler())
    boxes = [tile.window for tile in tiles]
    readers = [WindowReader(a, f"sarcd-input-{n}-{token}", boxes) for n, a in enumerate(inputs)]
    announce([array for array, reader in zip(inputs, readers, strict=True) if reader.regrouped])
    layer: dict[Any, Any] = {job: DataNode(job, (func, dict(outputs)))}
    masks = [region.reader(f"sarcd-region-{token}", tiles)] if region else []
    for reader in readers + masks:
        layer.update(reader.nodes)
    for n, tile in enumerate(tiles):
        key = (name, *tile.position)
        if region:
            inside, later = region.task(tile, masks[0].read(n)), (r.later(n) for r in readers)
            layer[key] = Task(key, _run_inside, TaskRef(job), tile, inside, *later)
        else:
            layer[key] = Task(key, _run_tile, TaskRef(job), tile, *(r.read(n) for r in readers))
    positions = []
    for tile in grid:
        if (key := (name, *tile.position)) not in layer:
            layer[key] = Task(key, _blank_tile, TaskRef(job), tile)
        positions.append(tile.position)
    dependencies = [array for reader in readers + masks for array in reader.dependencies]
    graph = HighLevelGraph.from_collections(name, layer, dependencies)
    arrays = {
        variable: _select(graph, name, variable, output, positions, grid)
        for variable, output in outputs.items()
    }
    return dask.compute(arrays, scheduler=local_scheduler())[0] if eager else dict(arrays)


def _select(
    graph: HighLevelGraph,
    tiles: str,
    variable: str,
    output: Output,
    positions: Sequence[tuple[int, int]],
    grid: Grid,
) -> da.Array:
    name = f"sarcd-output-{tokenize(tiles, variable)}"
    origin = (0,) * len(output.leading)
    layer: dict[Any, Any] = {}
    for position in positions:
        key = (name, *origin, *position)
        layer[key] = Task(key, getitem, TaskRef((tiles, *position)), variable)
    graph = HighLevelGraph({**graph.layers, name: layer}, {**graph.dependencies, name: {tiles}})
    chunks = (*((size,) for size in output.leading), *grid.chunks)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), output.dtype))


def is_uncomputed(data: Any) -> bool:
    """Whether computing this xarray object would run a detector."""
    layers = getattr(data.__dask_graph__(), "layers", ())
    return any(str(name).startswith("sarcd-tile-") for name in layers)


def _pick(outputs: Mapping[str, np.ndarray], names: Sequence[str]) -> list[np.ndarray]:
    return [outputs[name] for name in names]


def tile_blocks(arrays: Sequence[da.Array]) -> tuple[Callable[[int, int], Task], dict[str, Any]]:
    """What makes an inline task that lists the block of each array at a tile, and its annotations.

    If they are all outputs of one `map_tiles`, it computes the tile itself. Its consumer is then
    the tile's only task, and no result ever waits in a worker's memory.
    """

    def keys(*position: int) -> list[Any]:
        return [(array.name, *(0,) * (array.ndim - 2), *position) for array in arrays]

    picks: list[Any] = [
        array.dask[key] if array.name.startswith("sarcd-output-") else None
        for array, key in zip(arrays, keys(0, 0), strict=True)
    ]
    names = {pick.args[0].key[0] if isinstance(pick, Task) else None for pick in picks}
    if len(names) > 1 or (name := names.pop()) not in arrays[0].dask.layers:
        return lambda i, j: List(*map(TaskRef, keys(i, j))), {}
    tiles, variables = arrays[0].dask.layers[name], [pick.args[1] for pick in picks]
    return lambda i, j: Task(None, _pick, tiles[name, i, j], variables), {
        **(tiles.annotations or {})
    }
