"""When a call has to compile, say so, and let other cores compile what it will need later."""

import logging
import multiprocessing
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from threading import Thread

_HELPER = "import pkgutil, sys; sys.path[:] = sys.argv[2:]; pkgutil.resolve_name(sys.argv[1])()"
#: The rehearsals of the latest call, and those that have been started.
_expected: list[str] = []
_started: set[str] = set()


def expect(*rehearsals: Callable[[], None]) -> None:
    """Name the functions of a module that call, with dummies, the kernels that are soon needed."""
    _expected[:] = [f"{func.__module__}:{func.__name__}" for func in rehearsals]


def _is_a_worker() -> bool:
    """A cluster's processes already share the work, and fill their machine."""
    workers = getattr(getattr(sys.modules.get("distributed"), "Worker", None), "_instances", ())
    return bool(multiprocessing.parent_process() or len(workers))


@cache
def _tell() -> None:
    logging.getLogger("sarcd_xr").warning(
        "Compiling for this machine, which is done once and takes some seconds."
    )


def _rehearse(name: str) -> None:
    words = [sys.executable, "-P", "-c", _HELPER, name, *map(str, sys.path)]
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    with suppress(OSError):  # the call itself compiles whatever a helper has not
        subprocess.run(words, check=False, **quiet)  # type: ignore[call-overload]


def begin() -> None:
    """A kernel is missing from the cache."""
    if _is_a_worker():
        return
    _tell()
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    # Windows lacks the lock by which processes take turns.
    for name in _expected if cores > 1 and sys.platform != "win32" else ():
        if name not in _started:
            _started.add(name)
            Thread(target=_rehearse, args=[name], daemon=True).start()
