"""Let a worker reuse the memory of one tile for the next."""

import ctypes
import math
import os
import weakref
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_DASK_DEFAULT = "65536"
#: glibc keeps no block of this many bytes or more, and the windows of a long series are larger.
_LARGE = 32 * 2**20
_SPARE = deque[np.ndarray](maxlen=2)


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
            libc.mallopt(_M_MMAP_THRESHOLD, _LARGE)


def recycled(shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    """As `numpy.empty`. A large array takes the memory of one that is gone, and leaves its own."""
    if (size := math.prod(shape) * dtype.itemsize) < _LARGE:
        return np.empty(shape, dtype)
    memory: Any = ()
    with suppress(IndexError):
        while not size <= len(memory) <= 2 * size:
            memory = _SPARE.pop()
    if not size <= len(memory) <= 2 * size:
        # The next tile may have a halo on more sides.
        memory = np.empty(size + size // 8, np.uint8)
    # Every view of the array refers to this one, which therefore goes last.
    flat = np.frombuffer(memory.data, dtype, math.prod(shape))
    weakref.finalize(flat, _SPARE.append, memory)
    return flat.reshape(shape)


def release_spare_memory() -> None:
    _SPARE.clear()
