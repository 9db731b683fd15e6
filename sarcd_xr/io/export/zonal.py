"""``zonal``: how much of each polygon changed, and when."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.task_spec import Task

from sarcd_xr._progress import progress_bar
from sarcd_xr.errors import InputError, warn
from sarcd_xr.geo.georef import placement
from sarcd_xr.geo.ground import Ground
from sarcd_xr.io.export.regions import block_of, check_regions
from sarcd_xr.io.read.vectors import Zones, read_zones
from sarcd_xr.io.store.catalog import each_site
from sarcd_xr.results import trees
from sarcd_xr.results.dates import watched
from sarcd_xr.results.edited import one_map
from sarcd_xr.results.labels import with_missing
from sarcd_xr.tiling.grid import Box
from sarcd_xr.tiling.layers import Position
from sarcd_xr.tiling.run.work import Work, in_order, reading

if TYPE_CHECKING:
    from sarcd_xr.geo.edges import Edges

_EPOCH = pd.Timestamp(0)


def zonal(
    result: xr.Dataset | xr.DataTree,
    zones: Any,
    by: str | None = None,
    freq: str | None = None,
    *,
    progress: bool | None = None,
) -> pd.DataFrame:
    """A row for each zone, with the area that changed in it.

    A pixel counts by the share of it that a zone covers. So zones may overlap, or be smaller than a
    pixel. A lazy result is read a block at a time, and only where there are zones.

    Parameters
    ----------
    zones
        Polygons, in any form that ``area=`` takes.
    by
        The column that names them. Polygons that share a name are one zone. By default each is a
        zone of its own, which is named by its index.
    freq
        A pandas frequency, such as ``"MS"`` for months. There is then a row for each zone and
        period, and a pixel counts in the period of its own date.
    progress
        Show a progress bar. By default only in a terminal or notebook.

    Returns
    -------
    pandas.DataFrame
        ``zone``, the start of the ``period`` if ``freq`` is given, ``zone_m2``, ``valid_m2``,
        ``changed_m2``, its ``share`` of the valid ground, and the mean ``score`` of that ground.
        The sites of a tree are added up, but orbits that were mapped apart keep their own rows.

    Examples
    --------
    >>> import sarcd_xr, shapely
    >>> result = sarcd_xr.simulate.flood_pair()[0].sarcd.flood()
    >>> table = result.sarcd.zonal(shapely.box(*result.rio.bounds()))
    >>> round(float(table.share[0]), 4) == round(float(result.change.mean()), 4)
    True
    """
    offset, found = _offset(freq), read_zones(zones, by)
    totals = defaultdict[str | None, _Totals](partial(_Totals, found, offset is not None))
    for orbit, site in _maps(result, progress):
        check_regions(site)
        totals[orbit].add(one_map(site), progress if site is result else False)
    if not any(own.is_touched for own in totals.values()):
        raise found.area.misses("the result", *next(iter(totals.values())).grid)
    ends = [date for own in totals.values() for date in own.ends]
    periods = None if offset is None else _periods(ends, offset)
    tables = [own.table(periods) for own in totals.values()]
    for orbit, table in zip(totals, tables, strict=True) if any(totals) else ():
        table.insert(1, "orbit", orbit or "")
    return pd.concat(tables, ignore_index=True)


def _offset(freq: Any) -> Any:
    try:
        # pandas no longer takes these three, which can mean only one thing here.
        spelt = {"M": "MS", "Q": "QS", "Y": "YS"}.get(freq, freq)
        offset = None if freq is None else pd.tseries.frequencies.to_offset(spelt)
        if offset is not None and _EPOCH + offset < _EPOCH + pd.Timedelta(hours=1):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"freq={freq!r} is not a pandas frequency of an hour or more. Use 'D' for days, 'W' "
            "for weeks, 'MS' for months or 'YS' for years."
        ) from None
    return offset


def _periods(dates: list[Any], offset: Any) -> pd.DatetimeIndex:
    """The start of each period from that of the first date to that of the last."""
    known = pd.DatetimeIndex(dates).dropna().sort_values()
    if known.empty:
        return known
    labels = pd.DatetimeIndex(pd.Series(0, known).resample(offset).size().index)
    # pandas names weeks, and months such as "ME", by their last day.
    is_end = pd.Grouper(freq=offset).closed == "right"  # type: ignore[attr-defined, unused-ignore]
    return pd.DatetimeIndex(labels - offset + pd.Timedelta(days=1) if is_end else labels)


def _maps(result: Any, progress: bool | None) -> Iterator[tuple[str | None, Any]]:
    """Each site's result, with its orbit if those were mapped apart."""
    import shapely

    if not trees.is_tree(result):
        yield None, result
        return
    recipes = trees.recipes_of(result)
    paths, orbits = list(recipes), [trees.orbit_of(*site) for site in recipes.items()]
    # Footprints are good to about this many degrees.
    inner = shapely.buffer([recipe.footprint for recipe in recipes.values()], -2e-4)
    for a, b in shapely.STRtree(inner).query(inner, "intersects").T:
        if a < b and orbits[a] == orbits[b]:
            warn(
                f"Some sites overlap, such as {trees.title(paths[a])} and {trees.title(paths[b])}, "
                "and their common ground counts for each. Call zonal on each site to avoid that."
            )
            break
    for path, site in each_site(recipes, "Adding up zones", progress):
        yield trees.orbit_of(path, recipes[path]), site


