"""The connected regions of a change map, found block by block and joined across block edges."""

from collections.abc import Iterator
from itertools import islice, product
from numbers import Integral
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from sarcd_xr._progress import progress_bar
from sarcd_xr.errors import InputError
from sarcd_xr.geo.georef import placement
from sarcd_xr.geo.ground import Ground
from sarcd_xr.io.export import region_parts
from sarcd_xr.io.export.region_parts import Block, Job, Parts
from sarcd_xr.results.classes import classes_of
from sarcd_xr.results.fit import Fit
from sarcd_xr.results.released import described

_BLOCK = 1024
_BLOCKS_AT_ONCE = 8

#: The fields of `Region`, each with one entry per region, and ``first``, the first pixel's index.
Table = dict[str, np.ndarray]


class Region(NamedTuple):
    """Changed pixels that share edges. Positions count from the image's outer corner."""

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
    #: A Shapely polygon in (column, row), if it was asked for.
    outline: Any


def regions(result: xr.Dataset, *, min_pixels: int = 1, geometry: bool = True) -> Iterator[Region]:
    """The 4-connected regions of ``change``. Only their order depends on the chunks."""
    tables = region_tables(result, min_pixels=min_pixels, geometry=geometry)
    return (region for table in tables for region in _as_regions(table))


def largest_regions(result: xr.Dataset, count: int) -> list[Region]:
    """The regions with the most pixels, largest first, without outlines."""
    best: Table = {}
    for table in region_tables(result, geometry=False):
        both = {n: np.concatenate([best[n], table[n]]) for n in best} or table
        order = np.lexsort((both["first"], -both["pixels"]))[:count]
        best = {name: column[order] for name, column in both.items()}
    return list(_as_regions(best)) if best else []


def check_regions(result: xr.Dataset, min_pixels: int = 1) -> None:
    """Raise unless the result has regions to find. Computes nothing."""
    if "change" not in result or set(result["change"].dims) != {"y", "x"}:
        raise InputError(
            "Regions need a detector's result, with a (y, x) variable 'change'. Write other "
            "images as GeoTIFF or Zarr."
        )
    if not isinstance(min_pixels, Integral) or min_pixels < 1:
        raise InputError(f"min_pixels must be a whole number of 1 or more, not {min_pixels!r}.")


def region_tables(
    result: xr.Dataset, *, min_pixels: int = 1, geometry: bool = True, progress: bool | None = False
) -> Iterator[Table]:
    """The regions in batches of columns, which spares making an object for each."""
    check_regions(result, min_pixels)
    shape, wkt, transform = placement(result, result["change"])
    job = Job(shape, Ground(wkt, transform), min_pixels, geometry)
    fit = Fit.of(result) if "sarcd" in result.attrs else Fit()
    layers, names = _layers(result, fit)
    batches = _finished(_blocks(layers, job, progress), job)
    return (_table(parts, job, names, _after_date(fit)) for parts in batches if parts.size)


