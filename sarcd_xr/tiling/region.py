"""The part of a grid on which outputs are wanted. Elsewhere they have no data."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task
from numpy.typing import DTypeLike

from sarcd_xr.tiling.grid import Tile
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

    def reader(self, key: str, tiles: Sequence[Tile]) -> WindowReader:
        return WindowReader(self.mask, key, [tile.narrowed(self.reach).window for tile in tiles])

    def task(self, tile: Tile, window: Task) -> Task:
        """An inline task for the region in a tile's core, given the `reader`'s task for it."""
        return Task(None, _in_core, self.widen, tile.narrowed(self.reach), window)

    def touched(self, name: str, tiles: Sequence[Tile], scheduler: str) -> list[Tile]:
        """The tiles that hold some of it. ``scheduler`` reads a mask that needs no computing."""
        reader = self.reader(f"{name}-input", tiles)
        tests: dict[Any, Any] = {
            (name, n): Task((name, n), np.any, self.task(tile, reader.read(n)))
            for n, tile in enumerate(tiles)
        }
        layer = reader.nodes | tests | {name: List(*(test.ref() for test in tests.values()))}
        graph = HighLevelGraph.from_collections(name, layer, reader.dependencies)
        found = Delayed(name, graph).compute(scheduler=scheduler if reader.nodes else None)
        return [tile for tile, is_touched in zip(tiles, found, strict=True) if is_touched]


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
