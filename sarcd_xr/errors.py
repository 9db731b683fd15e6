"""The package's exceptions. Each message names the cause and the fix."""

import inspect
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_HELD: ContextVar[list[str] | None] = ContextVar("warnings", default=None)
_HEARD: ContextVar[tuple[list[str], ...]] = ContextVar("heard", default=())
_USER = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"((?:https?://|/vsi)[^\s?]*)\?[^\s'\"]*|\?[^\s'\"]*=[^\s'\"]*")


def redact(text: object) -> str:
    """The text without the queries and the ``user:password`` of its URLs."""
    return _QUERY.sub(r"\1", _USER.sub("", str(text)))


class SarcdError(Exception):
    """Base of every error that the user can fix."""


class InputError(SarcdError, ValueError):
    """The data or an option cannot be used as given."""


class EmptySelectionError(InputError):
    """Nothing lies within the place, the period or the orbit that was asked for."""


class ReadError(SarcdError, OSError):
    """A source is missing, truncated or unreadable."""


class TileError(ReadError):
    """Some tiles of a run failed. The others are stored."""


class StalledError(ReadError):
    """A server stopped answering, also when asked again."""


class ClusterError(SarcdError, RuntimeError):
    """A Dask cluster cannot do the run, or was lost during it."""


class StoreError(SarcdError, OSError):
    """An output store cannot be written or opened as asked."""


class MissingExtraError(SarcdError, ImportError):
    """A method needs an optional dependency."""


class SarcdWarning(UserWarning):
    """Something was assumed that the user should check."""


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Gather what this thread would `warn` of, for a caller on another machine."""
    token = _HELD.set(held := list[str]())
    try:
        yield held
    finally:
        _HELD.reset(token)


@contextmanager
def overheard_warnings() -> Iterator[list[str]]:
    """Note what this thread does `warn` of. The warnings are given as usual."""
    token = _HEARD.set((*_HEARD.get(), heard := list[str]()))
    try:
        yield heard
    finally:
        _HEARD.reset(token)


def warn(message: str) -> None:
    """Give a `SarcdWarning` at the user's own line, however deep in the package this is called."""
    for heard in _HEARD.get():
        heard.append(message)
    if (held := _HELD.get()) is not None:
        held.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("sarcd_xr.", "functools")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SarcdWarning, stacklevel=level)
