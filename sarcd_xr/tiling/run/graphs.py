"""Run tasks on whichever Dask scheduler is active, which gets their graph as the user made it."""

import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import dask.threaded
from dask.base import get_scheduler
from dask.callbacks import Callback, add_callbacks
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from dask.task_spec import Task, TaskRef

from sarcd_xr.errors import SarcdError, TileError, redact
from sarcd_xr.tiling.allocator import release_spare_memory
from sarcd_xr.tiling.hosts import this_worker
from sarcd_xr.tiling.retry import as_cause, is_isolated
from sarcd_xr.tiling.run.cluster import Failure, active_client, on_cluster
from sarcd_xr.tiling.run.watch import Watch

#: After this many tasks have failed for good, the rest are not worth waiting for.
MOST_FAILURES = 20
_REPORTED = 3


def run_prefix(what: str) -> str:
    """A fresh name, so that a cluster never reuses the tasks of an earlier attempt."""
    return f"sarcd-{what}-{uuid.uuid4().hex}"


class Tally:
    """Counts the tasks that end. Failed reads and writes are told last, so that the rest finish."""

    def __init__(self, advance: Callable[[int], Any], unit: str = "tile") -> None:
        self._advance, self._unit, self.failures = advance, unit, dict[str, Exception]()

    def done(self, count: int = 1) -> None:
        self._advance(count)

    def failed(self, place: str, error: Exception) -> None:
        self.failures[place] = error
        if len(self.failures) >= MOST_FAILURES:
            self.report()

    def ended(self, key: Any, value: Any) -> None:
        """The last item of a key says in words where it lies."""
        if isinstance(value, Failure):
            self.failed(key[-1], value.error)
        else:
            self.done()

    def report(self) -> None:
        """Raise if any has failed."""
        if first := sorted(self.failures.items())[:_REPORTED]:
            lines = "".join(f"  {place}: {described(error)}\n" for place, error in first)
            raise TileError(
                f"{len(self.failures)} {self._unit}(s) failed:\n{lines}Finished {self._unit}s are "
                "kept. Fix the cause and repeat the call to do the rest."
            ) from as_cause(first[0][1])


def described(error: Exception) -> str:
    """An error in one line, without credentials."""
    return redact(error if isinstance(error, SarcdError) else f"{type(error).__name__}: {error}")


def compute(
    graph: HighLevelGraph,
    keys: Sequence[Any],
    finished: Callable[[Any, Any], None],
    local: bool = False,
    check: Callable[[], None] | None = None,
) -> None:
    """Call ``finished(key, value)`` for each key, and tell of any halt.

    The value is a `Failure` if a read or write failed on the way to it. Any other error is raised
    at once. ``local`` data stays off the cluster. Each worker of a cluster first runs ``check``.
    """
    if not keys:
        return
    client, graph = active_client(), graph.cull(set(keys))
    if client is not None and not local:
        once = iter([partial(client.get, graph, list(keys), sync=False)])
        on_cluster(client, lambda *_: next(once, list)(), finished, check)
        return
    with Watch() as watch:

        def noted(key: Any, value: Any) -> None:
            watch.advanced()
            finished(key, value)

        _on_this_machine(graph, list(keys), noted, bool(client or this_worker()))


def _or_failure(task: Task, keys: list[Any], *values: Any) -> Any:
    if failure := next((value for value in values if isinstance(value, Failure)), None):
        return failure
    try:
        return task(dict(zip(keys, values, strict=True)))
    except Exception as error:
        if is_isolated(error):
            return Failure(error)
        raise


def _on_this_machine(
    graph: HighLevelGraph, keys: list[Any], finished: Callable[[Any, Any], None], threads: bool
) -> None:
    left, get = set(keys), None if threads else get_scheduler()

    def keep_going(tasks: dict[Any, Any]) -> None:
        # A cluster fails only the dependents of a failed task, where a local scheduler would stop.
        # This makes it do the same, in its own copy of the graph. No task runs twice.
        for key, task in tasks.items() if keys[0] in tasks else ():
            if isinstance(task, Task):
                inputs = list(task.dependencies)
                tasks[key] = Task(key, partial(_or_failure, task, inputs), *map(TaskRef, inputs))

    def ended(key: Any, value: Any, *_: Any) -> None:
        if key in left:
            left.remove(key)
            finished(key, value)

    callbacks, interrupted = (keep_going, None, None, ended, None), False
    pool = ThreadPoolExecutor(
        1 if this_worker() else dask.config.get("num_workers", None) or CPU_COUNT
    )
    try:
        if get in (None, dask.threaded.get):
            # Given to this call alone, since other threads may be computing too.
            values = dask.threaded.get(
                graph, keys, pool=pool, callbacks=[*Callback.active, callbacks]
            )
        else:
            with add_callbacks(callbacks):
                values = get(graph, keys)
        for key, value in zip(keys, values, strict=True):  # not every scheduler has callbacks
            ended(key, value)
    except KeyboardInterrupt:
        interrupted = True
        raise
    finally:
        release_spare_memory()
        # After an error no task outlives the store's lock. After Ctrl-C one may, and then finds
        # for itself whether the store is still its run's.
        pool.shutdown(wait=not interrupted, cancel_futures=True)
