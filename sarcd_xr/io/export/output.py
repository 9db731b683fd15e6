"""``write``: a result as Zarr, NetCDF or a cloud-optimised GeoTIFF, or as a table of events."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from os import PathLike
from typing import Any, Literal

import xarray as xr

from sarcd_xr.errors import InputError, held_warnings
from sarcd_xr.io.export import styles
from sarcd_xr.io.export.regions import ALL, Rows, check_regions
from sarcd_xr.io.store import guard
from sarcd_xr.io.store.atomic import is_state
from sarcd_xr.io.store.catalog import FOLDER, Catalog
from sarcd_xr.io.store.layout import Store
from sarcd_xr.io.store.opening import open_folder, open_store
from sarcd_xr.io.store.states import state_written, takes_state
from sarcd_xr.io.store.write import write_zarr
from sarcd_xr.results.classes import legends_of
from sarcd_xr.results.edited import restored
from sarcd_xr.results.trees import recipes_of
from sarcd_xr.tiling.engine import is_uncomputed

_FORMATS = {".tif": "cog", ".tiff": "cog", ".geojson": "geojson", ".json": "geojson"}
_FORMATS |= {".csv": "csv", ".gpkg": "gpkg", ".nc": "netcdf"}


def write(
    result: xr.Dataset | xr.DataArray | xr.DataTree,
    store: str | PathLike[str],
    *,
    overwrite: bool = False,
    progress: bool | None = None,
    variables: str | Sequence[str] | None = None,
    min_pixels: int = 1,
    split: Literal["date"] | None = None,
    since: Any = None,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Compute a result and store it. After an interruption, the same call does only the rest.

    Parameters
    ----------
    store
        A path or URL. ``.tif`` gives a cloud-optimised GeoTIFF, ``.nc`` NetCDF, ``.csv``,
        ``.geojson`` and ``.gpkg`` the table of `events`, and any other name a Zarr store. Zarr and
        NetCDF hold every variable.

        A tree of sites becomes a folder with a Zarr store for each, and a STAC catalogue. Its
        events are one table. For ``map.tif`` it gives a GeoTIFF for each site in the folder
        ``map``, and the mosaic ``map.vrt``, or one such as ``map_32633.vrt`` for each CRS.
    overwrite
        Replace the file or the Zarr store that is there, unless it is an input. Without it,
        anything but this same run is an error. An unfinished store of this same run is carried on
        either way. An update from `monitor` replaces its own state.
    progress
        Show a progress bar with the time left. By default only in a terminal or notebook.
    variables
        The bands of a GeoTIFF, or ``"all"``. By default the change map.
    min_pixels, split, since
        The rows of a table, as for `events`.
    storage_options
        Passed to fsspec. They are never stored.

    Examples
    --------
    >>> import sarcd_xr
    >>> result = sarcd_xr.simulate.flood_pair()[0].sarcd.threshold()
    >>> result.sarcd.write("flood.zarr")
    >>> result.sarcd.write("flood.geojson", min_pixels=10)
    """
    options = overwrite, progress, variables, Rows(min_pixels, split, since), storage_options
    if isinstance(result, xr.DataTree):
        write_tree(result, store, *options)
        return
    with written(result, store, *options):
        pass


def check_tree_destination(target: Store, overwrite: bool, *inputs: Any) -> str:
    """As `check_destination`, for a tree. Its folder is checked when the run begins."""
    formats = {suffix: kind for suffix, kind in _FORMATS.items() if kind != "netcdf"} | {
        ".vrt": "cog"
    }
    guard.require_suffix(target, "Sites make a folder, a mosaic or a table", ".zarr", *formats)
    if (kind := formats.get(guard.suffix_of(target), "zarr")) not in ("zarr", "cog"):
        guard.check_file(target, overwrite, *inputs)
    return kind


def write_tree(
    tree: xr.DataTree,
    store: str | PathLike[str],
    overwrite: bool = False,
    progress: bool | None = None,
    variables: str | Sequence[str] | None = None,
    rows: Rows = ALL,
    storage_options: Mapping[str, Any] | None = None,
) -> list[str]:
    """Write a tree of sites, and give the names of what there is to open."""
    from sarcd_xr.io.export import mosaics
    from sarcd_xr.io.store.folder import write_folder

    target = Store(store, storage_options)
    kind, names = check_tree_destination(target, overwrite), [str(target)]
    _check_options(kind, variables, rows)
    rows.check()
    if kind == "zarr":
        write_folder(tree, target, overwrite, progress)
        return names
    # A file cannot be written from many workers or resumed, so the sites go to a folder first.
    parts = None if FOLDER in tree.encoding else target.beside(".parts")
    if parts is not None:
        write_folder(tree, parts, overwrite, progress)
        with held_warnings():  # they have just been given
            tree = open_folder(Catalog(parts))
    if kind == "cog":
        variables = [variables] if isinstance(variables, str) else variables
        names = mosaics.write_mosaics(tree, target, variables, overwrite, progress)
    else:
        with guard.held_file(target, overwrite), guard.replacing(target) as path:
            _table_writer(kind)(tree, path, rows, progress)
        if kind == "gpkg":
            _write_style(kind, next(iter(recipes_of(tree).values())).make(), target, overwrite)
    if parts is not None:
        parts.delete()
    return names


