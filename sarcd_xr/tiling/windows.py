"""Graph nodes that read a box of an array, however the array is chunked."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from sarcd_xr.tiling.grid import Box
from sarcd_xr.tiling.regroup import Regrouped, Span, edges_of, overlaps
from sarcd_xr.tiling.sources import Array, direct_source, to_regroup


def _slice_source(source: Any, box: Box) -> np.ndarray:
    leading = tuple(slice(0, size) for size in source.shape[:-2])
    return np.asarray(source[(*leading, *box)])


def _join_chunks(places: Sequence[tuple[Span, Span]], *chunks: np.ndarray) -> np.ndarray:
    out = np.empty([span.stop for span in places[-1][1]], chunks[0].dtype)
    for (inside, target), chunk in zip(places, chunks, strict=True):
        out[target] = chunk[inside]
    return out


class WindowReader:
    """Makes inline tasks that yield ``array[..., rows, cols]`` at each box, as a NumPy array.

    A graph that uses them must also hold ``nodes`` and the graphs of ``dependencies``. If the
    chunks are wide, the windows wait in memory or ``on_disk``, and ``regrouped`` is set.
    """

    def __init__(self, array: Array, key: str, boxes: Sequence[Box], on_disk: bool = True) -> None:
        self._key, self._boxes = key, boxes
        self.nodes: dict[Any, Any] = {}
        self.dependencies: list[Any] = []
        self.regrouped: Regrouped | None = None
        if (wide := to_regroup(array, boxes)) is not None:
            self.regrouped = Regrouped(wide, boxes, on_disk)
            self.dependencies = [self.regrouped.tasks]
        elif (source := direct_source(array)) is not None:
            self.nodes = {key: DataNode(key, source)}
        elif isinstance(array, da.Array):
            self.dependencies, self._edges = [array], edges_of(array)

    def later(self, n: int) -> Task:
        """As `read`, but a read straight from storage is put off: it yields a ``partial``."""
        if self.nodes:
            return Task(None, partial, _slice_source, TaskRef(self._key), self._boxes[n])
        return self.read(n)

    def read(self, n: int) -> Task:
        """The task for box ``n``."""
        if self.regrouped:
            return self.regrouped.read(n)
        if self.nodes:
            return Task(None, _slice_source, TaskRef(self._key), self._boxes[n])
        found, name = list(overlaps(self._edges, self._boxes[n])), self.dependencies[0].name
        chunks = (TaskRef((name, *index)) for index, _, _ in found)
        return Task(None, _join_chunks, [place[1:] for place in found], *chunks)
