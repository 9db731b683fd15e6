"""Run tasks on a Dask cluster that is checked first and watched throughout."""

import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from queue import Empty, SimpleQueue
from typing import Any

from dask.base import get_scheduler

from sarcd_xr._version import __version__
from sarcd_xr.errors import ClusterError, SarcdError, redact
from sarcd_xr.tiling.hosts import this_worker
from sarcd_xr.tiling.retry import is_isolated
from sarcd_xr.tiling.run.watch import RESUME, Watch

#: Seconds between looks at workers that come and go, and at a crew that stays the same.
_LOOK, _RARE_LOOK = 2.0, 16.0
#: Seconds that a scheduler may take to answer.
_ANSWER = 30.0
#: Text, since a function of this package could not even be unpickled where that is missing.
_VERSION = "__import__('sarcd_xr').__version__"


@dataclass(frozen=True)
class Failure:
    """Stands for the value of a task that could not read or write, or that needs such a task."""

    error: Exception


def active_client() -> Any | None:
    """The ``distributed`` client that Dask would compute with, if any.

    A task has none: tasks that it submitted could wait for its own thread.
    """
    if "distributed" not in sys.modules or this_worker():
        return None
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def lost(cause: object) -> ClusterError:
    return ClusterError(
        f"The Dask scheduler was lost or dropped the run ({redact(cause)}). {RESUME}"
    )


def _require_version(who: str, found: object) -> None:
    if found != __version__:
        has = (
            f"has sarcd-xr {found}"
            if isinstance(found, str)
            else f"cannot import sarcd-xr ({found})"
        )
        raise ClusterError(
            f"{who} {has}, and this process has {__version__}. Install the same version on the "
            "scheduler and on every worker."
        )


def _check_scheduler(client: Any) -> None:
    try:
        found = client.run_on_scheduler(eval, _VERSION)
    except (ImportError, AttributeError) as error:
        found = error
    _require_version("The scheduler", found)


def _greet_newcomers(client: Any) -> Callable[[], None]:
    """A check of the workers that join from now on.

    One without the package dies of its first task, before it can be asked. So each tells its
    version as it joins, through a class that is local and therefore travels whole.
    """
    from distributed import WorkerPlugin

    class Greeter(WorkerPlugin):
        name, idempotent = "sarcd-version", True

        async def setup(self, worker: Any) -> None:
            import asyncio

            try:
                told = {"version": __import__("sarcd_xr").__version__}
                # Two threads that first import one package through different modules can fail.
                for name in ("zarr", "xarray", "dask.array", "rasterio", "shapely", "numba"):
                    __import__(name)
            except Exception as error:
                told = {"error": str(error)}
            worker.log_event(self.name, told)
            await asyncio.sleep(0.1 * ("error" in told))  # lets the message leave

    client.register_plugin(Greeter())
    since = max((at for at, _ in client.get_events(Greeter.name)), default=0)

    def check() -> None:
        for told in (told for at, told in client.get_events(Greeter.name) if at > since):
            found = told.get("version") or ImportError(told["error"])
            _require_version(f"The worker {told['worker']}", found)

    return check


def _check_workers(
    client: Any, workers: set[str], checked: set[str], check: Callable[[], None] | None
) -> None:
    """Check those that are not yet ``checked``."""
    if new := sorted(workers - checked):
        # One that leaves meanwhile answers with a broken connection, which is no fault.
        for worker, found in client.run(eval, _VERSION, workers=new, on_error="return").items():
            if not isinstance(found, OSError):
                _require_version(f"The worker {worker}", found)
        for found in client.run(check, workers=new, on_error="return").values() if check else ():
            if isinstance(found, SarcdError):
                raise found
        checked.update(new)


def _failure(future: Any) -> Any:
    """The `Failure` of a future that erred. A bug is raised, with the worker's traceback."""
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        return Failure(RuntimeError("its workers died; give them more memory"))
    except Exception as error:
        if is_isolated(error):
            return Failure(error)
        raise


def on_cluster(
    client: Any,
    feed: Callable[[int, int], list[Any]],
    finished: Callable[[Any, Any], None],
    check: Callable[[], None] | None = None,
) -> None:
    """Call ``finished(key, value)`` for each future, until none is left.

    ``feed(threads, running)`` gives further futures, from the cluster's threads and the number of
    futures that have not ended. Every worker runs ``check`` once.
    """
    from distributed.comm import CommClosedError

    checked, running, ended = set[str](), dict[Any, Any](), SimpleQueue[Any]()
    crew: dict[str, int] = {}
    due = pause = 0.0

    def look() -> None:
        nonlocal crew, due, pause
        try:
            earlier, crew = crew, client.nthreads(callback_timeout=_ANSWER)
            pause = min(2 * pause, _RARE_LOOK) if crew and crew == earlier else _LOOK
            check_newcomers()
            _check_workers(client, set(crew), checked, check)
            watch.trouble = None if crew else "The cluster has no worker, so the run waits for one."
        except TimeoutError:
            watch.trouble = "The Dask scheduler does not answer, so the run waits for it."
        due = time.monotonic() + pause

    def collect(batch: list[Any]) -> None:
        if any(future.cancelled() for future in batch):
            raise lost("its tasks were cancelled")
        done = {f.key: f for f in batch if f.status == "finished"}
        # If their worker has just died, this waits until another has done them again.
        watch.advanced()
        watch.trouble = "A worker was lost with its results, so the run waits for another."
        values = client.gather(done) if done else {}
        watch.trouble = None
        for future in batch:
            try:
                value = values[future.key] if future.key in values else _failure(future)
            except Exception:
                look()  # a worker of another version would explain it
                raise
            finished(future.key, value)
            # Else a worker's death would have the tasks that it had finished run again.
            running.pop(future.key).release()

    try:
        with Watch() as watch:
            watch.trouble = "The Dask scheduler does not answer, so the run waits for it."
            _check_scheduler(client)
            check_newcomers = _greet_newcomers(client)
            while True:
                if client.status != "running":
                    raise lost("no connection")
                if time.monotonic() >= due:
                    look()
                for future in feed(sum(crew.values()), len(running)):
                    running[future.key] = future
                    future.add_done_callback(ended.put)
                if not running:
                    return
                with suppress(Empty):
                    first = ended.get(timeout=_LOOK)
                    collect([first, *(ended.get() for _ in range(ended.qsize()))])
    except Exception as error:
        is_cut_off = isinstance(error, CommClosedError | ConnectionError)
        if is_cut_off or (client.status != "running" and not isinstance(error, SarcdError)):
            raise lost(type(error).__name__) from None
        raise
    finally:
        for future in running.values():
            future.release()
