"""``events``: the changed objects of a result, as a table."""

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from sarcd_xr.errors import InputError
from sarcd_xr.geo.box import DEGREES
from sarcd_xr.geo.georef import placement, transformer
from sarcd_xr.geo.ground import Ground
from sarcd_xr.io.export import seams
from sarcd_xr.io.export.degrees import in_degrees
from sarcd_xr.io.export.regions import Rows, Table, check_regions, region_tables
from sarcd_xr.io.store import catalog
from sarcd_xr.results import trees
from sarcd_xr.results.classes import coming_and_going, extent_by_date
from sarcd_xr.results.edited import one_map


class Events(NamedTuple):
    #: That of ``x``, ``y`` and ``geometry``; empty if there is none.
    crs: str
    is_on_earth: bool
    #: In batches. With no event, one empty batch, which still has the columns.
    frames: Iterator[pd.DataFrame]
    #: Whether places are columns and rows, for want of a transform.
    is_in_pixels: bool = False


def events(
    result: xr.Dataset | xr.DataTree,
    min_pixels: int = 1,
    *,
    split: Literal["date"] | None = None,
    since: Any = None,
) -> pd.DataFrame:
    """A row for each changed object. For `decompose`, a row is one stay of one object.

    Parameters
    ----------
    min_pixels
        The smallest object to list.
    split
        With ``"date"``, a row is one connected piece on one date. For `breaks` that is the pixels
        that changed on it, and for `monitor` those confirmed on it. For `decompose` and
        ``flood(each=True)`` it is what is there on that date, such as a whole ship. Its
        sidelobes get no rows.
    since
        Only what changed after this moment, or for `monitor` was confirmed after it.

    Returns
    -------
    pandas.DataFrame
        ``id``, ``area_m2``, ``pixels``, ``date`` and ``last_unchanged`` (the dates on either side
        of the change), ``change_db``, ``class``, the median ``score``, ``length_m``, ``width_m``,
        ``heading``, the centre ``x`` and ``y``, and a Shapely ``geometry``. Without a CRS the sizes
        are ``length_pixels`` and ``width_pixels``. Places are in the CRS of ``attrs["crs"]``.

        Unless it is split, a row has the ``first_date`` and the ``last_date`` of its pixels. A stay
        also has ``arrived``, its first date there, and ``left``, its first date gone; they are NaT
        beyond the series. An alert of `monitor` has the date on which it was ``confirmed``.

        A tree gives one table, with the column ``site``, and ``orbit`` if those were mapped apart.
        If its sites differ in their CRS, places are in longitude and latitude.

    Examples
    --------
    >>> import sarcd_xr
    >>> result = sarcd_xr.simulate.flood_pair()[0].sarcd.threshold()
    >>> result.sarcd.events(min_pixels=100)["class"].unique().tolist()
    ['darker']
    """
    found = events_of(result, Rows(min_pixels, split, since), False)
    table = pd.concat(found.frames, ignore_index=True)
    table.attrs["crs"] = found.crs or None
    return table


def events_of(result: Any, rows: Rows, progress: bool | None, degrees: bool = False) -> Events:
    """With ``degrees``, places are in longitude and latitude, or else in columns and rows."""
    if trees.is_tree(result):
        return _of_tree(trees.recipes_of(result), rows, progress, degrees)
    check_regions(result, rows)
    result = one_map(result)
    crs, transform = placement(result, result["change"])[1:]
    ground = Ground(crs, transform)
    if degrees and not ground.is_on_earth:
        crs, ground = "", Ground("", None)
    frames = _frames(result, ground, rows, progress)
    if degrees and crs:
        return Events(DEGREES, True, map(partial(_in_degrees, ground), frames))
    return Events(crs, ground.is_on_earth, frames, ground.transform is None)


def _frames(
    result: xr.Dataset, ground: Ground, rows: Rows, progress: bool | None
) -> Iterator[pd.DataFrame]:
    import shapely

    from sarcd_xr.geo.axes import axes_of

    def placed(rows: Any, columns: Any) -> Any:
        return (columns, rows) if ground.transform is None else ground.on_map(rows, columns)

    has_stays, is_alert = bool(coming_and_going(result)), "confirm_time" in result
    dates = ["last_unchanged"] * (not (rows.split and extent_by_date(result)))
    dates += [] if rows.split else [*["arrived", "left"] * has_stays, "first_date", "last_date"]
    key = (
        ("confirmed" if is_alert else "date") if rows.split else "first_date" if has_stays else None
    )
    (_, width), _, transform = placement(result, result["change"])
    for table in region_tables(result, rows, progress=progress):
        x, y = placed(*table["centroid"].T)
        outlines = shapely.transform(table["outline"], lambda p: np.stack(placed(*p.T[::-1]), 1))
        shapes, sizes = table["outline"], table["pixels"]
        shapes, sizes = (outlines, table["area_m2"]) if ground.crs else (shapes, sizes)
        yield pd.DataFrame(
            {
                "area_m2": table["area_m2"].round(4),
                **{name: table[name] for name in ("pixels", "date")},
                "change_db": table["change_db"].round(3),
                "class": pd.Series(table["class_name"], dtype=str),
                **{name: table[name] for name in [*dates, *["confirmed"] * is_alert]},
                "id": _ids(table, key, width, transform),
                "score": table["score"],
                **axes_of(shapes, sizes, ground, table.get("covariance")),
                **{"x": x, "y": y, "geometry": outlines},
            }
        )