def _check_options(kind: str, variables: Any, rows: Rows) -> None:
    if (variables and kind != "cog") or (not rows.is_default and kind in ("cog", "netcdf", "zarr")):
        raise InputError(
            "variables= is for a .tif file, and min_pixels=, split= and since= are for .csv, "
            ".geojson or .gpkg."
        )


def check_destination(target: Store, overwrite: bool, *inputs: Any) -> str:
    """The format that the name asks for. Raises if it cannot be written there."""
    guard.require_suffix(target, "A result is a store, a map or a table", ".zarr", *_FORMATS)
    kind = _FORMATS.get(guard.suffix_of(target), "zarr")
    (guard.check_store if kind == "zarr" else guard.check_file)(target, overwrite, *inputs)
    return kind


@contextmanager
def written(
    result: xr.Dataset | xr.DataArray,
    store: str | PathLike[str],
    overwrite: bool = False,
    progress: bool | None = None,
    variables: str | Sequence[str] | None = None,
    rows: Rows = ALL,
    storage_options: Mapping[str, Any] | None = None,
) -> Iterator[Callable[[], xr.Dataset]]:
    """Write, and lend a way to open the result that does not compute it again."""
    inputs = [result]
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "backscatter").assign_attrs(
            {key: value for key, value in result.attrs.items() if key == "sarcd"}
        )
    target = Store(store, storage_options)
    is_store = guard.suffix_of(target) not in _FORMATS and not variables and rows.is_default
    if is_state(result) and is_store and takes_state(target):
        check_destination(target, overwrite)
        with state_written(result, target, overwrite, progress) as stored:
            yield lambda: stored
        return
    kind = check_destination(target, overwrite, *inputs)
    _check_options(kind, variables, rows)
    if kind == "zarr":
        write_zarr(result, target, overwrite, progress)
        yield partial(open_store, target)
        return
    result = restored(result)
    export = _exporter(kind, result, [variables] if isinstance(variables, str) else variables, rows)
    with guard.held_file(target, overwrite, *inputs):
        # A file cannot be written from many workers or resumed, so tiles go to Zarr first.
        in_tiles = {"y", "x"} <= set(result.dims) and is_uncomputed(result)
        parts = target.beside(".parts.zarr") if in_tiles else None
        if parts is not None:
            write_zarr(result, parts, overwrite, progress)
            result = open_store(parts)
        with guard.replacing(target) as path:
            style = export(result, path, progress)
        if style is not None:
            styles.put_style(style, target, overwrite)
        _write_style(kind, result, target, overwrite)
        try:
            yield lambda: result
        finally:
            if parts is not None:
                parts.delete()


def _write_style(kind: str, result: xr.Dataset, target: Store, overwrite: bool) -> None:
    """Put the colours beside a map. A GeoTIFF's depend on its values, so it brings its own."""
    if kind == "gpkg":
        styles.put_style(styles.vector_style(result), target, overwrite)
    elif kind == "netcdf" and (legends := legends_of(result)):
        styles.put_beside(styles.gdal_style(legends), target.beside(".aux.xml"), overwrite)


def _exporter(kind: str, result: xr.Dataset, variables: Any, rows: Rows) -> Any:
    """Check the options now, before hours of computing."""
    from sarcd_xr.io.export import cog, netcdf

    if kind == "netcdf":
        netcdf.check_netcdf(result)
        return lambda data, path, progress: netcdf.write_netcdf(data, path)
    if kind == "cog":
        cog.check_variables(result, variables)
        return lambda data, path, progress: cog.write_cog(data, path, variables, progress)
    check_regions(result, rows)
    return lambda data, path, progress: _table_writer(kind)(data, path, rows, progress)


def _table_writer(kind: str) -> Any:
    from sarcd_xr.io.export import geojson, tables

    return {
        "geojson": geojson.write_geojson,
        "csv": tables.write_csv,
        "gpkg": tables.write_geopackage,
    }[kind]
