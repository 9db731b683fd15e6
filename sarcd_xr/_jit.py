"""The one way kernels are compiled.

Kernels are serial and release the GIL, so that Dask parallelises them. Numba's own
``parallel=True`` aborts the process under Dask threads on the workqueue threading layer.
"""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])
#: What a `formula` takes and gives: numbers in a kernel, and numbers or arrays outside one.
Values = Any

#: After this many seconds, a process stops waiting for another and compiles for itself.
_LONGEST_WAIT = 90.0


@contextmanager
def _turn(path: Path) -> Iterator[None]:
    """Hold a lock that dies with this process, or go on without it if it cannot be had."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                file = stack.enter_context(path.open("ab"))
                deadline = time.monotonic() + _LONGEST_WAIT
                while time.monotonic() < deadline:
                    with suppress(BlockingIOError, PermissionError):
                        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        break
                    time.sleep(0.02)
        yield


def _with_shared_cache(dispatcher: Any) -> Any:
    """Of the processes that miss a kernel in the cache, one compiles it and the others load it.

    A cache that cannot be filled, as at a disk quota, only costs time. Numba would raise. It has
    no public hook for either, and a Numba that lacks these private ones is left as it is.
    """
    try:
        from numba.core.compiler_lock import global_compiler_lock

        cache, compile_ = dispatcher._cache, dispatcher.compile
        load, save = cache.load_overload, cache.save_overload
        lock = Path(cache.cache_path, f"{dispatcher.__module__}.{dispatcher.__name__}.lock")
    except (ImportError, AttributeError):
        return dispatcher
    turns: list[ExitStack] = []

    def compile_in_turn(signature: Any) -> Any:
        # Numba's lock comes first, and a kernel's before those it calls, so no wait is circular.
        with global_compiler_lock, ExitStack() as turn:
            turns.append(turn)
            turn.callback(turns.pop)
            return compile_(signature)

    def load_or_take_turn(*args: Any) -> Any:
        if (found := load(*args)) is not None or not turns:
            return found
        turns[-1].enter_context(_turn(lock))
        return load(*args)

    def save_unless_refused(*args: Any) -> None:
        with suppress(OSError):
            save(*args)

    dispatcher.compile = compile_in_turn
    cache.load_overload, cache.save_overload = load_or_take_turn, save_unless_refused
    return dispatcher


def _compiler(**options: Any) -> Callable[[F], F]:
    def compile_(func: F) -> F:
        settings = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
        try:
            return cast(F, _with_shared_cache(numba.njit(cache=True, **settings)(func)))
        except RuntimeError:
            # Neither the install directory nor the user's cache directory is writable.
            return cast(F, numba.njit(**settings)(func))

    return compile_


kernel = _compiler()
#: For small helpers on a hot path: inlining spares the reference counting of their arrays.
inline_kernel = _compiler(inline="always")
#: For loops that vectorise only if sums may be reordered. NaN and infinity keep their meaning.
vector_kernel = _compiler(fastmath={"reassoc", "contract", "nsz", "arcp"})


def formula(func: F) -> F:
    """Let kernels call an expression that stays plain NumPy for every other caller."""
    return register_jitable(error_model="numpy")(func)