def _block_sums(
    edges: "Edges",
    zones: np.ndarray,
    box: Box,
    ground: Ground,
    shape: tuple[int, int],
    layers: dict[str, np.ndarray],
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The zone and the sums of each polygon, and the dates of their groups."""
    from sarcd_xr.geo.coverage import polygon_sums

    changed, dates = layers["change"] & layers["valid"], None
    groups = np.add(changed, layers["valid"], dtype=np.int32) - 1
    if "change_time" in layers:
        dates, index = np.unique(layers["change_time"][changed], return_inverse=True)
        groups[changed] = index + 1
    score = layers.get("score", np.broadcast_to(np.float32(np.nan), groups.shape))
    return zones, polygon_sums(edges, box, ground.areas_over(box, shape), groups, score), dates


def _tasks(
    read: Work, edges: "Edges", owners: np.ndarray, ground: Ground, positions: Sequence[Position]
) -> Any:
    """Each task carries only the edges that bear on its block."""
    reads, needed = read.make(positions)
    tasks = []
    for box, layers in zip(map(read.box, positions), reads, strict=True):
        own, near = edges.near(*box)
        sums = partial(_block_sums, near, owners[own], box, ground, read.shape)  # type: ignore[arg-type]
        tasks.append(Task(None, sums, layers))
    return tasks, needed


class _Totals:
    """The sums of the zones over any number of maps."""

    def __init__(self, zones: Zones, is_dated: bool) -> None:
        self._zones, self._is_dated, count = zones, is_dated, len(zones.labels)
        #: For each zone, as the columns of `polygon_sums` with one group.
        self._sums, self._areas = np.zeros((count, 4)), np.full(count, np.nan)
        #: The changed area of some zones, on some dates.
        self._dated = [(np.empty(0, int), np.empty(0, "M8[us]"), np.empty(0))]
        self.ends: list[Any] = []
        self.is_touched, self._unit = False, 1.0

    def add(self, result: xr.Dataset, progress: bool | None) -> None:
        from sarcd_xr.geo.coverage import CHANGED

        self.grid = shape, crs, transform = placement(result, result["change"])
        outline, ground = self._zones.area.on(shape, crs, transform), Ground(crs, transform)
        owners, self._unit = self._zones.owners[outline.sources], 1.0 if ground.crs else np.nan
        # The first map that a zone touches gives its area.
        wanted = np.isnan(self._areas) & np.isin(np.arange(len(self._areas)), owners)
        self._areas[wanted] = self._zones.areas(wanted, ground)
        self._ground, self.is_touched = ground, self.is_touched or bool(owners.size)
        ends, names = watched(result), ["change", "valid", "score"]
        if self._is_dated:
            names += ["change_time"]
            if result.get("change_time", np.array(ends[0])).dtype.kind != "M":
                raise InputError("freq= needs dates, and this result has none. Leave it out.")
            self.ends += ends
        layers = {name: result[name].data for name in names if name in result}
        read = reading(layers, block_of(layers["change"]))
        work = read._replace(make=partial(_tasks, read, outline.edges, owners, ground))
        todo = _under(outline.edges.bounds, work)
        with progress_bar(
            step="Adding up zones", total=int(todo.sum()), unit="block", shown=progress
        ) as bar:
            for _, (zones, sums, dates) in in_order(work, todo):
                changed = sums[:, CHANGED:]
                np.add.at(self._sums, zones, np.column_stack([sums[:, :CHANGED], changed.sum(1)]))
                if self._is_dated:
                    dates = np.array(ends[:1]) if dates is None else dates
                    i, j = np.nonzero(changed)
                    self._dated.append((zones[i], dates[j], changed[i, j]))
                    self.ends += list(dates)
                bar.update()

    def table(self, periods: pd.DatetimeIndex | None) -> pd.DataFrame:
        valid, scored, score, changed = self._sums.T
        missed, rows = np.isnan(self._areas), np.arange(len(valid))
        self._areas[missed] = self._zones.areas(missed, self._ground)
        columns: dict[str, Any] = {}
        if periods is not None:
            zones, dates, areas = map(np.concatenate, zip(*self._dated, strict=True))
            starts, is_undated = periods.to_numpy(), np.isnat(dates)
            index = np.where(is_undated, len(starts), starts.searchsorted(dates, "right") - 1)
            # Pixels that a user added to `change` have no date, and get a period without one.
            starts = with_missing(starts) if is_undated.any() or periods.empty else starts
            cells = zones * len(starts) + index
            changed = np.bincount(cells, areas, len(valid) * len(starts)).astype(float)
            rows, columns = rows.repeat(len(starts)), {"period": np.tile(starts, len(valid))}
        return pd.DataFrame(
            {
                "zone": self._zones.labels.take(rows),
                **columns,
                "zone_m2": (self._areas * self._unit).round(4)[rows],
                "valid_m2": (valid * self._unit).round(4)[rows],
                "changed_m2": (changed * self._unit).round(4),
                "share": np.minimum(changed / np.where(valid, valid, np.nan)[rows], 1),
                "score": (score / np.where(scored, scored, np.nan))[rows],
            }
        )


def _under(bounds: np.ndarray, work: Work) -> np.ndarray:
    """Which blocks lie under any of these boxes."""
    edges = bounds / np.tile(work.block[::-1], 2)
    todo = np.zeros(work.numblocks, bool)
    spans = pd.DataFrame(np.hstack([np.floor(edges[:, :2]).clip(0), np.ceil(edges[:, 2:])]))
    for left, top, right, bottom in spans.drop_duplicates().to_numpy(int):
        todo[top:bottom, left:right] = True
    return todo
