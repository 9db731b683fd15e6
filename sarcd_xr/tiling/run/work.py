"""Work on the blocks of a grid, from a plan that takes no room: a task is made when it is due."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import dask
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef

from sarcd_xr.tiling.grid import Box, place_of
from sarcd_xr.tiling.layers import Maker, Position, graph_of, keyed
from sarcd_xr.tiling.regroup import edges_of, overlaps
from sarcd_xr.tiling.run.cluster import Failure, active_client
from sarcd_xr.tiling.run.graphs import Tally, compute, run_prefix
from sarcd_xr.tiling.sources import Array
from sarcd_xr.tiling.windows import WindowReader, below, read_all

#: The least side, in blocks, of the part of a scene that makes one graph.
_SECTION = 32
#: A graph has this many blocks for each thread, so that few wait for its last.
_WAVES = 4


class Work(NamedTuple):
    """A task for each block of an image."""

    shape: tuple[int, ...]
    block: tuple[int, ...]
    make: Maker
    #: The Dask arrays whose chunks the tasks need.
    below: Sequence[Any] = ()
    annotations: Mapping[str, Any] = {}

    @property
    def numblocks(self) -> Position:
        return -(-self.shape[0] // self.block[0]), -(-self.shape[1] // self.block[1])

    def then(self, func: Callable[[Position, Box, Any], Any]) -> "Work":
        """The work of calling ``func(position, box, value)`` on the value of each task."""
        node = DataNode(run_prefix("call"), func)
        return self._replace(make=partial(_then, self.make, node, self.shape, self.block))

    def box(self, position: Position) -> Box:
        return _box(self.shape, self.block, position)

    def place(self, position: Position) -> str:
        return place_of(self.box(position))

    def graph(self, positions: Sequence[Position]) -> tuple[HighLevelGraph, list[Any]]:
        """The graph of some blocks, and their keys. The last item of a key is its `place`."""
        name, (tasks, layer) = run_prefix("block"), self.make(positions)
        keys = [(name, *position, self.place(position)) for position in positions]
        layer |= {key: keyed(key, task) for key, task in zip(keys, tasks, strict=True)}
        with dask.annotate(**self.annotations):
            return graph_of(name, layer, self.below), keys


def _box(shape: Sequence[int], block: Sequence[int], position: Position) -> Box:
    rows, columns = (
        slice(n * side, min((n + 1) * side, size))
        for n, side, size in zip(position, block, shape, strict=True)
    )
    return rows, columns


def _call(func: Callable[..., Any], *args: Any) -> Any:
    return func(*args)


def _then(make: Maker, node: Any, shape: Any, block: Any, positions: Sequence[Position]) -> Any:
    tasks, needed = make(positions)
    return [
        Task(None, _call, TaskRef(node.key), position, _box(shape, block, position), task)
        for position, task in zip(positions, tasks, strict=True)
    ], {node.key: node} | needed


def _windows(readers: Any, names: Any, shape: Any, block: Any, positions: Any) -> Any:
    reads, needed = read_all(readers, [_box(shape, block, position) for position in positions])
    return [Task(None, _named, names, *windows) for windows in reads], needed


def _named(names: Sequence[str], *windows: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(names, windows, strict=True))


def reading(arrays: Mapping[str, Array], block: Sequence[int]) -> Work:
    """The work of reading each block of some arrays, by name. Their last axes are (y, x)."""
    shape, name = next(iter(arrays.values())).shape[-2:], run_prefix("input")
    like = [_box(shape, block, (0, 0))]
    readers = [WindowReader(a, f"{name}-{n}", like) for n, a in enumerate(arrays.values())]
    make = partial(_windows, readers, list(arrays), shape, block)
    return Work(shape, tuple(block), make, below(readers))


def _threads() -> int:
    client = active_client()
    return max(sum(client.nthreads().values()), 1) if client else int(CPU_COUNT)


def _stands_alone(work: Work, part: Sequence[int], halo: int = 0) -> bool:
    """Whether the graphs of parts of this many blocks, one by one, repeat little of the input's.

    They would repeat it all if it had chunks of whole images, or a mean over the scene.
    """
    counts = [-(-n // side) for n, side in zip(work.numblocks, part, strict=True)]
    if not work.below or counts == [1, 1]:
        return True
    sides = [n * side for n, side in zip(part, work.block, strict=True)]
    middle = _box(work.shape, sides, ((counts[0] - 1) // 2, (counts[1] - 1) // 2))
    rows, columns = (
        slice(max(span.start - halo, 0), min(span.stop + halo, size))
        for span, size in zip(middle, work.shape, strict=True)
    )
    keys = {
        (array.name, *index)
        for array in work.below
        for index, _, _ in overlaps(edges_of(array), (rows, columns))
    }
    whole = HighLevelGraph.merge(*(array.dask for array in work.below))
    share = math.prod(span.stop - span.start for span in middle) / math.prod(work.shape)
    return len(whole.cull(keys)) <= 2 * share * len(whole)


def run_in_graphs(
    work: Work, todo: np.ndarray, tally: Tally, local: bool, check: Callable[[], None]
) -> None:
    """Run the blocks that ``todo`` marks, a square section of the scene at a time."""
    side = max(_SECTION, math.isqrt(4 * _WAVES * _threads()))
    while not _stands_alone(work, (side, side), halo=1):
        side *= 2
    for top, left in product(*(range(0, count, side) for count in todo.shape)):
        found = np.argwhere(todo[top : top + side, left : left + side]).tolist()
        if positions := [(top + i, left + j) for i, j in found]:
            compute(*work.graph(positions), tally.ended, local, check)


def in_order(work: Work, todo: np.ndarray | None = None) -> Iterator[tuple[Position, Any]]:
    """The position and value of all or some blocks, row by row. Only a few are held at a time."""
    (rows, columns), count = work.numblocks, _WAVES * _threads()
    while count < rows * columns and not _stands_alone(
        work, (-(-count // columns), min(count, columns))
    ):
        count *= 2
    numbers = range(rows * columns) if todo is None else np.flatnonzero(todo).tolist()
    for start in range(0, len(numbers), count):
        graph, keys = work.graph([divmod(n, columns) for n in numbers[start : start + count]])
        values: dict[Any, Any] = {}
        compute(graph, keys, values.__setitem__)
        for key in keys:
            if isinstance(value := values.pop(key), Failure):
                raise value.error
            yield key[1:3], value
