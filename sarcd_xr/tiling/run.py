"""Run one task per tile on whichever Dask scheduler is active, and report each as it ends."""

import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dask.threaded
from dask.base import get_scheduler
from dask.callbacks import Callback


def active_client() -> Any | None:
    """The ``distributed`` client that Dask would compute with, if any."""
    if "distributed" not in sys.modules:
        return None
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def run_tasks(graph: Mapping[Any, Any], keys: Sequence[Any], finished: Callable[[], Any]) -> None:
    """Compute ``keys`` for their side effects, calling ``finished`` after each."""
    client = active_client()
    if client is not None:
        from distributed import as_completed

        for future in as_completed(client.get(dict(graph), list(keys), sync=False)):
            future.result()
            finished()
        return
    wanted = set(keys)
    with Callback(posttask=lambda key, *_: key in wanted and finished()):
        (get_scheduler() or dask.threaded.get)(dict(graph), list(keys))
