"""Trees of sites, whose nodes are opened or fitted only when their data is first used.

A node holds a `Recipe` until then. So a tree of thousands takes no time and little room, and a run
hands the recipes to the workers.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sarcd_xr.errors import InputError, warn
from sarcd_xr.geo.georef import placement
from sarcd_xr.results.record import read_record
from sarcd_xr.tiling.sources import direct_source

#: On the root of a tree of results: the method and its options, as JSON text.
CALL = "sarcd_call"
#: On the node of a site that has no data: why not.
FAILURE = "failure"
#: xarray takes a slash and these names for a path, so look-alikes stand in for them.
_SLASH, _DOTS = "\N{DIVISION SLASH}", {".": "\N{ONE DOT LEADER}", "..": "\N{TWO DOT LEADER}"}
#: Where a DataTree keeps its Dataset, which is private to xarray.
_SLOTS = ("_data_variables", "_node_coord_variables", "_node_dims", "_node_indexes")
_SLOTS += ("_attrs", "_encoding")  # type: ignore[assignment]

Path = tuple[str, ...]


class Recipe(NamedTuple):
    """What makes the Dataset of a site, and what is known of that beforehand."""

    make: Callable[[], xr.Dataset]
    #: A Shapely geometry in longitude and latitude.
    footprint: Any = None
    crs: str = ""
    #: The first and the last date, as ISO text.
    period: tuple[str, ...] = ()
    orbits: tuple[str, ...] = ()
    #: Pixels times dates, as a measure of the work.
    size: int = 1
    #: If it is not empty, the same token means the same Dataset.
    token: str = ""
    #: Whether a worker can call ``make``, without being sent pixels or a graph.
    is_portable: bool = False
    #: Whether it makes a state, which ``make(state=...)`` carries on.
    carries_on: bool = False


def raising(error: Exception) -> xr.Dataset:
    """The ``make`` of a site that is known to fail."""
    raise error


def period_of(times: np.ndarray) -> tuple[str, ...]:
    is_dated = times.dtype.kind == "M" and times.size
    return (
        tuple(np.datetime_as_string([times.min(), times.max()], "s").tolist()) if is_dated else ()
    )


def node_name(name: str) -> str:
    return _DOTS.get(name, name).replace("/", _SLASH)


def site_name(node: str) -> str:
    """The inverse of `node_name`."""
    return {v: k for k, v in _DOTS.items()}.get(node, node).replace(_SLASH, "/")


def title(path: Path) -> str:
    """A site in words, for messages."""
    return repr("/".join(map(site_name, path)))


class _Pending(xr.DataTree):
    """A node whose `_SLOTS` are empty. The first use of one fills them, and ends this class."""

    __slots__ = ()

    def __new__(cls, *args: Any, **options: Any) -> Any:
        return xr.DataTree(*args, **options)

    def _become(self, dataset: xr.Dataset) -> None:
        object.__setattr__(self, "__class__", xr.DataTree)
        del self._cache[__name__]
        own = xr.DataTree(dataset)
        for slot in _SLOTS:
            setattr(self, slot, getattr(own, slot))

    def _resolve(self) -> None:
        try:
            dataset = self._cache[__name__].make()
        except InputError as error:
            warn(f"The site {title(tuple(self.path.split('/')[1:]))} is left empty. {error}")
            dataset = xr.Dataset(attrs={FAILURE: str(error)})
        self._become(dataset)

    def __getattr__(self, name: str) -> Any:
        self._resolve()
        return getattr(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _SLOTS:
            self._resolve()
        object.__setattr__(self, name, value)

    def __reduce_ex__(self, protocol: Any) -> Any:
        self._resolve()
        return self.__reduce_ex__(protocol)


def tree_of(recipes: Mapping[Path, Recipe], attrs: Mapping[str, Any] | None = None) -> xr.DataTree:
    """A tree with a node at each path. Without xarray's `_SLOTS`, all are made at once."""

    def nodes(paths: list[Path]) -> dict[str, xr.DataTree]:
        below: dict[str, list[Path]] = {}
        for first, *rest in paths:
            below.setdefault(first, []).extend([tuple(rest)] if rest else [])
        return {name: xr.DataTree(children=nodes(rest)) for name, rest in below.items()}

    root = xr.DataTree(xr.Dataset(attrs=attrs), nodes(list(recipes)))
    can_wait = {*_SLOTS, "_cache"} <= set(getattr(xr.DataTree, "__slots__", ()))
    for path, recipe in recipes.items():
        node: Any = root
        for name in path:
            node = node.children[name]
        if node.children or not can_wait:
            node.dataset = recipe.make()
            continue
        for slot in _SLOTS:
            delattr(node, slot)
        node._cache = {__name__: recipe}
        object.__setattr__(node, "__class__", _Pending)
    return root


def orbit_of(path: Path, recipe: Recipe) -> str | None:
    """The orbit, if this is one of a site's orbits, which were mapped apart."""
    return recipe.orbits[0] if path[1:] and [*map(node_name, recipe.orbits)] == [path[-1]] else None


def _has_images(node: xr.DataTree) -> bool:
    return any(node.variables[name].ndim > 1 for name in node.data_vars)


def is_tree(thing: Any) -> bool:
    """Whether this is a node with children and no images of its own."""
    return isinstance(thing, xr.DataTree) and bool(thing.children) and not _has_images(thing)


def recipes_of(tree: xr.DataTree) -> dict[Path, Recipe]:
    """The sites below a node, by their paths from it. None is opened or fitted for this."""
    found = {}

    def visit(node: xr.DataTree, path: Path) -> None:
        if type(node) is _Pending:
            found[path] = node._cache[__name__]
        elif _has_images(node):
            found[path] = _recipe(node.to_dataset())
        elif FAILURE in node.attrs:
            found[path] = Recipe(partial(raising, InputError(node.attrs[FAILURE])))
        for name, child in node.children.items():
            visit(child, (*path, name))

    visit(tree, ())
    if not found:
        raise InputError("No node of this tree holds images. Give one from sarcd_xr.open_sites.")
    return found


def _recipe(dataset: xr.Dataset) -> Recipe:
    from sarcd_xr.geo import sites
    from sarcd_xr.geo.grid import Grid

    images = [array for array in dataset.values() if array.ndim > 1]
    grid = Grid(*placement(dataset, images[0])) if {"y", "x"} <= set(images[0].dims) else None
    outline = sites.outline_of(dataset) or (sites.area_of(grid) if grid else None)
    orbit = read_record(dataset)["given"].get("orbit") if "sarcd" in dataset.attrs else None
    sources = (direct_source(image.data) if image.chunks else None for image in images)
    return Recipe(
        dataset.copy,
        footprint=outline and sites.in_degrees(outline),
        crs=grid.crs if grid else "",
        period=period_of(dataset["time"].values) if "time" in dataset.coords else (),
        orbits=orbits_in(dataset["orbit"].values if "orbit" in dataset.coords else orbit or ()),
        size=max(image.size for image in images),
        is_portable=not any(s is None or isinstance(s, np.ndarray) for s in sources),
    )


def orbits_in(labels: Any) -> tuple[str, ...]:
    return tuple(sorted(set(map(str, np.ravel(labels)))))
