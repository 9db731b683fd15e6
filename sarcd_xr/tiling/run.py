"""Run tasks on whichever Dask scheduler is active, which gets their graph as the user made it."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import dask.threaded
from dask.base import get_scheduler
from dask.callbacks import Callback, add_callbacks
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from dask.task_spec import Task, TaskRef

from sarcd_xr._progress import progress_bar
from sarcd_xr.errors import SarcdError, TileError, redact
from sarcd_xr.tiling.cluster import Failure, active_client, in_a_task, on_cluster
from sarcd_xr.tiling.retry import as_cause, is_isolated
from sarcd_xr.tiling.watch import Watch

#: After this many tasks have failed for good, the rest are not worth waiting for.
_MOST_FAILURES = 20
_REPORTED = 3


def run_prefix(what: str) -> str:
    """A fresh name, so that a cluster never reuses the tasks of an earlier attempt."""
    return f"sarcd-{what}-{uuid.uuid4().hex}"


def run_tasks(
    graph: HighLevelGraph,
    keys: Sequence[Any],
    *,
    done: int,
    progress: bool | None,
    step: str,
    unit: str,
    local: bool = False,
    check: Callable[[], None] | None = None,
) -> None:
    """Compute ``keys`` for their side effects, with progress. ``done`` others are finished.

    The last item of a key says in words where it lies. A read or write that fails for good is
    reported at the end, so that the other tasks still finish.
    """
    failures: dict[str, Exception] = {}
    with progress_bar(
        step=step, total=done + len(keys), initial=done, unit=unit, shown=progress
    ) as bar:

        def finished(key: Any, value: Any) -> None:
            if not isinstance(value, Failure):
                bar.update()
                return
            failures[key[-1]] = value.error
            if len(failures) >= _MOST_FAILURES:
                _report(failures, unit)

        compute(graph, keys, finished, local, check)
    if failures:
        _report(failures, unit)


def _report(failures: Mapping[str, Exception], unit: str) -> None:
    first = sorted(failures.items())[:_REPORTED]
    lines = "".join(f"  {place}: {described(error)}\n" for place, error in first)
    raise TileError(
        f"{len(failures)} {unit}(s) failed:\n{lines}"
        f"Finished {unit}s are kept. Fix the cause and repeat the call to do the rest."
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
    with Watch() as watch:

        def noted(key: Any, value: Any) -> None:
            watch.advanced()
            finished(key, value)

        if client is not None and not local:
            on_cluster(client, graph, list(keys), noted, watch, check)
        else:
            _on_this_machine(graph, list(keys), noted, threads=client is not None or in_a_task())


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
        1 if in_a_task() else dask.config.get("num_workers", None) or CPU_COUNT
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
        # After an error no task outlives the store's lock. After Ctrl-C one may, and then finds
        # for itself whether the store is still its run's.
        pool.shutdown(wait=not interrupted, cancel_futures=True)
