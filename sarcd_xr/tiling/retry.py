"""The one layer of retries. It surrounds a read or a write of ours, and never a computation."""

import asyncio
import errno
import re
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from email.utils import mktime_tz, parsedate_tz
from typing import Any, TypeVar

from sarcd_xr.errors import StalledError, StoreError, redact

T = TypeVar("T")
#: Seconds of silence after which a request is given up, and after which a server is.
TIMEOUT, STALL_TIMEOUT = 15, 25
#: Seconds before each further attempt, and the longest ``Retry-After`` that is obeyed.
PAUSES, LONGEST_PAUSE = (0.05, 0.3, 1.0, 2.0), 30
#: Seconds for which an error waits in `settling`.
LONGEST_SETTLING = 2
DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

#: Libraries whose errors tell of storage, but are not all an `OSError`.
_BACKENDS = re.compile(r"aiohttp|(aio)?botocore|azure|gcsfs|icechunk|obstore|rasterio|urllib3")
_TIMED_OUT = re.compile(r"timed? ?out|too slow", re.I)
#: GDAL often hides a status, so any failure but these may be transient.
_PERMANENT = re.compile(
    r"(code:|status=?) ?40[0-4]\b|\b40[0-4], message|not exist|No such file|Access ?Denied"
    r"|Forbidden|locate credentials|Read-only|\[Errno (22|38)\]"
    r"|^(File\w+|Permission|\w+Directory)Error",
    re.I,
)
_GIVEN_UP = "sarcd_given_up"


def is_io_error(error: BaseException) -> bool:
    """Whether storage or the network failed, as opposed to a program."""
    return isinstance(error, OSError) or bool(_BACKENDS.match(type(error).__module__))


def is_isolated(error: BaseException) -> bool:
    """Whether this is a failed read or write that others need not share."""
    shared = isinstance(error, StoreError | StalledError)
    return is_io_error(error) and not shared and getattr(error, "errno", None) not in DISK_FULL


def as_cause(error: BaseException) -> BaseException | None:
    """The error for ``raise ... from``, unless its traceback would show a credential."""
    told = "".join(traceback.format_exception(error))
    return error if redact(told) == told else None


def _was_given_up(error: BaseException | None) -> bool:
    return error is not None and (_GIVEN_UP in vars(error) or _was_given_up(error.__context__))


def _seconds(retry_after: str) -> float:
    """The header gives either the seconds to wait, or the date until which to."""
    if re.fullmatch(r"\d+(\.\d*)?", retry_after.strip()):
        return float(retry_after)
    moment = parsedate_tz(retry_after)
    return mktime_tz(moment) - time.time() if moment else 0.0


class Backoff:
    """The pauses between the attempts at one request to ``name``.

    ``retry_after`` asks the server for its ``Retry-After``, where errors do not carry that.
    """

    def __init__(self, name: str, retry_after: Callable[[], str] = str) -> None:
        self._name, self._retry_after = name, retry_after
        self._pauses, self._silence, self._start = iter(PAUSES), 0.0, time.monotonic()

    def pause_after(self, error: Exception) -> float:
        """Seconds until the next attempt. If there is to be none, raises the error.

        It is then marked, so that retries can never multiply, however reads are nested.
        """
        told = re.sub(r"\S*/\S*", "", f"{type(error).__name__}: {error}".replace(self._name, ""))
        if not is_isolated(error) or _was_given_up(error) or _PERMANENT.search(told):
            raise error
        pause, waited = next(self._pauses, None), time.monotonic() - self._start
        timed_out = waited > 0.9 * TIMEOUT or bool(_TIMED_OUT.search(told))
        self._silence += waited * timed_out
        if timed_out and (pause is None or self._silence > STALL_TIMEOUT):
            raise StalledError(
                f"The server of {self._name} has stopped answering. Once it is back, repeat the "
                "call; what is finished is kept."
            ) from None
        if pause is None:
            vars(error)[_GIVEN_UP] = True
            raise error
        if not timed_out:
            asked = (getattr(error, "headers", None) or {}).get("Retry-After")
            pause = max(pause, min(_seconds(asked or self._retry_after()), LONGEST_PAUSE))
        self._start = time.monotonic() + pause
        return pause


def with_retries(call: Callable[[], T], name: str, retry_after: Callable[[], str] = str) -> T:
    """``call()``, repeated with a `Backoff` while its failure may be transient."""
    backoff = Backoff(name, retry_after)
    while True:
        try:
            return call()
        except Exception as error:
            pause = backoff.pause_after(error)
        time.sleep(pause)


async def _under_way() -> set[asyncio.Task[Any]]:
    return asyncio.all_tasks()


@contextmanager
def settling() -> Iterator[None]:
    """Hold an error until Zarr is done with the other chunks of the request.

    It raises at the first that fails. The rest would go on after the store is unlocked, or end in
    tracebacks as the process exits.
    """
    try:
        yield
    except Exception:
        if sync := getattr(sys.modules.get("zarr.core.sync"), "sync", None):
            tasks, deadline = sync(_under_way()), time.monotonic() + LONGEST_SETTLING
            while not all(task.done() for task in tasks) and time.monotonic() < deadline:
                time.sleep(0.005)
        raise
