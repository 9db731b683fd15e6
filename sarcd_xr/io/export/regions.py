"""The connected regions of a change map, found block by block and joined across block edges."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from itertools import chain
from numbers import Integral
from typing import Any, NamedTuple, cast

import dask.array as da
import numpy as np
import xarray as xr

from sarcd_xr._progress import progress_bar
from sarcd_xr.errors import InputError
from sarcd_xr.geo.georef import placement
from sarcd_xr.geo.ground import Ground
from sarcd_xr.io.export import region_parts
from sarcd_xr.io.export.region_parts import Block, Job, Parts
from sarcd_xr.results.classes import Classes, classes_of, coming_and_going, extent_by_date
from sarcd_xr.results.dates import as_label, fit_of, later
from sarcd_xr.results.edited import one_map
from sarcd_xr.results.fit import Fit
from sarcd_xr.results.labels import with_missing
from sarcd_xr.results.released import described
from sarcd_xr.tiling.grid import Box
from sarcd_xr.tiling.run.work import Work, in_order, reading

_BLOCK = 1024

#: The fields of `Region`, each with one entry per region, and to order them by, the ``first``
#: pixel's index and the sheet of the ``start``.
Table = dict[str, np.ndarray]


class Rows(NamedTuple):
    """Which rows a table of events has."""

    min_pixels: int = 1
    split: str | None = None
    since: Any = None

    @property
    def is_default(self) -> bool:
        return self.min_pixels == 1 and self.split is None and self.since is None

    def check(self) -> None:
        if not isinstance(self.min_pixels, Integral) or self.min_pixels < 1:
            raise InputError(
                f"min_pixels must be a whole number of 1 or more, not {self.min_pixels!r}."
            )
        if self.split is not None and (not isinstance(self.split, str) or self.split != "date"):
            raise InputError(f"split must be 'date' or None, not {self.split!r}.")


#: A row for every region.
ALL = Rows()


class Region(NamedTuple):
    """Changed pixels that share edges, and a stay if they have any. Positions count from the
    image's outer corner."""

    pixels: int
    area_m2: float | None
    #: A ``numpy.datetime64``, or the label of a time axis that holds no dates.
    date: Any
    change_db: float | None
    class_name: str
    #: Top, left, bottom and right: the region lies in ``[top:bottom, left:right]``.
    bounds: tuple[int, int, int, int]
    #: Row and column. The centre of the first pixel is (0.5, 0.5).
    centroid: tuple[float, float]
    #: The last date before the change, and for a stay its first date there and its first gone.
    last_unchanged: Any
    arrived: Any
    left: Any
    #: A Shapely polygon in (column, row), if it was asked for.
    outline: Any
    #: The earliest and the latest date of its pixels.
    first_date: Any = None
    last_date: Any = None


def regions(result: xr.Dataset, *, min_pixels: int = 1, geometry: bool = True) -> Iterator[Region]:
    """The 4-connected regions of ``change``. Only their order depends on the chunks."""
    tables = region_tables(result, Rows(min_pixels), geometry=geometry)
    return (region for table in tables for region in _as_regions(table))


def largest_regions(result: xr.Dataset, count: int) -> list[Region]:
    """The regions with the most pixels, largest first, without outlines."""
    best: Table = {}
    for table in region_tables(result, geometry=False):
        both = {n: np.concatenate([best[n], table[n]]) for n in best} or table
        order = np.lexsort((both["start"], both["first"], -both["pixels"]))[:count]
        best = {name: column[order] for name, column in both.items()}
    return list(_as_regions(best)) if best else []