def _ids(table: Table, key: str | None, width: int, transform: Any) -> pd.Series:
    """The place of each one's first pixel, after any date that tells it from others."""
    row, column = np.divmod(table["first"], width)
    x, y, digits = column, row, 0
    if transform is not None:
        x, y = Ground("", transform).on_map(row + 0.5, column + 0.5)
        side = np.hypot(*np.transpose(transform.column_vectors[:2])).min()
        digits = max(int(np.ceil(-np.log10(side / 2))), 0)
    names = [f"x{a:.{digits}f}y{b:.{digits}f}" for a, b in zip(x.tolist(), y.tolist(), strict=True)]
    if key and table[key].dtype != object:
        dates, index = np.unique(table[key], return_inverse=True)
        texts = np.datetime_as_string(dates, "s") if dates.dtype.kind == "M" else dates.astype(str)
        days = [re.sub(r"T00:00:00|[-:]|\.0$", "", text) for text in texts]
        names = [f"{days[n]}_{name}" for n, name in zip(index.tolist(), names, strict=True)]
    return pd.Series(names, dtype=str)


def _in_degrees(ground: Ground, frame: pd.DataFrame) -> pd.DataFrame:
    outlines, crs = in_degrees(frame["geometry"].to_numpy(), ground), ground.crs
    x, y = transformer(crs.to_wkt(), DEGREES).transform(list(frame["x"]), list(frame["y"]))  # type: ignore[union-attr]
    return frame.assign(x=np.array(x, float), y=np.array(y, float), geometry=outlines)


def _of_tree(
    recipes: dict[trees.Path, trees.Recipe], rows: Rows, progress: Any, degrees: bool
) -> Events:
    from sarcd_xr.geo import sites

    rows.check()
    systems = {sites.crs_name(recipe.crs): recipe.crs for recipe in recipes.values() if recipe.crs}
    is_on_earth = bool(systems) and all(map(sites.is_on_earth, systems))
    degrees = is_on_earth and (degrees or len(systems) > 1)
    crs = DEGREES if degrees else next(iter(systems.values()), "")
    frames = _site_frames(recipes, crs, rows, progress)
    return Events(crs, is_on_earth, (_in_degrees(g, f) if degrees else f for g, f in frames))


def _site_frames(
    recipes: dict[trees.Path, trees.Recipe], crs: str, rows: Rows, progress: bool | None
) -> Iterator[tuple[Ground, pd.DataFrame]]:
    """One site is open at a time. What reaches the edge of a cell waits for the other cells."""
    from sarcd_xr.geo import sites

    orbits = {path: trees.orbit_of(path, recipe) for path, recipe in recipes.items()}
    grounds, held, corners = {}, defaultdict(list), False
    for path, result in catalog.each_site(recipes, "Tracing objects", progress):
        check_regions(result, rows)
        result = one_map(result)
        corners = bool(rows.split and coming_and_going(result))
        wkt, transform = placement(result, result["change"])[1:]
        if crs and not (wkt and transform):
            raise InputError(f"The site {trees.title(path)} has no CRS, and others have. Set it.")
        site = "/".join(map(trees.site_name, path[:-1] if orbits[path] else path))
        labels = {"site": site} | ({"orbit": orbits[path] or ""} if any(orbits.values()) else {})
        ground, edge = Ground(wkt, transform), sites.edge_of(site, wkt)
        for frame in _frames(result, ground, rows._replace(min_pixels=1) if edge else rows, False):
            frame["id"] = (f"{orbits[path]}_" if orbits[path] else "") + frame["id"]
            for place, (name, label) in enumerate(labels.items()):
                frame.insert(place, name, pd.Series([label] * len(frame), dtype=str))
            if edge and (cut := seams.reaches(frame, edge, ground.pixel)).any():
                grounds[sites.crs_name(wkt)] = ground
                held[sites.crs_name(wkt)].append(frame[cut])
                frame = frame[~cut]
            yield ground, frame[frame["pixels"] >= rows.min_pixels]
    for name, pieces in held.items():
        frame = seams.joined(
            pd.concat(pieces, ignore_index=True), grounds[name], bool(rows.split), corners
        )
        yield grounds[name], frame[frame["pixels"] >= rows.min_pixels]
