"""Tiles on a grid anchored at the image origin, so that nothing but the shape decides them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from numbers import Integral
from typing import NamedTuple

from sarcd_xr.errors import InputError

Box = tuple[slice, slice]

#: A default tile holds at most this many input values (32 MB of float32).
_VALUES_PER_TILE = 2**23
_SMALLEST_DEFAULT = 64


class Tile(NamedTuple):
    """One unit of work. ``core`` and ``window`` are in image pixels."""

    position: tuple[int, int]
    #: The pixels that this tile answers for.
    core: Box
    #: The core and its halo, clipped to the image.
    window: Box
    image_shape: tuple[int, int]

    @property
    def inner(self) -> Box:
        """The core, in pixels of the window."""
        rows, cols = (
            slice(core.start - window.start, core.stop - window.start)
            for core, window in zip(self.core, self.window, strict=True)
        )
        return rows, cols

    @property
    def origin(self) -> tuple[int, int]:
        """The window's first pixel."""
        return self.window[0].start, self.window[1].start

    def narrowed(self, halo: int) -> "Tile":
        """The same tile with at most this halo."""
        rows, cols = (
            slice(max(core.start - halo, window.start), min(core.stop + halo, window.stop))
            for core, window in zip(self.core, self.window, strict=True)
        )
        return self._replace(window=(rows, cols))

    @property
    def cut_sides(self) -> tuple[bool, bool, bool, bool]:
        """Whether the image goes on past the window's top, bottom, left and right."""
        rows, cols = self.window
        height, width = self.image_shape
        return rows.start > 0, rows.stop < height, cols.start > 0, cols.stop < width


@dataclass(frozen=True)
class Grid:
    """Square tiles of ``tile`` pixels, each read with ``halo`` more on every side."""

    shape: tuple[int, int]
    tile: int
    halo: int = 0

    def __post_init__(self) -> None:
        for name, value, least in (("tile", self.tile, 1), ("halo", self.halo, 0)):
            if not isinstance(value, Integral) or value < least:
                raise InputError(
                    f"{name}={value!r} must be a whole number of pixels, {least} or more."
                )

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        """The sizes of the cores along y and x."""
        return tuple(
            tuple(min(self.tile, size - start) for start in range(0, size, self.tile))
            for size in self.shape
        )

    @property
    def numblocks(self) -> tuple[int, int]:
        return -(-self.shape[0] // self.tile), -(-self.shape[1] // self.tile)

    def at(self, position: tuple[int, int]) -> Tile:
        rows, cols = (
            slice(n * self.tile, min((n + 1) * self.tile, size))
            for n, size in zip(position, self.shape, strict=True)
        )
        tall, wide = (
            slice(max(span.start - self.halo, 0), min(span.stop + self.halo, size))
            for span, size in zip((rows, cols), self.shape, strict=True)
        )
        return Tile(position, (rows, cols), (tall, wide), self.shape)

    def typical(self) -> list[Tile]:
        """The tiles of the first corner, which are as large as any."""
        rows, cols = (range(min(count, 2)) for count in self.numblocks)
        return [self.at(position) for position in product(rows, cols)]

    def __iter__(self) -> Iterator[Tile]:
        return map(self.at, product(range(self.numblocks[0]), range(self.numblocks[1])))


def default_tile(layers: int, largest: int = 512) -> int:
    """A tile side that keeps ``layers`` images within a fixed memory budget."""
    side = largest
    while side > _SMALLEST_DEFAULT and layers * side * side > _VALUES_PER_TILE:
        side = max(side // 2, _SMALLEST_DEFAULT)
    return side


def place_of(box: Box) -> str:
    """A box in words, for messages."""
    return f"rows {box[0].start}:{box[0].stop}, columns {box[1].start}:{box[1].stop}"
