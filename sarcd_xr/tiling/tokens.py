"""Names for values that are the same under any version of Dask or xarray.

A store knows its run by such a name, so an upgrade must not change it.
"""

import hashlib
from collections.abc import Iterator, Mapping
from functools import partial
from types import MethodType
from typing import Any

import dask.array as da
import dask.base
import numpy as np


def _is_ours(thing: Any) -> bool:
    return str(getattr(thing, "__module__", "")).startswith("sarcd_xr.")


def _parts(value: Any) -> Iterator[Any]:
    """Texts and buffers that spell the value out."""
    inner: Any = None
    if value is None or isinstance(value, bool | int | float | complex | slice | range | np.dtype):
        yield repr(value.item() if isinstance(value, np.generic) else value)
    elif isinstance(value, str | bytes):
        yield f"{len(value)}:"
        yield value
    elif isinstance(value, da.Array):
        inner = value.name, value.chunks
    elif isinstance(value, np.ndarray | np.generic):
        array = np.ascontiguousarray(value)
        yield f"{array.dtype.str}{np.shape(value)}"
        if array.dtype.kind in "OT":
            inner = array.ravel().tolist()
        else:
            yield array.reshape(-1).view(np.uint8)
    elif isinstance(value, Mapping):
        inner = sorted(value.items(), key=lambda item: str(item[0]))
    elif isinstance(value, list | tuple):
        inner = value
    elif isinstance(value, partial):
        inner = value.func, value.args, value.keywords
    elif isinstance(value, MethodType):
        inner = value.__self__, value.__name__
    elif isinstance(value, type) or (
        _is_ours(value) and "<" not in getattr(value, "__qualname__", "<")
    ):
        yield f"{value.__module__}.{value.__qualname__}"
    elif _is_ours(type(value)) and hasattr(value, "__dict__"):
        inner = type(value), vars(value)
    else:
        yield dask.base.tokenize(value)
    if inner is not None:
        yield "("
        for item in inner:
            yield from _parts(item)
            yield ","
        yield ")"


def tokenize(*values: Any) -> str:
    """A name that changes when the values do. Other libraries' objects are left to Dask."""
    digest = hashlib.sha1(usedforsecurity=False)
    for part in _parts(values):
        digest.update(part.encode(errors="surrogatepass") if isinstance(part, str) else part)
    return digest.hexdigest()[:32]
