"""The one way kernels are compiled.

Kernels are serial and release the GIL, so that Dask parallelises them. Numba's own
``parallel=True`` aborts the process under Dask threads on the workqueue threading layer.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def _with_optional_cache(dispatcher: Any) -> Any:
    """A cache that cannot be filled, as at a disk quota, only costs time. Numba would raise."""
    cache: Any = getattr(dispatcher, "_cache", None)
    if save := getattr(cache, "save_overload", None):
        cache.save_overload = partial(_unless_refused, save)
    return dispatcher


def _unless_refused(save: Callable[..., None], *args: Any) -> None:
    with suppress(OSError):
        save(*args)


def _compiler(**options: Any) -> Callable[[F], F]:
    def compile_(func: F) -> F:
        settings = {"nogil": True, "error_model": "numpy", **options}
        try:
            return cast(F, _with_optional_cache(numba.njit(cache=True, **settings)(func)))
        except RuntimeError:
            # Neither the install directory nor the user's cache directory is writable.
            return cast(F, numba.njit(**settings)(func))

    return compile_


kernel = _compiler()
#: For small helpers on a hot path: inlining spares the reference counting of their arrays.
inline_kernel = _compiler(inline="always")
#: For loops that vectorise only if sums may be reordered. NaN and infinity keep their meaning.
vector_kernel = _compiler(fastmath={"reassoc", "contract", "nsz", "arcp"})
