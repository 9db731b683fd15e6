"""Graphs whose tasks are retried where they run, and whose failures spare the other tasks."""

import errno
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from dask._task_spec import convert_legacy_graph
from dask.task_spec import Task, TaskRef

from sarcd_xr.errors import InputError, StalledError, StoreError

#: Seconds before each further attempt.
PAUSES = (0.05, 0.2, 0.5, 2.0)
DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@dataclass(frozen=True)
class Failure:
    """What a task returns in place of raising. Tasks that need it return it too."""

    error: Exception

    @property
    def is_fatal(self) -> bool:
        """Whether every other task would fail the same way."""
        hopeless = (InputError, StoreError, StalledError, ImportError, MemoryError)
        return isinstance(self.error, hopeless) or getattr(self.error, "errno", None) in DISK_FULL


def _attempt(task: Task, keys: list[Any], *values: Any) -> Any:
    for value in values:
        if isinstance(value, Failure):
            return value
    return tried(partial(task, dict(zip(keys, values, strict=True))))


def tried(call: Callable[[], Any]) -> Any:
    """What the call returns, or its last `Failure`."""
    pauses = iter(PAUSES)
    while True:
        try:
            return call()
        except Exception as error:  # each storage backend has exceptions of its own
            failure, pause = Failure(error), next(pauses, None)
            if failure.is_fatal or pause is None:
                return failure
        time.sleep(pause)


def patient(graph: Mapping[Any, Any], keys: Iterable[Any]) -> dict[Any, Any]:
    """The part of ``graph`` that ``keys`` need, with every task retried."""
    known, out, needed = set(graph), {}, list(keys)
    while needed:
        if (key := needed.pop()) in out or key not in known:
            continue
        node = convert_legacy_graph({key: graph[key]}, known).get(key)
        if node is None:  # data that is already on the cluster
            out[key] = graph[key]
            continue
        inputs = sorted(node.dependencies, key=str)
        needed += inputs
        if isinstance(node, Task):
            node = Task(key, partial(_attempt, node, inputs), *map(TaskRef, inputs))
        out[key] = node
    return out
