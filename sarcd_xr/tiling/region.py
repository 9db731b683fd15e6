"""The part of a grid on which outputs are wanted. Elsewhere they have no data."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed
from dask.task_spec import List, Task
from numpy.typing import DTypeLike

from sarcd_xr.tiling.grid import Grid, Tile
from sarcd_xr.tiling.layers import graph_of
from sarcd_xr.tiling.sources import Array
from sarcd_xr.tiling.windows import WindowReader

Widening = Callable[[Tile, np.ndarray], np.ndarray]


class Region(NamedTuple):
    #: Booleans of shape (y, x) or (1, y, x).
    mask: Array
    #: If given, it makes the region of a tile's window from the mask there. To be right in the
    #: core, it needs a halo of ``reach``.
    widen: Widening | None = None
    reach: int = 0


class RegionReader:
    """Makes tasks that yield the region in the cores of a grid's tiles."""

    def __init__(self, region: Region, key: str, grid: Grid) -> None:
        self._key, self._grid, self._widen, self._reach = key, grid, region.widen, region.reach
        like = [tile.narrowed(region.reach).window for tile in grid.typical()]
        self.windows = WindowReader(region.mask, key, like)

    def read(self, tiles: Sequence[Tile]) -> tuple[list[Task], dict[Any, Any]]:
        tiles = [tile.narrowed(self._reach) for tile in tiles]
        reads, needed = self.windows.read([tile.window for tile in tiles])
        pairs = zip(tiles, reads, strict=True)
        return [Task(None, _in_core, self._widen, *pair) for pair in pairs], needed

    def touched(self, scheduler: str) -> np.ndarray:
        """Which tiles hold some of it. ``scheduler`` reads a mask that needs no computing."""
        name, (reads, layer) = f"{self._key}-touched", self.read(list(self._grid))
        tests = [Task((name, n), np.any, read) for n, read in enumerate(reads)]
        layer |= {test.key: test for test in tests} | {name: List(*(t.ref() for t in tests))}
        tested = Delayed(name, graph_of(name, layer, self.windows.below))
        found = tested.compute(scheduler=None if self.windows.below else scheduler)
        return np.reshape(found, self._grid.numblocks)


def _in_core(widen: Widening | None, tile: Tile, window: np.ndarray) -> np.ndarray:
    window = window.reshape(window.shape[-2:])
    return (window if widen is None else widen(tile, window))[tile.inner]


def no_data(dtype: DTypeLike) -> np.ndarray:
    """NaN, NaT, 0 or False."""
    kind = np.dtype(dtype).kind
    return np.array(np.nan if kind in "fc" else "NaT" if kind in "mM" else 0, dtype)


def blanked(values: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """The values with no data outside."""
    return np.where(inside, values, no_data(values.dtype))
