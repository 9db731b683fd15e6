"""Graph nodes that read a box of an array, however the array is chunked."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import accumulate, product
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from sarcd_xr.tiling.grid import Box
from sarcd_xr.tiling.sources import Array, direct_source


def _slice_source(source: Any, box: Box) -> np.ndarray:
    leading = tuple(slice(0, size) for size in source.shape[:-2])
    return np.asarray(source[(*leading, *box)])


def _join_chunks(
    wanted: Sequence[slice], starts: Sequence[Sequence[int]], *chunks: np.ndarray
) -> np.ndarray:
    out = np.empty([span.stop - span.start for span in wanted], chunks[0].dtype)
    for corner, chunk in zip(product(*starts), chunks, strict=True):
        inside, target = [], []
        for span, start, size in zip(wanted, corner, chunk.shape, strict=True):
            low, high = max(span.start, start), min(span.stop, start + size)
            inside.append(slice(low - start, high - start))
            target.append(slice(low - span.start, high - span.start))
        out[tuple(target)] = chunk[tuple(inside)]
    return out


class WindowReader:
    """Makes inline tasks that yield ``array[..., rows, cols]`` as a NumPy array.

    A graph that uses them must also hold ``nodes`` and the graphs of ``dependencies``.
    """

    def __init__(self, array: Array, key: str) -> None:
        self._array = array
        self._key = key
        source = direct_source(array)
        self.nodes = {} if source is None else {key: DataNode(key, source)}
        self.dependencies: list[Any] = []
        if source is None and isinstance(array, da.Array):
            self.dependencies = [array]
            self._edges = [list(accumulate(sizes, initial=0)) for sizes in array.chunks]

    def read(self, box: Box) -> Task:
        if self.nodes:
            return Task(None, _slice_source, TaskRef(self._key), box)
        wanted = [*(slice(0, size) for size in self._array.shape[:-2]), *box]
        blocks = [
            range(bisect_right(edges, span.start) - 1, bisect_left(edges, span.stop))
            for edges, span in zip(self._edges, wanted, strict=True)
        ]
        starts = [
            edges[block.start : block.stop]
            for edges, block in zip(self._edges, blocks, strict=True)
        ]
        name = self.dependencies[0].name
        chunks = (TaskRef((name, *index)) for index in product(*blocks))
        return Task(None, _join_chunks, wanted, starts, *chunks)
