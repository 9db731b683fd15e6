"""Opening an archive as a tree of sites."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

from sarcd_xr._types import DataTree
from sarcd_xr.errors import InputError
from sarcd_xr.io.clean.units import check_unit
from sarcd_xr.io.read.report import selection_of
from sarcd_xr.io.read.vectors import read_areas
from sarcd_xr.results.fit import UnitName
from sarcd_xr.results.trees import node_name, tree_of


def open_sites(
    source: Any,
    sites: Any = None,
    by: str | None = None,
    *,
    unit: UnitName | None = None,
    bbox: Sequence[float] | None = None,
    area: Any = None,
    time: Any = None,
    bands: Sequence[str] | None = None,
    times: Iterable[Any] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    collections: str | Sequence[str] | None = None,
    query: Mapping[str, Any] | None = None,
    sign: Callable[[str], str] | None = None,
    max_items: int | None = None,
) -> DataTree:
    """Open a region of any size, or many places, as a tree with a lazy stack for each site.

    Each site has a grid of its own, in its own UTM zone, and is opened with the ground around it.
    Images that all came in the neighbouring zone stay in that, and so are not resampled.
    A detector learns from all of that, and decides only inside the site. On the tree, it maps
    every site: ``sites.sarcd.breaks().sarcd.write("run/")``.

    Parameters
    ----------
    source
        What `open_stack` or `open_stac` takes. The images must be georeferenced.
    sites
        Polygons, as for ``area``. By default, or with ``"grid"``, the sites are those cells of a
        fixed 100 km UTM grid that hold data, each trimmed to its data.
    by
        The column that names the polygons. Those with one name are one site. By default a site is
        named for its index.
    unit, time
        As for `open_stack`.
    bbox, area
        The region. A site is cut to it, and one outside it is left out.
    bands, times, storage_options
        For files, as for `open_stack`.
    collections, query, sign, max_items
        For STAC, as for `open_stac`. The number of items has no limit by default.

    Returns
    -------
    xarray.DataTree
        A child for each site. Only the headers of the files have been read.
    """
    from sarcd_xr.io.read.sites import archives, recipes

    is_grid = sites is None or (isinstance(sites, str) and sites == "grid")
    if is_grid and by is not None:
        raise InputError(
            "by= names a column of the polygons in sites=. Give those, or leave it out."
        )
    areas = None if is_grid else read_areas(sites, by, "sites=")
    selection = selection_of(bbox, time, area)
    for_files = {"bands": bands, "times": times, "storage_options": storage_options}
    for_stac = {"collections": collections, "query": query, "sign": sign, "max_items": max_items}
    archive = archives.opened(source, selection, areas, check_unit(unit), for_files, for_stac)
    found = recipes.of_sites(archive, areas, replace(selection, start=None, stop=None))
    return cast(DataTree, tree_of({(node_name(name),): recipe for name, recipe in found.items()}))
