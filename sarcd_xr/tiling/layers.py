"""Tasks for the blocks of a grid, which are made only when they are asked for."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import Task

from sarcd_xr.tiling.grid import Grid
from sarcd_xr.tiling.hosts import watched

Position = tuple[int, int]
#: For some positions: a task without a key for each, and by their keys the tasks that those need.
Maker = Callable[[Sequence[Position]], tuple[list[Task], dict[Any, Any]]]


def keyed(key: Any, task: Task) -> Task:
    return Task(key, task.func, *task.args)


class LazyLayer(Layer):
    """The key of a block is ``prefix`` and its position. Until it is used, it takes no room."""

    has_legacy_tasks = False

    def __init__(self, prefix: tuple[Any, ...], numblocks: Position, make: Maker) -> None:
        super().__init__()
        self.prefix, self.numblocks, self.make = prefix, numblocks, make

    def at(self, positions: Sequence[Position]) -> dict[Any, Any]:
        """The tasks of these blocks, after those that they need."""
        tasks, needed = self.make(positions)
        keys = [(*self.prefix, *position) for position in positions]
        return needed | {key: keyed(key, task) for key, task in zip(keys, tasks, strict=True)}

    def _positions(self) -> Iterator[Position]:
        return product(range(self.numblocks[0]), range(self.numblocks[1]))

    @cached_property
    def _all(self) -> dict[Any, Any]:
        return self.at(list(self._positions()))

    def __getitem__(self, key: Any) -> Any:
        return self._all[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._all)

    def __len__(self) -> int:
        return len(self._all) if self.is_materialized() else math.prod(self.numblocks)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_all"}

    def is_materialized(self) -> bool:
        return "_all" in vars(self)

    def get_output_keys(self) -> set[Any]:
        return {(*self.prefix, *position) for position in self._positions()}

    def cull(self, keys: Iterable[Any], _: Any) -> tuple[Layer, Mapping[Any, set[Any]]]:
        own = sorted(k[-2:] for k in keys if isinstance(k, tuple) and k[:-2] == self.prefix)
        tasks = self.at(own) if own else {}
        needs = {key: set(task.dependencies) for key, task in tasks.items()}
        return MaterializedLayer(tasks, self.annotations), needs


def graph_of(name: str, layer: Any, below: Sequence[Any]) -> HighLevelGraph:
    """A layer on the graphs of some Dask arrays, of which no worker reads what it cannot see."""
    return watched(HighLevelGraph.from_collections(name, layer, below))


def lazy_array(name: str, graph: HighLevelGraph, grid: Grid, leading: Any, dtype: Any) -> da.Array:
    """The array with a chunk for each tile whose layer in the graph has that name."""
    chunks = (*((size,) for size in leading), *grid.chunks)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))
