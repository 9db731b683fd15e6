"""Turn chunks that are wide, such as whole images, into the series of each window.

Each chunk is read once and cut into the pieces that the windows need. The pieces are gathered for
a batch of windows, and then dealt out to each. These are ordinary tasks, so any scheduler runs,
culls and repeats them, and workers need no disk in common.
"""

import logging
import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate, product
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, Task, TaskRef
from dask.utils import format_bytes

from sarcd_xr.tiling.grid import Box
from sarcd_xr.tiling.scratch import Stowed
from sarcd_xr.tiling.tokens import tokenize

Span = tuple[slice, ...]
#: A window's number, a part of a chunk, and where that lies in the window.
Cut = tuple[int, Span, Span]

#: Chunks with this many dates and at most this area are made for series, like those of `ingest`.
_SERIES_DATES, _SERIES_AREA = 32, 512 * 512
_BATCH_BYTES = 2**27
_log = logging.getLogger("sarcd_xr")


def _shape(box: Span) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in box)


def is_wide(array: da.Array, boxes: Sequence[Box]) -> bool:
    """Whether a chunk spans so much more than a box that it should be cut once for all of them."""
    if not boxes or not array.size:
        return False
    area, window = math.prod(array.chunksize[-2:]), max(math.prod(_shape(box)) for box in boxes)
    depth, dates = math.prod(array.chunksize[:-2]), math.prod(array.shape[:-2])
    shallow = depth < min(dates, _SERIES_DATES)
    if array.numblocks[-2:] == (1, 1) and (shallow or depth == 1):
        return area > window or len(boxes) > 1
    return area > (window if shallow else max(_SERIES_AREA, 4 * window))


def announce(arrays: Sequence[Any]) -> None:
    """Tell the user, in one message, that these arrays will be regrouped."""
    if arrays:
        _log.warning(
            "The input has chunks of %s, which are wider than a tile. Each is read once and "
            "regrouped through about %s of temporary files, in Dask's temporary directory.",
            " x ".join(map(str, arrays[0].chunksize)),
            format_bytes(sum(array.nbytes for array in arrays)),
        )


def overlaps(
    edges: Sequence[Sequence[int]], box: Box
) -> Iterator[tuple[tuple[int, ...], Span, Span]]:
    """Each chunk under a box: its index, the part of it, and where that lies in the window."""
    axes = []
    for ends, span in zip(edges, [*(slice(0, e[-1]) for e in edges[:-2]), *box], strict=True):
        axis = []
        for n in range(bisect_right(ends, span.start) - 1, bisect_left(ends, span.stop)):
            low, high = max(span.start, ends[n]), min(span.stop, ends[n + 1])
            axis.append((n, *(slice(low - at, high - at) for at in (ends[n], span.start))))
        axes.append(axis)
    for parts in product(*axes):
        index, inside, target = zip(*parts, strict=True)
        yield index, inside, target


def edges_of(array: da.Array) -> list[list[int]]:
    return [list(accumulate(sizes, initial=0)) for sizes in array.chunks]


class _Pieces:
    """By the number of a window, parts of it and their places."""

    def __init__(self, parts: dict[int, list[tuple[Span, Any]]]) -> None:
        self.parts = parts

    def __sizeof__(self) -> int:
        """What it takes to send them, by which a cluster places its tasks."""
        return sum(piece.nbytes for parts in self.parts.values() for _, piece in parts)


def _cut(chunk: Any, cuts: list[Cut], dates: Span, on_disk: bool) -> _Pieces:
    keep: Any = Stowed if on_disk else np.array
    return _Pieces({n: [((*dates, *at), keep(chunk[(..., *part)]))] for n, part, at in cuts})


def _only(pieces: _Pieces, start: int, stop: int) -> _Pieces:
    return _Pieces({n: pieces.parts[n] for n in range(start, stop) if n in pieces.parts})


def _gather(*several: _Pieces) -> _Pieces:
    parts: dict[int, list[Any]] = defaultdict(list)
    for pieces in several:
        for n, own in pieces.parts.items():
            parts[n] += own
    return _Pieces(dict(parts))


def _window(pieces: _Pieces, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    out, (parts,) = np.empty(shape, dtype), pieces.parts.values()
    for target, piece in parts:
        out[target] = np.asarray(piece)
    return out


def regrouped(
    array: da.Array, boxes: Sequence[Box], on_disk: bool = True
) -> tuple[list[Task], dict[Any, Any]]:
    """A task that yields the window at each box, and the tasks between those and the array."""
    if not boxes:
        return [], {}
    token, edges = tokenize(array, list(boxes), on_disk), edges_of(array)
    plan, cut, part, batch, name = (
        f"sarcd-{step}-{token}" for step in ("plan", "cut", "part", "batch", "window")
    )
    cuts: dict[tuple[int, ...], list[Cut]] = defaultdict(list)
    for n, box in enumerate(boxes):
        for cell, inside, target in overlaps(edges[-2:], box):
            cuts[cell].append((n, inside, target))
    dates = math.prod(array.shape[:-2])
    largest = dates * array.itemsize * max(math.prod(_shape(box)) for box in boxes)
    step = max(1, _BATCH_BYTES // largest)
    layer: dict[Any, Any] = {}
    batches = defaultdict(list)
    key: Any
    share: Any
    for cell, own in cuts.items():
        layer[plan, *cell] = DataNode((plan, *cell), own)
        firsts = sorted({n - n % step for n, _, _ in own})
        for index in product(*map(range, array.numblocks[:-2])):
            lead = tuple(slice(e[i], e[i + 1]) for e, i in zip(edges, index, strict=False))
            key, chunk = (cut, *index, *cell), TaskRef((array.name, *index, *cell))
            layer[key] = Task(key, _cut, chunk, TaskRef((plan, *cell)), lead, on_disk)
            for first in firsts:
                share = (part, first, *index, *cell)
                layer[share] = Task(share, _only, TaskRef(key), first, first + step)
                batches[first].append(TaskRef(share))
    for first, shares in batches.items():
        layer[batch, first] = Task((batch, first), _gather, *shares)
    reads = []
    for n, box in enumerate(boxes):
        layer[name, n] = Task((name, n), _only, TaskRef((batch, n - n % step)), n, n + 1)
        shape = (*array.shape[:-2], *_shape(box))
        reads.append(Task(None, _window, TaskRef((name, n)), shape, array.dtype))
    return reads, layer
