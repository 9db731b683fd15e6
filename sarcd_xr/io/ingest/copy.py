"""Copy lazy arrays into Zarr arrays, in bounded blocks that share no chunk."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from sarcd_xr._progress import progress_bar
from sarcd_xr.io.store.chunks import write_region
from sarcd_xr.io.store.layout import Store
from sarcd_xr.tiling.grid import place_of
from sarcd_xr.tiling.layers import graph_of
from sarcd_xr.tiling.regroup import announce
from sarcd_xr.tiling.run.graphs import Tally, compute, run_prefix
from sarcd_xr.tiling.sources import take
from sarcd_xr.tiling.windows import WindowReader


def _copy_block(
    job: tuple[Store, str, Any], name: str, region: tuple[slice, ...], inside: Any, values: Any
) -> None:
    """Fill a region: with the values where there are any, and with no data around them."""
    target, run, array = job
    target.require_running(run)
    shape = tuple(span.stop - span.start for span in region)
    if values is None or values.shape != shape:
        whole = np.full(shape, np.nan, array.dtype)
        if values is not None:
            whole[:, inside[0], inside[1]] = values
        values = whole
    write_region(target, array, region, values)
    target.finish_tile(name)


def copy_blocks(
    sources: Mapping[Any, Any],
    arrays: Mapping[Any, Any],
    corner: tuple[int, ...],
    block: tuple[int, int],
    target: Store,
    run: str,
    progress: bool | None,
) -> None:
    """Write each source from ``corner`` on. Blocks that this ``run`` has finished are skipped."""
    done, prefix = target.begin(run), run_prefix("ingest")
    tasks, shared = dict[Any, Any](), dict[Any, Any]()
    regrouped, dependencies = list[Any](), list[Any]()
    for name, source in sources.items():
        array, job = arrays[name], run_prefix("stack")
        shared[job] = DataNode(job, (target, run, array))
        for dates in _spans(corner[0], array.shape[0], array.chunks[0]):
            blocks, boxes = [], list[Any]()
            for rows in _spans(0, array.shape[1], block[0]):
                for cols in _spans(0, array.shape[2], block[1]):
                    label = f"{list(sources).index(name)}.{dates.start}.{rows.start}.{cols.start}"
                    if label not in done:
                        inside, wanted = _overlap(source, (rows, cols), corner[1:])
                        blocks.append((label, (dates, rows, cols), inside, len(boxes)))
                        boxes += [wanted] if wanted else []
            if boxes:
                part = take(source, np.arange(dates.start, dates.stop) - corner[0])
                reader = WindowReader(part, f"{job}-{dates.start}", boxes)
                reads, needed = reader.read(boxes)
                shared |= needed
                dependencies += reader.below
                regrouped += [part] if reader.is_regrouped else []
            for label, region, inside, n in blocks:
                key = (prefix, label, f"{name}, {place_of(region[1:])}")
                values = reads[n] if inside else None
                tasks[key] = Task(key, _copy_block, TaskRef(job), label, region, inside, values)
    announce(regrouped)
    local = any(isinstance(source, np.ndarray) for source in sources.values())
    graph, total = graph_of(prefix, shared | tasks, dependencies), len(done) + len(tasks)
    with progress_bar(
        step="Ingesting", total=total, initial=len(done), unit="block", shown=progress
    ) as bar:
        tally = Tally(bar.update, "block")
        compute(graph, list(tasks), tally.ended, local, partial(target.require_running, run))
    tally.report()


def _spans(start: int, stop: int, step: int) -> list[slice]:
    """From ``start`` to ``stop``, cut at the multiples of ``step``."""
    return [
        slice(max(at, start), min(at + step, stop))
        for at in range(start - start % step, stop, step)
    ]


def _overlap(source: Any, box: tuple[slice, slice], corner: tuple[int, ...]) -> Any:
    """Where the source lies in the box, and which part of it that is."""
    if source is None:
        return None, None
    inside, wanted = [], []
    for span, at, size in zip(box, corner, source.shape[1:], strict=True):
        low, high = max(span.start, at), min(span.stop, at + size)
        if low >= high:
            return None, None
        inside.append(slice(low - span.start, high - span.start))
        wanted.append(slice(low - at, high - at))
    return tuple(inside), tuple(wanted)