def check_regions(result: xr.Dataset, rows: Rows = ALL) -> None:
    """Raise unless the result has regions to find. Computes nothing."""
    if (
        not isinstance(result, xr.Dataset)
        or "change" not in result
        or not {"y", "x"} <= set(result["change"].dims)
    ):
        raise InputError(
            "A table needs a detector's result, with a (y, x) variable 'change'. Write other "
            "images as GeoTIFF or Zarr."
        )
    rows.check()
    result = one_map(result)
    if (
        (name := extent_by_date(result))
        and rows.split
        and "time" not in result[name].coords
        and "time" not in result.dims
    ):
        raise InputError(
            f"split='date' needs the dates of {name!r}. Select them without drop=True."
        )
    if rows.since is not None:
        dates = (
            result["change_time"]
            if "change_time" in result
            else np.array(as_label(fit_of(result).after, min))
        )
        later(
            np.empty(0, result["time"].dtype if coming_and_going(result) else dates.dtype),
            rows.since,
        )


def region_tables(
    result: xr.Dataset, rows: Rows = ALL, *, geometry: bool = True, progress: bool | None = False
) -> Iterator[Table]:
    """The regions in batches of columns, which spares making an object for each."""
    check_regions(result, rows)
    result = one_map(result)
    fit = fit_of(result)
    shape, wkt, transform = placement(result, result["change"])
    series = extent_by_date(result) if rows.split else coming_and_going(result)
    if series and "time" not in result[series].dims:
        result = result.drop_vars("time").assign({series: result[series].expand_dims("time")})
    corners = bool(rows.split and coming_and_going(result))
    job = Job(shape, Ground(wkt, transform), rows.min_pixels, geometry, bool(rows.split), corners)
    layers, block, legend = _layers(result, fit, series, rows)
    blocks = _blocks(reading(layers, block), job, progress)
    batches = _targets(blocks, job, block[0]) if corners else _finished(blocks, job)
    times = result["time"].values if series else None
    # The first batch is kept even if it is empty, since it tells the columns' types.
    kept = (parts for n, parts in enumerate(batches) if parts.size or not n)
    tables = (_table(parts, job, legend, fit, times) for parts in kept)
    if rows.since is None or (not series and "date" in layers):
        return tables
    return (_since(table, rows.since) for table in tables)


def _since(table: Table, moment: Any) -> Table:
    """The rows of a date after the moment. A stay also changes when it ends."""
    dates = [table[name] for name in ("date", "left") if table[name].dtype != object]
    kept = np.any([later(own, moment) for own in dates], axis=0)
    return {name: column[kept] for name, column in table.items()}


def block_of(image: Any, side: int | None = None) -> list[int]:
    """The sides of a block of about that size. Whole chunks make it, so none is read twice."""
    side = side or _BLOCK
    return [
        side // size * size or min(size, 2 * side)
        for size in getattr(image, "chunksize", [side] * 2)
    ]


