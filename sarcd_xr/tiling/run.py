"""Run tasks for their side effects on whichever Dask scheduler is active, with progress."""

import sys
from collections.abc import Mapping
from typing import Any

import dask.threaded
from dask.base import get_scheduler
from dask.callbacks import Callback
from tqdm.auto import tqdm


def active_client() -> Any | None:
    """The ``distributed`` client that Dask would compute with, if any."""
    if "distributed" not in sys.modules:
        return None
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def run_tasks(
    shared: Mapping[Any, Any],
    tasks: Mapping[Any, Any],
    *,
    done: int,
    progress: bool | None,
    unit: str,
) -> None:
    """Compute ``tasks``, which may use the ``shared`` graph. ``done`` others are finished."""
    client, graph = active_client(), {**shared, **tasks}
    disable = None if progress is None else not progress
    with tqdm(total=done + len(tasks), initial=done, unit=unit, disable=disable) as bar:
        if client is not None:
            from distributed import as_completed

            for future in as_completed(client.get(graph, list(tasks), sync=False)):
                future.result()
                bar.update()
            return
        with Callback(posttask=lambda key, *_: key in tasks and bar.update()):
            (get_scheduler() or dask.threaded.get)(graph, list(tasks))