def _layers(result: xr.Dataset, fit: Fit) -> tuple[dict[str, Any], list[str]]:
    """The lazy (y, x) arrays that describe regions, and the class names."""
    result = result if result["change"].chunks else result.chunk({"y": _BLOCK, "x": _BLOCK})
    change = result["change"] > 0
    if "valid" in result:
        change = change & (result["valid"] > 0)
    classes, legend, _ = classes_of(result.assign(change=change))
    layers = {
        "change": change,
        "class": classes,
        "date": result.get("change_time"),
        "db": _change_db(result, fit),
    }
    arrays = {n: da.asarray(a.transpose("y", "x").data) for n, a in layers.items() if a is not None}
    # Whole chunks make a block, so that none is read twice.
    sides = [_BLOCK // size * size or min(size, 2 * _BLOCK) for size in arrays["change"].chunksize]
    return {name: array.rechunk(tuple(sides)) for name, array in arrays.items()}, list(legend)


def _change_db(result: xr.Dataset, fit: Fit) -> xr.DataArray | None:
    if "change_db" in result:
        return result["change_db"]
    if not (
        "before" in result and "after" in result and fit.sensors[0] == fit.sensors[-1] == "sar"
    ):
        return None
    before, after = result["before"], result["after"]
    for array in result.values():
        if (under := described(array).get("above")) in result and "n_changes" in result:
            # What comes and goes may be the same on the first date and the last.
            returns, lit = result["n_changes"] > 1, array.where(array > 0, 0)
            on = result[under] + lit.sum("time") / (lit > 0).sum("time").clip(min=1)
            before, after = before.where(~returns, result[under]), after.where(~returns, on)
    return 10 * (np.log10(after.where(after > 0)) - np.log10(before.where(before > 0)))


def _after_date(fit: Fit) -> Any:
    """The first date of a pair's second period."""
    if not fit.after:
        return None
    label = min(fit.after)
    try:
        return np.datetime64(label) if isinstance(label, str) and "-" in label else label
    except ValueError:
        return label


def _blocks(
    layers: dict[str, Any], job: Job, progress: bool | None
) -> Iterator[tuple[Block, bool]]:
    """Each block in reading order, and whether it ends a row."""
    rows, columns = layers["change"].numblocks
    height, width = layers["change"].chunksize
    positions = product(range(rows), range(columns))
    with progress_bar(total=rows * columns, unit="block", shown=progress) as bar:
        while batch := list(islice(positions, _BLOCKS_AT_ONCE)):
            tasks = [
                dask.delayed(region_parts.find_parts)(
                    job, (i * height, j * width), {n: a.blocks[i, j] for n, a in layers.items()}
                )
                for i, j in batch
            ]
            for (_, j), block in zip(batch, dask.compute(*tasks), strict=True):
                yield block, j == columns - 1
                bar.update()


def _finished(blocks: Iterator[tuple[Block, bool]], job: Job) -> Iterator[Parts]:
    """Whole regions. Only those that reach the current row of blocks are held."""
    held: list[Parts] = []
    edges: list[list[np.ndarray]] = []
    above = np.full(job.shape[1], -1)
    for block, ends_row in blocks:
        yield block.whole
        start = sum(parts.size for parts in held)
        edges.append([np.where(edge < 0, -1, edge + start) for edge in block.edges])
        held.append(block.cut)
        if ends_row:
            parts, below = _joined_row(region_parts.concatenated(held), above, edges)
            goes_on = np.isin(np.arange(parts.size), below)
            yield parts.select(~goes_on & (parts.totals["pixels"] >= job.min_pixels))
            above = np.append(np.cumsum(goes_on) - 1, -1)[below]
            held, edges = [parts.select(goes_on)], []


def _joined_row(
    parts: Parts, above: np.ndarray, edges: list[list[np.ndarray]]
) -> tuple[Parts, np.ndarray]:
    """Join the parts that face each other. Also gives the part at each pixel of the last row."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    tops, bottoms, lefts, rights = zip(*edges, strict=True)
    facing = np.stack([np.concatenate([above, *rights[:-1]]), np.concatenate([*tops, *lefts[1:]])])
    pairs = facing[:, (facing >= 0).all(axis=0)]
    links = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(parts.size, parts.size))
    count, group = connected_components(links, directed=False)
    return parts.joined(group, count), np.append(group, -1)[np.concatenate(bottoms)]


def _table(parts: Parts, job: Job, class_names: list[str], date: Any) -> Table:
    totals, items, count = parts.totals, parts.items, parts.size
    rows, columns = (totals[name] / totals["pixels"] + 0.5 for name in ("rows", "columns"))
    dates = np.full(count, date)
    if "date" in items:
        missing = {"M": "NaT", "m": "NaT", "f": np.nan}.get(items["date"].value.dtype.kind, 0)
        dates = region_parts.commonest(items["date"], count, missing)
    classes = region_parts.commonest(items["class"], count, 0).astype(int)
    outlines = np.full(count, None)
    if job.geometry:
        outlines = region_parts.whole_outlines(items["outline"], count)
    return {
        "pixels": totals["pixels"].astype(int),
        "area_m2": totals["area"] / job.ground.distortion(rows, columns, job.shape),
        "date": dates,
        "change_db": totals["db"] / np.where(totals["db_pixels"], totals["db_pixels"], np.nan),
        "class_name": np.array(class_names, object)[classes],
        "bounds": np.stack([totals[n] for n in ("top", "left", "bottom", "right")], 1).astype(int),
        "centroid": np.stack([rows, columns], 1),
        "outline": outlines,
        "first": totals["first"],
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
