"""``events``: the changed objects of a result, as a table."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from sarcd_xr._progress import progress_bar
from sarcd_xr.errors import InputError
from sarcd_xr.geo.box import DEGREES
from sarcd_xr.geo.georef import placement, transformer
from sarcd_xr.geo.ground import Ground
from sarcd_xr.io.export import seams
from sarcd_xr.io.export.degrees import in_degrees
from sarcd_xr.io.export.regions import check_min_pixels, check_regions, region_tables
from sarcd_xr.io.store import catalog
from sarcd_xr.results import trees
from sarcd_xr.results.classes import coming_and_going
from sarcd_xr.results.labels import unmasked


class Events(NamedTuple):
    #: That of ``x``, ``y`` and ``geometry``; empty if there is none.
    crs: str
    is_on_earth: bool
    #: In batches. With no event, one empty batch, which still has the columns.
    frames: Iterator[pd.DataFrame]


def events(result: xr.Dataset | xr.DataTree, min_pixels: int = 1) -> pd.DataFrame:
    """A row for each changed object. For `decompose`, a row is one stay of one object.

    Parameters
    ----------
    min_pixels
        The smallest object to list.

    Returns
    -------
    pandas.DataFrame
        ``area_m2``, ``pixels``, ``date`` and ``last_unchanged`` (the dates on either side of the
        change), ``change_db``, ``class``, the centre ``x`` and ``y``, and a Shapely ``geometry``.
        A stay also has ``arrived``, its first date there, and ``left``, its first date gone; they
        are NaT beyond the series. Places are in the result's CRS, which is in ``attrs["crs"]``.

        A tree gives one table, with the column ``site``, and ``orbit`` if those were mapped apart.
        If its sites differ in their CRS, places are in longitude and latitude.

    Examples
    --------
    >>> import sarcd_xr
    >>> result = sarcd_xr.simulate.flood_pair()[0].sarcd.threshold()
    >>> result.sarcd.events(min_pixels=100)["class"].unique().tolist()
    ['darker']
    """
    found = events_of(result, min_pixels, False)
    table = pd.concat(found.frames, ignore_index=True)
    table.attrs["crs"] = found.crs or None
    return table


def events_of(result: Any, min_pixels: int, progress: bool | None, degrees: bool = False) -> Events:
    """With ``degrees``, places are in longitude and latitude, or else in columns and rows."""
    if trees.is_tree(result):
        return _of_tree(trees.recipes_of(result), min_pixels, progress, degrees)
    check_regions(result, min_pixels)
    crs, transform = placement(result, result["change"])[1:]
    ground = Ground(crs, transform)
    if degrees and not ground.is_on_earth:
        crs, ground = "", Ground("", None)
    frames = _frames(unmasked(result), ground, min_pixels, progress)
    if degrees and crs:
        return Events(DEGREES, True, map(partial(_in_degrees, ground), frames))
    return Events(crs, ground.is_on_earth, frames)


def _frames(
    result: xr.Dataset, ground: Ground, min_pixels: int, progress: bool | None
) -> Iterator[pd.DataFrame]:
    import shapely

    def placed(rows: Any, columns: Any) -> Any:
        return (columns, rows) if ground.transform is None else ground.on_map(rows, columns)

    dates = ["last_unchanged", *["arrived", "left"] * bool(coming_and_going(result))]
    for table in region_tables(result, min_pixels=min_pixels, progress=progress):
        x, y = placed(*table["centroid"].T)
        outlines = shapely.transform(table["outline"], lambda p: np.stack(placed(*p.T[::-1]), 1))
        yield pd.DataFrame(
            {
                "area_m2": table["area_m2"].round(4),
                **{name: table[name] for name in ("pixels", "date")},
                "change_db": table["change_db"].round(3),
                "class": table["class_name"],
                **{name: table[name] for name in dates},
                **{"x": x, "y": y, "geometry": outlines},
            }
        )


def _in_degrees(ground: Ground, frame: pd.DataFrame) -> pd.DataFrame:
    outlines, crs = in_degrees(frame["geometry"].to_numpy(), ground), ground.crs
    x, y = transformer(crs.to_wkt(), DEGREES).transform(list(frame["x"]), list(frame["y"]))  # type: ignore[union-attr]
    return frame.assign(x=np.array(x, float), y=np.array(y, float), geometry=outlines)


def _of_tree(
    recipes: dict[trees.Path, trees.Recipe], min_pixels: int, progress: Any, degrees: bool
) -> Events:
    from sarcd_xr.geo import sites

    check_min_pixels(min_pixels)
    systems = {sites.crs_name(recipe.crs): recipe.crs for recipe in recipes.values() if recipe.crs}
    is_on_earth = bool(systems) and all(map(sites.is_on_earth, systems))
    degrees = is_on_earth and (degrees or len(systems) > 1)
    crs = DEGREES if degrees else next(iter(systems.values()), "")
    frames = _site_frames(recipes, crs, min_pixels, progress)
    return Events(crs, is_on_earth, (_in_degrees(g, f) if degrees else f for g, f in frames))


def _site_frames(
    recipes: dict[trees.Path, trees.Recipe], crs: str, min_pixels: int, progress: bool | None
) -> Iterator[tuple[Ground, pd.DataFrame]]:
    """One site is open at a time. What reaches the edge of a cell waits for the other cells."""
    from sarcd_xr.geo import sites

    orbits = {path: trees.orbit_of(path, recipe) for path, recipe in recipes.items()}
    missing, grounds, held = {}, {}, defaultdict(list)
    for path in progress_bar(recipes, step="Tracing objects", unit="site", shown=progress):
        try:
            result = recipes[path].make()
        except InputError as error:
            missing[path] = str(error)
            continue
        check_regions(result)
        wkt, transform = placement(result, result["change"])[1:]
        if crs and not (wkt and transform):
            raise InputError(f"The site {trees.title(path)} has no CRS, and others have. Set it.")
        site = "/".join(map(trees.site_name, path[:-1] if orbits[path] else path))
        labels = {"site": site} | ({"orbit": orbits[path] or ""} if any(orbits.values()) else {})
        ground, edge = Ground(wkt, transform), sites.edge_of(site, wkt)
        for frame in _frames(unmasked(result), ground, 1 if edge else min_pixels, False):
            for place, (name, label) in enumerate(labels.items()):
                frame.insert(place, name, pd.Series([label] * len(frame), dtype=str))
            if edge and (cut := seams.reaches(frame, edge, ground.pixel)).any():
                grounds[sites.crs_name(wkt)] = ground
                held[sites.crs_name(wkt)].append(frame[cut])
                frame = frame[~cut]
            yield ground, frame[frame["pixels"] >= min_pixels]
    for name, pieces in held.items():
        frame = seams.joined(pd.concat(pieces, ignore_index=True))
        yield grounds[name], frame[frame["pixels"] >= min_pixels]
    if len(missing) == len(recipes):
        raise InputError(f"No site has a result:{catalog.listing(missing)}")
    catalog.warn_of_missing(missing, len(recipes))
