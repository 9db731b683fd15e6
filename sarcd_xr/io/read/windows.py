"""The base of objects that read a three-dimensional array one window at a time."""

import math
from abc import ABC, abstractmethod
from typing import Any

import dask.array as da
import numpy as np

from sarcd_xr.tiling.sources import from_source

_CHUNK_BYTES = 64 * 2**20
_CHUNK_STEP = 256


class WindowReader(ABC):
    """Gives NumPy's basic indexing to a class that can read contiguous windows."""

    shape: tuple[int, ...]
    dtype: np.dtype
    ndim = 3

    @abstractmethod
    def read(self, layers: range, rows: range, columns: range) -> np.ndarray:
        """The values of a window that is not empty. ``rows`` and ``columns`` have step 1."""

    def __getitem__(self, key: Any) -> np.ndarray:
        key = (
            (*key, slice(None), slice(None))[:3]
            if isinstance(key, tuple)
            else (key, *[slice(None)] * 2)
        )
        picked = [range(size)[part] for size, part in zip(self.shape, key, strict=True)]
        layers, rows, columns = (p if isinstance(p, range) else range(p, p + 1) for p in picked)
        if layers and rows and columns:
            values = self.read(layers, _span(rows), _span(columns))[
                :, :: rows.step, :: columns.step
            ]
        else:
            values = np.empty((len(layers), len(rows), len(columns)), self.dtype)
        return values[tuple(slice(None) if isinstance(p, range) else 0 for p in picked)]

    def lazy(self, token: str) -> da.Array:
        """A Dask array whose chunks hold every layer of a square block."""
        side = math.isqrt(_CHUNK_BYTES // (self.shape[0] * self.dtype.itemsize))
        side = max(_CHUNK_STEP, side - side % _CHUNK_STEP)
        return from_source(self, (-1, side, side), token)


def _span(indices: range) -> range:
    low, high = sorted((indices[0], indices[-1]))
    return range(low, high + 1)
