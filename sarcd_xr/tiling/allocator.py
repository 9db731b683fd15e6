"""Let a worker reuse the memory of one tile for the next."""

import ctypes
import os
from contextlib import suppress
from functools import cache

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_DASK_DEFAULT = "65536"


@cache
def keep_freed_memory() -> None:
    """Undo Dask's default for glibc, unless the user chose another value.

    Dask has its workers return every freed array to the system. Each tile then faults all of its
    pages in again, which can take as long as its arithmetic. This keeps up to 128 MB instead.
    """
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == _DASK_DEFAULT:
        with suppress(OSError, AttributeError, TypeError):
            libc = ctypes.CDLL(None)
            libc.mallopt(_M_TRIM_THRESHOLD, 128 * 2**20)
            libc.mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
