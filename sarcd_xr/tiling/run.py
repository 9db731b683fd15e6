"""Run tasks for their side effects on whichever Dask scheduler is active, with progress."""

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
from sarcd_xr.tiling.cluster import active_client, in_a_task, on_cluster
from sarcd_xr.tiling.retry import Failure, patient
from sarcd_xr.tiling.watch import Watch

#: After this many tasks have failed for good, the rest are not worth waiting for.
_MOST_FAILURES = 20
_REPORTED = 3


def run_prefix(what: str) -> str:
    """A fresh name, so that a cluster never reuses the tasks of an earlier attempt."""
    return f"sarcd-{what}-{uuid.uuid4().hex}"


def run_tasks(
    shared: Mapping[Any, Any],
    tasks: Mapping[Any, Any],
    *,
    done: int,
    progress: bool | None,
    step: str,
    unit: str,
    local: bool = False,
    check: Callable[[], None] | None = None,
) -> None:
    """Compute ``tasks``, which may use the ``shared`` graph. ``done`` others are finished.

    The last item of a task's key says in words where it lies. A task that fails for good is
    reported at the end, so that the others still finish. ``local`` data stays off the cluster.
    Each worker of a cluster first runs ``check``.
    """
    graph, failures = patient({**shared, **tasks}, tasks), {}
    with progress_bar(
        step=step, total=done + len(tasks), initial=done, unit=unit, shown=progress
    ) as bar:

        def finished(key: Any, value: Any) -> None:
            if not isinstance(value, Failure):
                bar.update()
                return
            if value.is_fatal:
                raise value.error
            failures[key[-1]] = value.error
            if len(failures) >= _MOST_FAILURES:
                raise _report(failures, unit)

        if tasks:
            compute(graph, list(tasks), finished, local, check)
    if failures:
        raise _report(failures, unit)


def compute(
    graph: dict[Any, Any],
    keys: list[Any],
    finished: Callable[[Any, Any], None],
    local: bool = False,
    check: Callable[[], None] | None = None,
) -> None:
    """Call ``finished(key, value)`` for each key of a `patient` graph, and tell of any halt."""
    client = active_client()
    with Watch() as watch:

        def noted(key: Any, value: Any) -> None:
            watch.advanced()
            finished(key, value)

        if client is not None and not local:
            on_cluster(client, graph, keys, noted, watch, check)
        else:
            _on_threads(graph, keys, noted, anyway=client is not None or in_a_task())


def _report(failures: dict[str, Exception], unit: str) -> TileError:
    lines = [
        f"  {place}: {type(error).__name__}: {redact(error)}"
        for place, error in sorted(failures.items())[:_REPORTED]
    ]
    return TileError(
        f"{len(failures)} {unit}(s) failed, also when retried:\n" + "\n".join(lines) + "\n"
        f"Finished {unit}s are kept. Fix the cause and repeat the call to do the rest."
    )


def _on_threads(
    graph: dict[Any, Any], keys: list[Any], finished: Callable[[Any, Any], None], anyway: bool
) -> None:
    wanted, get = set(keys), None if anyway else get_scheduler()
    pool = ThreadPoolExecutor(
        1 if in_a_task() else dask.config.get("num_workers", None) or CPU_COUNT
    )
    callback = Callback(
        posttask=lambda key, value, *_: finished(key, value) if key in wanted else None
    )
    interrupted = False
    try:
        if get in (None, dask.threaded.get):
            # Given to this call alone, since other threads may be computing too.
            dask.threaded.get(
                graph, keys, pool=pool, callbacks=[*Callback.active, callback._callback]
            )
        else:
            with callback:
                get(graph, keys)
    except KeyboardInterrupt:
        interrupted = True
        raise
    finally:
        # After an error no task outlives the store's lock. After Ctrl-C one may, and then finds
        # for itself whether the store is still its run's.
        pool.shutdown(wait=not interrupted, cancel_futures=True)
