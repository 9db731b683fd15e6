"""A bounded sample of windows, on which the unit is checked and scene-wide values are fitted."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import cycle, islice
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.task_spec import Task

from sarcd_xr.errors import InputError, TileError
from sarcd_xr.tiling.engine import is_eager
from sarcd_xr.tiling.grid import Box, place_of
from sarcd_xr.tiling.layers import graph_of
from sarcd_xr.tiling.retry import as_cause
from sarcd_xr.tiling.run.cluster import Failure
from sarcd_xr.tiling.run.graphs import compute, described, run_prefix
from sarcd_xr.tiling.sources import Array, direct_source, take, to_regroup
from sarcd_xr.tiling.windows import WindowReader, below, read_all

#: The windows of all inputs at one place.
Windows = list[np.ndarray]

#: Once it holds some data, the search stops at this many times the windows asked for.
_PATIENCE = 16
_VALUES_PER_READ, _VALUES_AHEAD = 2**24, 2**26
#: Along each side of the scene.
_MOST_BLOCKS = 128
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def _spread_order(shape: tuple[int, int], seed: int) -> np.ndarray:
    """A random order of grid cells whose every prefix covers the grid evenly.

    From the finest level of a quadtree up, each node deals out its children's cells in turn.
    """
    rng = np.random.default_rng(seed)
    rows, cols = np.indices(shape).reshape(2, -1)
    depth = max(shape).bit_length()
    rows, cols = (rows << depth) // shape[0], (cols << depth) // shape[1]
    rank = np.zeros_like(rows)
    for level in range(1, depth + 1):
        node = (rows >> level << depth) + (cols >> level)
        order = np.lexsort((rng.random(rank.size), rank, node))
        rank[order] = np.arange(rank.size) - np.searchsorted(node[order], node[order])
    return np.argsort(rank)


def spread_boxes(shape: tuple[int, ...], size: int, seed: int) -> Iterator[Box]:
    """All squares of ``size`` pixels, in an order whose every prefix covers the scene evenly.

    Only a bounded number of blocks is ordered. Each round visits one more square of each.
    """
    height, width = shape[-2:]
    cells = np.array([-(-height // size), -(-width // size)])
    tall, wide = map(int, -(-cells // _MOST_BLOCKS))
    blocks = -(-int(cells[0]) // tall), -(-int(cells[1]) // wide)
    order = _spread_order(blocks, seed)
    firsts = np.random.default_rng(seed).integers(tall * wide, size=len(order))
    for turn in range(tall * wide):
        for block, first in zip(order.tolist(), firsts.tolist(), strict=True):
            (i, j), (down, across) = divmod(block, blocks[1]), divmod(first + turn, wide)
            row, col = (i * tall + down % tall) * size, (j * wide + across) * size
            if row < height and col < width:
                yield slice(row, min(row + size, height)), slice(col, min(col + size, width))


def _data_pixels(windows: Windows) -> int:
    """Pixels where every input has some data. A boolean input has data where it is true."""
    known = (w if w.dtype == bool else np.isfinite(w) for w in windows)
    seen = [k.reshape(-1, *k.shape[-2:]).any(axis=0) for k in known]
    return int(np.logical_and.reduce(seen).sum())


def _unless_empty(windows: Windows, keep: bool) -> Windows | None:
    return windows if keep or _data_pixels(windows) else None


def read_boxes(
    inputs: Sequence[Array], boxes: Sequence[Box], keep_empty: bool = False
) -> list[Windows | None]:
    """The windows at each box, or None where they share no pixel with data."""
    if is_eager(inputs):
        return [
            _unless_empty([np.asarray(a[(..., *b)]) for a in inputs], keep_empty) for b in boxes
        ]
    name = run_prefix("sample")
    groups = _by_chunk(inputs, boxes)
    hulls = [_hull([boxes[n] for n in group]) for group in groups]
    places = [hull for hull, _ in hulls]
    readers = [
        WindowReader(array, f"{name}-input-{n}", places, on_disk=False)
        for n, array in enumerate(inputs)
    ]
    reads, layer = read_all(readers, places)
    keys = [(name, n) for n in range(len(groups))]
    for key, (_, inside), windows in zip(keys, hulls, reads, strict=True):
        layer[key] = Task(key, _cut, inside, keep_empty, *windows)
    found: dict[int, Windows | None] = {}

    def finished(key: Any, part: Any) -> None:
        group = groups[key[1]]
        if isinstance(part, Failure):
            raise TileError(
                f"Cannot read {place_of(boxes[group[0]])}: {described(part.error)}"
            ) from as_cause(part.error)
        found.update(zip(group, part, strict=True))

    compute(graph_of(name, layer, below(readers)), keys, finished)
    return [found[n] for n in range(len(boxes))]


def _are_wide(inputs: Sequence[Array], boxes: Sequence[Box]) -> bool:
    return any(to_regroup(array, boxes) is not None for array in inputs)


def _by_chunk(inputs: Sequence[Array], boxes: Sequence[Box]) -> list[list[int]]:
    """Boxes that lie in one chunk are read together, as a chunk is decoded whole."""
    if _are_wide(inputs, boxes):
        return [[n] for n in range(len(boxes))]
    arrays = (array for array in inputs if not isinstance(array, np.ndarray))
    lazy = max(arrays, key=lambda array: math.prod(array.chunksize[-2:]))
    most = int((_VALUES_PER_READ / np.prod(lazy.shape[:-2])) ** 0.5)
    sides = [max(1, min(size, most)) for size in lazy.chunksize[-2:]]
    groups = defaultdict(list)
    for n, box in enumerate(boxes):
        cells = (
            (s.start // side, (s.stop - 1) // side) for s, side in zip(box, sides, strict=True)
        )
        groups[tuple(cells)].append(n)
    return list(groups.values())


def _hull(boxes: Sequence[Box]) -> tuple[Box, list[Box]]:
    """The box around all of them, and where each lies in it."""
    top, left = (min(box[axis].start for box in boxes) for axis in (0, 1))
    bottom, right = (max(box[axis].stop for box in boxes) for axis in (0, 1))
    inside = [
        (slice(r.start - top, r.stop - top), slice(c.start - left, c.stop - left)) for r, c in boxes
    ]
    return (slice(top, bottom), slice(left, right)), inside


def _cut(boxes: Sequence[Box], keep: bool, *hulls: np.ndarray) -> list[Windows | None]:
    return [_unless_empty([hull[(..., *box)].copy() for hull in hulls], keep) for box in boxes]


def _with_data(inputs: Sequence[Array], boxes: list[Box]) -> list[Windows | None]:
    # Masks are cheap to read, and spare reading the images outside them.
    masks, inside = [array for array in inputs if array.dtype == bool], range(len(boxes))
    hits = read_boxes(masks, boxes) if masks else None
    kept = [n for n in inside if hits is None or hits[n]]
    found = dict(zip(kept, read_boxes(inputs, [boxes[n] for n in kept]), strict=True))
    return [found.get(n) for n in inside]


def _rounds(
    inputs: Sequence[Array], boxes: Iterator[Box], count: int
) -> Iterator[tuple[int, list[tuple[Box, Windows]]]]:
    """For each ``count`` boxes, how many came before, and those with data.

    Any read of wide chunks decodes them all, so later rounds are then read ahead.
    """
    start, ahead, depth = 0, 2, sum(math.prod(array.shape[:-2]) for array in inputs)
    while places := list(islice(boxes, count)):
        if _are_wide(inputs, places):
            values = depth * sum((r.stop - r.start) * (c.stop - c.start) for r, c in places)
            places += islice(boxes, count * max(0, min(ahead, _VALUES_AHEAD // values) - 1))
            ahead *= _PATIENCE
        read = list(zip(places, _with_data(inputs, places), strict=True))
        for first in range(0, len(read), count):
            yield start, [(box, found) for box, found in read[first : first + count] if found]
            start += count


def sample_images(array: Any, *, size: int, count: int) -> Iterator[np.ndarray]:
    """Up to ``count`` windows of a (time, y, x) array, each of one date, and read on demand.

    Any first few are spread over the dates and the scene. ``array`` need only be sliceable.
    """
    if not math.prod(array.shape):
        return
    dates = ((0.5 + np.arange(4 * count) * _GOLDEN_RATIO) % 1 * array.shape[0]).astype(int)
    visits = zip(dates.tolist(), cycle(spread_boxes(array.shape, size, 0)))
    distinct = {(date, rows.start, cols.start): (rows, cols) for date, (rows, cols) in visits}
    corners, boxes = list(distinct)[:count], list(distinct.values())[:count]
    is_lazy = isinstance(array, da.Array)
    source: Any = direct_source(array) if is_lazy else array
    is_wide = is_lazy and count > 1 and _are_wide([array], boxes)
    needs_dask = is_lazy and (source is None or is_wide or dask.get_annotations())
    # Those that begin in one wide chunk are read with the first of them.
    chunks = np.array(corners) // ((1, *array.chunksize[1:]) if is_wide else 1)
    held: dict[int, Any] = {}
    for n, (date, _, _) in enumerate(corners):
        if needs_dask and n not in held:
            group = np.flatnonzero((chunks == chunks[n]).all(axis=1)).tolist()
            read = read_boxes([take(array, [date])], [boxes[m] for m in group], keep_empty=True)
            held.update(zip(group, read, strict=True))
        yield held.pop(n)[0] if needs_dask else np.asarray(source[date : date + 1, *boxes[n]])


def sample_windows(inputs: Sequence[Array], **options: Any) -> list[Windows]:
    """The windows of `sample_boxes`, without their places."""
    return [windows for _, windows in sample_boxes(inputs, **options)]


def sample_boxes(
    inputs: Sequence[Array], *, size: int, count: int, seed: int = 0, least: int | None = None
) -> list[tuple[Box, Windows]]:
    """Read about ``count`` windows of ``size`` pixels a side, spread over the scene.

    An image no larger than the sample is returned whole, as one window. Otherwise windows are
    visited in an order fixed by the image shape and the seed. Empty ones are dropped and the
    search goes on, so a scene that is mostly no-data still yields a sample. It ends at ``least``
    pixels with data, by default half of those asked for.
    """
    height, width = inputs[0].shape[-2:]
    wanted = count * size * size
    whole = iter([(slice(0, height), slice(0, width))])
    boxes = whole if height * width <= wanted else spread_boxes((height, width), size, seed)
    found: list[tuple[Box, Windows]] = []
    pixels = 0
    for start, batch in _rounds(inputs, boxes, count):
        found += batch
        pixels += sum(_data_pixels(windows) for _, windows in batch)
        if pixels >= (least or wanted / 2) or (found and start >= _PATIENCE * count):
            break
    if not found:
        raise InputError(
            "No pixel has data in all the images to compare. Check the area, the dates and the "
            "no-data value; if the values are in dB, pass unit='db'."
        )
    return found
