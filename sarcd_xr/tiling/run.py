"""Run tasks for their side effects on whichever Dask scheduler is active, with progress."""

import sys
import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask.threaded
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.system import CPU_COUNT

from sarcd_xr._progress import progress_bar
from sarcd_xr.errors import TileError, redact
from sarcd_xr.tiling.retry import Failure, patient

#: After this many tasks have failed for good, the rest are not worth waiting for.
_MOST_FAILURES = 20
_REPORTED = 3


def active_client() -> Any | None:
    """The ``distributed`` client that Dask would compute with, if any."""
    if "distributed" not in sys.modules:
        return None
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def run_prefix(what: str) -> str:
    """A fresh name, so that a cluster never reuses the tasks of an earlier attempt."""
    return f"sarcd-{what}-{uuid.uuid4().hex}"


def run_tasks(
    shared: Mapping[Any, Any],
    tasks: Mapping[Any, Any],
    *,
    done: int,
    progress: bool | None,
    unit: str,
    local: bool = False,
) -> None:
    """Compute ``tasks``, which may use the ``shared`` graph. ``done`` others are finished.

    The last item of a task's key says in words where it lies. A task that fails for good is
    reported at the end, so that the others still finish. ``local`` data stays off the cluster.
    """
    graph, failures = patient({**shared, **tasks}, tasks), {}
    with progress_bar(total=done + len(tasks), initial=done, unit=unit, shown=progress) as bar:

        def finished(key: Any, value: Any) -> None:
            if not isinstance(value, Failure):
                bar.update()
                return
            if value.is_fatal:
                raise value.error
            failures[key[-1]] = value.error
            if len(failures) >= _MOST_FAILURES:
                raise _report(failures, unit)

        client = active_client()
        if tasks and client is not None and not local:
            _on_cluster(client, graph, list(tasks), finished)
        elif tasks:
            _on_threads(graph, list(tasks), finished, anyway=client is not None)
    if failures:
        raise _report(failures, unit)


def _report(failures: dict[str, Exception], unit: str) -> TileError:
    lines = [
        f"  {place}: {type(error).__name__}: {redact(error)}"
        for place, error in sorted(failures.items())[:_REPORTED]
    ]
    return TileError(
        f"{len(failures)} {unit}(s) failed, also when retried:\n" + "\n".join(lines) + "\n"
        f"Finished {unit}s are kept. Fix the cause and repeat the call to do the rest."
    )


def _on_cluster(
    client: Any, graph: dict[Any, Any], keys: list[Any], finished: Callable[[Any, Any], None]
) -> None:
    from distributed import KilledWorker, as_completed

    futures = client.get(graph, keys, sync=False)
    try:
        for future, value in as_completed(futures, with_results=True, raise_errors=False):
            if future.status == "error" and isinstance(value[1], KilledWorker):
                value = Failure(RuntimeError("its workers died; give them more memory"))
            elif future.status != "finished":
                future.result()
            finished(future.key, value)
            # Else a worker's death would have the tasks that it had finished run again.
            future.release()
    finally:
        if client.status == "running":
            client.cancel(futures)


def _on_threads(
    graph: dict[Any, Any], keys: list[Any], finished: Callable[[Any, Any], None], anyway: bool
) -> None:
    wanted, get = set(keys), None if anyway else get_scheduler()
    # Leaving the pool waits for running tasks, so that none outlives the store's lock.
    with (
        Callback(posttask=lambda key, value, *_: finished(key, value) if key in wanted else None),
        ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT) as pool,
    ):
        if get in (None, dask.threaded.get):
            dask.threaded.get(graph, keys, pool=pool)
        else:
            get(graph, keys)
