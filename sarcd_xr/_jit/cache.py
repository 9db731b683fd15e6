"""The cache of compiled kernels, which the processes of a machine fill together."""

import gc
import hashlib
import re
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

from sarcd_xr._jit import ahead
from sarcd_xr._version import __version__

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from sarcd_xr\.([\w.]+) import (\([^)]*|.*)", re.M)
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


@cache
def _source(file: Path) -> tuple[bytes, set[Path]]:
    """The hash of a file, and the files of this package that it imports."""
    content, imported = file.read_bytes(), set[Path]()
    for module, names in _IMPORT.findall(content.decode()):
        stem = _PACKAGE.joinpath(*module.split("."))
        imported |= {stem.with_suffix(".py"), stem / "__init__.py"}
        imported |= {stem / f"{name}.py" for name in re.findall(r"\w+", names) * stem.is_dir()}
    return hashlib.sha256(content).digest(), set(filter(Path.is_file, imported))


@cache
def _stamp(file: Path) -> str:
    """What the kernels of a file are made from: its text, and that of all it imports."""
    files, waiting = {file}, [file]
    while waiting:
        waiting += (new := _source(waiting.pop())[1] - files)
        files |= new
    return hashlib.sha256(b"".join(sorted(_source(each)[0] for each in files))).hexdigest()


def _key_by_content(dispatcher: Any) -> None:
    """Numba's own key misses a change in a callee's file, and differs between two installations."""
    from numba.core.caching import IndexDataCacheFile

    stored, file = dispatcher._cache, Path(dispatcher.py_func.__code__.co_filename)
    name, folder = stored._impl.filename_base, Path(stored.cache_path)
    if not file.is_relative_to(_PACKAGE):
        return
    stamp, chosen = _stamp(file), vars(numba.config)["CACHE_DIR"]
    if folder.parent == Path(chosen):
        inside = ".".join(file.parent.relative_to(_PACKAGE).parts)
        (folder := Path(chosen, f"sarcd-xr-{__version__}", inside)).mkdir(
            parents=True, exist_ok=True
        )
    stored._cache_file = IndexDataCacheFile(str(folder), name, stamp)
    stored._cache_path = str(folder)


@contextmanager
def _without_collections() -> Iterator[None]:
    """Searching the compiler's objects for garbage takes an eighth of its time."""
    collects = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collects:
            gc.enable()


def with_shared_cache(dispatcher: Any) -> Any:
    """Of the processes that miss a kernel in the cache, one compiles it and the others load it.

    A cache that cannot be filled, as at a disk quota, only costs time. Numba would raise. It has
    no public hook for any of this, and a Numba that lacks these private ones is left as it is.
    """
    try:
        from numba.core.compiler_lock import global_compiler_lock

        with suppress(OSError):
            _key_by_content(dispatcher)
        stored, compile_ = dispatcher._cache, dispatcher.compile
        load, save = stored.load_overload, stored.save_overload
        lock = Path(stored.cache_path, f"{dispatcher.__module__}.{dispatcher.__name__}.lock")
    except (ImportError, AttributeError, TypeError):
        return dispatcher
    turns: list[ExitStack] = []

    def compile_in_turn(signature: Any) -> Any:
        # Numba's lock comes first, and a kernel's before those it calls, so no wait is circular.
        with global_compiler_lock, _without_collections(), ExitStack() as turn:
            turns.append(turn)
            turn.callback(turns.pop)
            return compile_(signature)

    def load_or_take_turn(*args: Any) -> Any:
        if (found := load(*args)) is not None or not turns:
            return found
        ahead.begin()
        turns[-1].enter_context(_turn(lock))
        return load(*args)

    def save_unless_refused(*args: Any) -> None:
        with suppress(OSError):
            save(*args)

    dispatcher.compile = compile_in_turn
    stored.load_overload, stored.save_overload = load_or_take_turn, save_unless_refused
    return dispatcher
