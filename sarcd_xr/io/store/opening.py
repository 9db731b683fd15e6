"""Open a stored result."""

from collections.abc import Mapping
from functools import partial
from os import PathLike
from typing import Any, cast

import xarray as xr

from sarcd_xr._types import Dataset, typed
from sarcd_xr.errors import SarcdError, StoreError, redact
from sarcd_xr.io.store import catalog
from sarcd_xr.io.store.atomic import current
from sarcd_xr.io.store.catalog import Catalog, fact
from sarcd_xr.io.store.integrity import Whole
from sarcd_xr.io.store.layout import EVERY_CHUNK, MARK, NEXT, Store
from sarcd_xr.io.store.names import named_by_content
from sarcd_xr.results.conventions import conventional
from sarcd_xr.results.trees import CALL, Recipe, tree_of


def open_result(
    store: str | PathLike[str],
    *,
    allow_unfinished: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Dataset:
    """Open, lazily, what ``result.sarcd.write`` stored.

    Parameters
    ----------
    store
        The Zarr store. A folder of sites gives a tree, with a child for each that has a result.
    allow_unfinished
        Also open a run that has not ended. Its unfinished tiles are not ``valid``, and its
        unfinished sites are left out.
    storage_options
        Passed to fsspec.
    """
    source = Store(store, storage_options)
    with source.explained("read"):
        if (whole := current(source)).mark() is None and (index := Catalog(source)).mark:
            return cast(Dataset, open_folder(index, allow_unfinished))
        return typed(open_store(whole, allow_unfinished))


def open_folder(index: Catalog, allow_unfinished: bool = False) -> xr.DataTree:
    import shapely.geometry

    mark, items, recipes = index.mark or {}, index.items(), {}
    if mark["state"] == "running" and not allow_unfinished:
        raise StoreError(
            f"{index.folder} is unfinished. Repeat the call that wrote it to finish it, or pass "
            "allow_unfinished=True to see the sites it has."
        )
    for name, item in items.items():
        if fact(item, "state") == "complete":
            ends = (item["properties"].get(f"{end}_datetime") for end in ("start", "end"))
            recipes[catalog.path_of(item)] = Recipe(
                partial(_open_site, index.store(name)),
                footprint=item["geometry"] and shapely.geometry.shape(item["geometry"]),
                crs=fact(item, "crs"),
                period=tuple(end.rstrip("Z") for end in ends if end),
                orbits=tuple(fact(item, "orbits")),
                is_portable=True,
            )
    missing = catalog.reasons(items.values(), "pending", "skipped", "failed")
    if not recipes:
        raise StoreError(f"No site of {index.folder} has a result:{catalog.listing(missing)}")
    catalog.warn_of_missing(missing, len(items))
    tree = tree_of(recipes, {CALL: mark["call"]} if mark.get("call") else {})
    tree.encoding[catalog.FOLDER] = index.folder
    return tree


def _open_site(source: Store) -> xr.Dataset:
    with source.explained("read"):
        return open_store(source)


def open_store(source: Store, allow_unfinished: bool = False) -> xr.Dataset:
    mark = source.mark()
    if mark is None and source.inside(NEXT).mark():  # the first run of a monitor was cut short
        return open_store(source.inside(NEXT), allow_unfinished)
    if mark is None:
        foreign = "is not a sarcd-xr result, or its zarr.json is damaged"
        cause = "does not exist or is empty" if source.is_vacant() else foreign
        raise StoreError(f"{source} {cause}. Give a Zarr store that result.sarcd.write made.")
    if mark["state"] != "complete" and not (allow_unfinished and mark["state"] == "running"):
        raise StoreError(
            f"{source} is unfinished. Repeat the call that wrote it to finish it, or pass "
            "allow_unfinished=True to see the tiles it has."
        )
    provable = mark["state"] == "complete" and mark.get(EVERY_CHUNK)
    run = mark["run"] if source.is_state() else ""
    store = Whole(source.zarr(), str(source), source.remedy(), run) if provable else source.zarr()
    try:
        result: xr.Dataset = xr.open_zarr(store, decode_coords="all")
    except SarcdError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise StoreError(
            f"The metadata or the coordinates of {source} are damaged ({redact(error)}). "
            + source.remedy()
        ) from error
    del result.attrs[MARK]
    if mark["kind"] == "result":
        result = conventional(result)
    if source.path.startswith("http"):  # a web server may not list its folders
        return result
    return named_by_content(result, source.path, None if source.is_local else source.fs)