def _layers(
    result: xr.Dataset, fit: Fit, series: str | None, rows: Rows
) -> tuple[dict[str, Any], list[int], Classes]:
    """The lazy arrays that describe regions, the sides of a block, and the classes."""
    side = max(_BLOCK // 4, 1) if series else _BLOCK
    result = result if result["change"].chunks else result.chunk({"y": side, "x": side})
    result = result.assign(change=result["change"] & result["valid"])
    change, classes = result["change"], classes_of(result)
    # What dates a pixel of a map. An alert counts from when it was confirmed.
    key = None if series else result.get("confirm_time", result.get("change_time"))
    layers = {
        "change": change if key is None or rows.since is None else change & later(key, rows.since),
        "class": classes.values,
        "score": result.get("score"),
        "key": key if rows.split else None,
        "date": result.get("change_time"),
        "last_unchanged": result.get("last_unchanged"),
        "confirmed": result.get("confirm_time"),
        "db": change_db(result, fit, bool(rows.split)),
        "there": result[series] > 0 if series else None,
        "power": result[series] if series and coming_and_going(result) else None,
    }
    arrays = {
        n: da.asarray(a.transpose(..., "y", "x").data) for n, a in layers.items() if a is not None
    }
    return arrays, block_of(arrays["change"], side), classes


def change_db(result: xr.Dataset, fit: Fit, by_date: bool) -> xr.DataArray | None:
    if "change_db" in result:
        return result["change_db"]
    if not (
        "before" in result and "after" in result and fit.sensors[0] == fit.sensors[-1] == "sar"
    ):
        return None
    before, after = result["before"], result["after"]
    if visitor := coming_and_going(result):
        before = result[described(result[visitor])["above"]]
        after = before + (result[visitor] if by_date else result[visitor].max("time"))
    return cast(
        xr.DataArray | None,
        10 * (np.log10(after.where(after > 0)) - np.log10(before.where(before > 0))),
    )


def _dates(parts: Parts, fit: Fit, times: np.ndarray | None, split: bool) -> Table:
    """By the dates of a sheet or a stay, else by its pixels' votes, else those of the pair."""
    dates = {"date": as_label(fit.after, min), "last_unchanged": as_label(fit.before, max)}
    table = {n: np.full(parts.size, dates.get(n)) for n in (*dates, "arrived", "left")}
    table |= {"first_date": table["date"], "last_date": table["date"]}
    for name in {*dates, "confirmed"} & parts.items.keys():
        votes = parts.items[name]
        missing = {"M": "NaT", "m": "NaT", "f": np.nan}.get(votes.value.dtype.kind, 0)
        table[name] = region_parts.commonest(votes, parts.size, missing)
        for end, share in (("first_date", 0), ("last_date", 1)) if name == "date" else ():
            table[end] = region_parts.ranked(votes, parts.size, share, missing)[0]
    if times is not None and split:
        return table | {"date": times[parts.totals["start"].astype(int)]}
    if times is not None:
        start, stop = (parts.totals[name].astype(int) for name in ("start", "stop"))
        table |= {"first_date": times[start], "last_date": times[stop - 1]}
        times, first = with_missing(times), np.where(start > 0, start, stop)
        table |= {"arrived": times[np.where(start > 0, start, -1)], "left": times[stop]}
        # A pixel's own date allows for its gaps, but is that of its first change.
        own = (table["date"] == times[first]) & ("last_unchanged" in parts.items)
        previous = times[first - 1]
        previous[own] = table["last_unchanged"][own]
        table |= {"date": times[first], "last_unchanged": previous}
    return table


def _parts_of(job: Job, _: Any, box: Box, layers: dict[str, np.ndarray]) -> Block:
    return region_parts.find_parts(job, (box[0].start, box[1].start), layers)


def _blocks(work: Work, job: Job, progress: bool | None) -> Iterator[tuple[Block, bool]]:
    """Each block in reading order, and whether it ends a row."""
    rows, columns = work.numblocks
    with progress_bar(
        step="Tracing objects", total=rows * columns, unit="block", shown=progress
    ) as bar:
        for (_, j), block in in_order(work.then(partial(_parts_of, job))):
            yield block, j == columns - 1
            bar.update()


def _finished(blocks: Iterator[tuple[Block, bool]], job: Job) -> Iterator[Parts]:
    """Whole regions. Only those that reach the current row of blocks are held."""
    held: list[Parts] = []
    edges: list[list[np.ndarray]] = []
    above = None
    for block, ends_row in blocks:
        yield block.whole
        start = sum(parts.size for parts in held)
        edges.append([np.where(edge < 0, -1, edge + start) for edge in block.edges])
        held.append(block.cut)
        if ends_row:
            parts, below = _joined_row(region_parts.concatenated(held), above, edges, job.corners)
            goes_on = np.isin(np.arange(parts.size), below)
            yield parts.select(~goes_on & (parts.totals["pixels"] >= job.min_pixels))
            above = np.append(np.cumsum(goes_on) - 1, -1)[below]
            held, edges = [parts.select(goes_on)], []


def _targets(blocks: Iterator[tuple[Block, bool]], job: Job, height: int) -> Iterator[Parts]:
    """As `_finished`, less the sidelobes. A part waits until all within their reach is read."""
    from sarcd_xr.algorithms.sidelobes import REACH

    bright: dict[int, list[Any]] = defaultdict(list)
    waiting: dict[int, list[Parts]] = defaultdict(list)
    lag, row = -(-REACH // height), 0

    def noted() -> Iterator[tuple[Block, bool]]:
        nonlocal row
        for block, ends_row in blocks:
            bright[row].append(block.bright)
            yield block, ends_row
            row += ends_row

    def released(last: int) -> Iterator[Parts]:
        for due in [n for n in waiting if n <= last]:
            index, power = map(np.concatenate, zip(*chain(*bright.values()), strict=True))
            order, parts = index.argsort(), region_parts.concatenated(waiting.pop(due))
            yield region_parts.without_sidelobes(parts, job, index[order], power[order])
            bright.pop(due - 2 * lag - 1, None)

    for parts in _finished(noted(), job):
        waiting[row].append(parts)
        yield from released(row - lag - 1)
    yield from released(row)


def _joined_row(
    parts: Parts, above: np.ndarray | None, edges: list[list[np.ndarray]], corners: bool
) -> tuple[Parts, np.ndarray]:
    """Join the parts that face each other. Also gives the part at each pixel of the last row."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    tops, bottoms, lefts, rights = zip(*edges, strict=True)
    above = np.full_like(np.hstack(tops), -1) if above is None else above
    sides = list(zip([above, *rights[:-1]], [np.hstack(tops), *lefts[1:]], strict=True))
    sides += [(a[:, 1:], b[:, :-1]) for pair in sides if corners for a, b in (pair, pair[::-1])]
    facing = np.stack([np.hstack(side) for side in zip(*sides, strict=True)])
    pairs = facing[:, (facing >= 0).all(axis=0)]
    pairs = pairs[:, np.equal(*parts.totals["stop"][pairs])]
    links = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(parts.size, parts.size))
    count, group = connected_components(links, directed=False)
    return parts.joined(group, count), np.append(group, -1)[np.hstack(bottoms)]


def _table(parts: Parts, job: Job, legend: Classes, fit: Fit, times: Any) -> Table:
    totals, items, count = parts.totals, parts.items, parts.size
    rows, columns = (totals[name] / totals["pixels"] + 0.5 for name in ("rows", "columns"))
    classes = region_parts.commonest(items["class"], count, 0).astype(int)
    db = totals["db"] / np.where(totals["db_pixels"], totals["db_pixels"], np.nan)
    if times is not None and not job.split:
        # A pixel may hold several stays, so their classes and signs come from their own dates.
        comes, goes = totals["start"] > 0, totals["stop"] < len(times)
        classes = np.array([0, *np.resize(legend.changes, 3)])[comes + 2 * goes]
        db = np.where(comes, db, -db)
    outlines = np.full(count, None)
    if job.geometry:
        outlines = region_parts.whole_outlines(items["outline"], count)
    bodies = {}
    if job.geometry and "power" in items:
        bodies["covariance"] = region_parts.body_covariances(items["power"], count, job.shape[1])
    return bodies | {
        "pixels": totals["pixels"].astype(int),
        "area_m2": totals["area"] / job.ground.distortion(rows, columns, job.shape),
        **_dates(parts, fit, times, job.split),
        "score": np.mean(
            region_parts.ranked(items["score"], count, 0.5, np.nan), axis=0, dtype=float
        )
        if "score" in items
        else np.full(count, np.nan),
        "change_db": db,
        "class_name": np.array(list(legend.legend), object)[classes],
        "bounds": np.stack([totals[n] for n in ("top", "left", "bottom", "right")], 1).astype(int),
        "centroid": np.stack([rows, columns], 1),
        "outline": outlines,
        "first": totals["first"],
        "start": totals["start"],
    }


def _as_regions(table: Table) -> Iterator[Region]:
    return map(Region._make, zip(*(_listed(table[name]) for name in Region._fields), strict=True))


def _listed(column: np.ndarray) -> list[Any]:
    """Plain values, with None for NaN and NaT."""
    if column.ndim == 2:
        return list(map(tuple, column.tolist()))
    values = list(column) if column.dtype.kind in "Mm" else column.tolist()
    for index in np.flatnonzero(np.isnan(column)) if column.dtype.kind in "fMm" else ():
        values[index] = None
    return values
