"""One writer per output. A lock dies with its process, so a killed run never blocks the next."""

import errno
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
def exclusive(store: Store, is_file: bool = False) -> Iterator[None]:
    """Hold an output against other runs, or raise if one has it."""
    folder, _, name = store.path.rpartition("/")
    path = f"{folder}/.{name}.lock" if is_file else f"{store.path}/{LEASE}"
    handle = _flock(store, Path(path)) if store.is_local else None
    if handle is None:
        with _lease(store, path):
            yield
        return
    try:
        yield
    finally:
        with suppress(OSError):
            Path(path).unlink()
        os.close(handle)


def _flock(store: Store, path: Path) -> int | None:
    """Lock a file that is open for writing, as NFS asks. None where the system cannot."""
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        import fcntl
    except ImportError:
        return None
    while True:
        handle = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            os.close(handle)
            if isinstance(error, BlockingIOError):
                raise _busy(store) from None
            if not path.stat().st_size:  # it is not another run's lease
                path.unlink()
            return None
        # The last holder may have removed the file since it was opened.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(handle), path.stat()):
                return handle
        os.close(handle)


def _holder(store: Store, path: str) -> bytes | None:
    try:
        return bytes(store.fs.cat_file(path))
    except FileNotFoundError:
        return None


def _created(store: Store, path: str, content: bytes) -> bool:
    """Whether the object is new. Some servers refuse a conditional write, and some ignore it."""
    if _holder(store, path) is not None:
        return False
    try:
        store.fs.pipe_file(path, content, mode="create")
    except OSError as error:
        # s3fs raises FileExistsError only if the server names the condition that failed.
        is_known = isinstance(error, FileExistsError) or error.errno in (errno.ENOSYS, errno.EINVAL)
        if not is_known and _holder(store, path) is None:
            raise
        return False
    return True


@contextmanager
def _lease(store: Store, path: str) -> Iterator[None]:
    """An object that its holder keeps rewriting. Watching it change needs no shared clock."""
    name, stop = uuid.uuid4().hex.encode(), threading.Event()
    if not _created(store, path, name):
        seen = _holder(store, path)
        for _ in range(0 if seen is None else _MISSED_BEATS):
            time.sleep(BEAT_SECONDS)
            if _holder(store, path) != seen:
                raise _busy(store) from None
        store.fs.pipe_file(path, name)
        # Of two runs that take over at once, the later write stands.
        time.sleep(BEAT_SECONDS)

    def held() -> bool:
        return (_holder(store, path) or b"").startswith(name)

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
