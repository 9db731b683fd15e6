"""One writer per store. A lock dies with its process, so a killed run never blocks the next."""

import os
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sarcd_xr.errors import StoreError
from sarcd_xr.io.store.layout import LEASE, Store

#: A lease is renewed this often, and is dead once it has missed this many renewals.
BEAT_SECONDS = 3.0
_MISSED_BEATS = 5


def _busy(store: Store) -> StoreError:
    return StoreError(f"Another run is writing to {store}. Wait for it, or choose another path.")


@contextmanager
def exclusive(store: Store) -> Iterator[None]:
    """Hold the store against other runs, or raise if one has it."""
    handle = _flock(store) if store.is_local else None
    if handle is None:
        with _lease(store):
            yield
        return
    try:
        yield
    finally:
        os.close(handle)


def _flock(store: Store) -> int | None:
    """Lock the folder itself. None where the system or the file system cannot."""
    Path(store.path).mkdir(parents=True, exist_ok=True)
    try:
        import fcntl
    except ImportError:
        return None
    handle = os.open(store.path, os.O_RDONLY)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        os.close(handle)
        if isinstance(error, BlockingIOError):
            raise _busy(store) from None
        return None
    return handle


def _holder(store: Store) -> bytes | None:
    try:
        return bytes(store.fs.cat_file(f"{store.path}/{LEASE}"))
    except FileNotFoundError:
        return None


@contextmanager
def _lease(store: Store) -> Iterator[None]:
    """An object that its holder keeps rewriting. Watching it change needs no shared clock."""
    path, name, stop = f"{store.path}/{LEASE}", uuid.uuid4().hex.encode(), threading.Event()
    try:
        store.fs.pipe_file(path, name, mode="create")
    except FileExistsError:
        seen = _holder(store)
        for _ in range(_MISSED_BEATS):
            time.sleep(BEAT_SECONDS)
            if _holder(store) != seen:
                raise _busy(store) from None
        store.fs.pipe_file(path, name)
        # Of two runs that take over at once, the later write stands.
        time.sleep(BEAT_SECONDS)

    def held() -> bool:
        return (_holder(store) or b"").startswith(name)

    def renew() -> None:
        while not stop.wait(BEAT_SECONDS):
            with suppress(OSError):
                if held():
                    store.fs.pipe_file(path, name + uuid.uuid4().hex.encode())

    if not held():
        raise _busy(store)
    heart = threading.Thread(target=renew, daemon=True)
    heart.start()
    try:
        yield
    finally:
        stop.set()
        heart.join()
        with suppress(OSError):
            if held():
                store.fs.rm_file(path)
