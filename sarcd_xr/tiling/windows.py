"""Graph nodes that read a box of an array, however the array is chunked."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from sarcd_xr.tiling.grid import Box
from sarcd_xr.tiling.regroup import Span, edges_of, overlaps, regrouped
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
    """Makes tasks that yield ``array[..., rows, cols]`` as a NumPy array, at boxes ``like`` these.

    A graph that uses them must lie on the arrays ``below``. If the chunks are wide, the windows
    wait in memory or ``on_disk``, and ``is_regrouped`` is set.
    """

    def __init__(self, array: Array, key: str, like: Sequence[Box], on_disk: bool = True) -> None:
        self._key, self._on_disk, wide = key, on_disk, to_regroup(array, like)
        self.is_regrouped = wide is not None
        self._source = None if self.is_regrouped else direct_source(array)
        self.below: list[Any] = [array if wide is None else wide] * (self._source is None)

    def read(self, boxes: Sequence[Box], later: bool = False) -> tuple[list[Task], dict[Any, Any]]:
        """A task without a key for each box, and by their keys the tasks that those need.

        With ``later``, a read straight from storage is put off: its task yields a ``partial``.
        """
        if self._source is not None:
            call: Any = (partial, _slice_source) if later else (_slice_source,)
            tasks = [Task(None, call[0], *call[1:], TaskRef(self._key), box) for box in boxes]
            return tasks, {self._key: DataNode(self._key, self._source)}
        if self.is_regrouped:
            return regrouped(self.below[0], boxes, self._on_disk)
        edges, name, tasks = edges_of(self.below[0]), self.below[0].name, []
        for found in (list(overlaps(edges, box)) for box in boxes):
            chunks = (TaskRef((name, *index)) for index, _, _ in found)
            tasks.append(Task(None, _join_chunks, [place[1:] for place in found], *chunks))
        return tasks, {}


def read_all(
    readers: Sequence[WindowReader], boxes: Sequence[Box], later: bool = False
) -> tuple[list[tuple[Task, ...]], dict[Any, Any]]:
    """As `WindowReader.read`, with the tasks of all the readers for each box."""
    found = [reader.read(boxes, later) for reader in readers]
    needed = {key: task for _, own in found for key, task in own.items()}
    return [tuple(tasks[n] for tasks, _ in found) for n in range(len(boxes))], needed


def below(readers: Sequence[WindowReader]) -> list[Any]:
    return [array for reader in readers for array in reader.below]
