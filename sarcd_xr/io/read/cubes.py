"""Opening Zarr and NetCDF."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import PurePath
from typing import Any, cast

import numpy as np
import xarray as xr
import zarr
from zarr.errors import ContainsArrayError

from sarcd_xr.errors import InputError, ReadError, SarcdError, StoreError, redact
from sarcd_xr.geo.georef import placement
from sarcd_xr.geo.moments import date_in
from sarcd_xr.geo.selection import Selection
from sarcd_xr.io.clean import names
from sarcd_xr.io.clean.dates import time_order
from sarcd_xr.io.clean.decoding import Hint
from sarcd_xr.io.clean.layout import find_layers
from sarcd_xr.io.clean.limits import check_size
from sarcd_xr.io.clean.normalize import refuse_a_result
from sarcd_xr.io.clean.units import CLEAN_MARK
from sarcd_xr.io.read import archives
from sarcd_xr.io.read.files import Skipped, is_zarr
from sarcd_xr.io.read.raster import reading
from sarcd_xr.io.remote import Hdf5File, Remote, patiently
from sarcd_xr.io.store.chunks import read_directly
from sarcd_xr.io.store.integrity import Whole
from sarcd_xr.io.store.layout import EVERY_CHUNK, MARK, parsed_mark
from sarcd_xr.io.store.names import named_by_content
from sarcd_xr.tiling.sources import direct_source, from_source

_WHOLE_STACK = ("stack", "complete")


def open_cubes(
    paths: Sequence[str],
    in_order: bool,
    selection: Selection,
    times: np.ndarray | None,
    skipped: Skipped,
) -> xr.Dataset:
    """One lazy Dataset, as stored. Stores are joined along time, and polarisations side by side."""
    cubes = [
        (path, _with_polarisation(patiently(path, partial(_open, path)), path)) for path in paths
    ]
    for path, cube in cubes:
        refuse_a_result(cube, path)
    if selection.bbox or selection.area:
        cubes = _within_box(cubes, selection, skipped)
    series = defaultdict(list)
    for path, cube in cubes:
        series[frozenset(map(names.polarisation_in, cube.data_vars)) - {None}].append((path, cube))
    try:
        joined = [_along_time(members, in_order, times is not None) for members in series.values()]
        return _side_by_side([cube if times is None else _dated(cube, times) for cube in joined])
    except SarcdError:
        raise
    except ValueError as error:
        raise InputError(
            f"{paths[0]} and the other stores do not form one series on one grid: {error} "
            "Open them one at a time."
        ) from error


def name_hint(paths: Sequence[str]) -> Hint:
    """The unit that the names of all the stores give."""
    units = {names.unit_in(PurePath(path).stem) for path in paths}
    return Hint("the file's name", units.pop() if len(units) == 1 else None)


def _time_dim(cube: xr.Dataset) -> str:
    return "t" if "t" in cube.dims else "time"


def _with_polarisation(cube: xr.Dataset, path: str) -> xr.Dataset:
    """A lone image takes from the file's name the polarisation that its own name lacks."""
    images = [name for name, variable in cube.data_vars.items() if variable.ndim > 1]
    polarisation = names.polarisation_in(PurePath(path).name)
    if len(images) != 1 or not polarisation or names.polarisation_in(images[0]):
        return cube
    return cube.rename({images[0]: f"{images[0]}_{polarisation}"})


def _within_box(
    cubes: list[tuple[str, xr.Dataset]], selection: Selection, skipped: Skipped
) -> list[tuple[str, xr.Dataset]]:
    grids = {path: placement(cube, next(iter(find_layers(cube).values()))) for path, cube in cubes}
    outside = [path for path, grid in grids.items() if not selection.window(*grid)]
    if len(outside) == len(grids):
        raise selection.misses(outside[0], *grids[outside[0]])
    skipped += [(path, "outside bbox") for path in outside]
    return [(path, cube) for path, cube in cubes if path not in outside]


def _along_time(
    members: list[tuple[str, xr.Dataset]], in_order: bool, is_timed: bool
) -> xr.Dataset:
    dim = _time_dim(members[0][1])
    cubes = []
    for path, cube in members:
        date = date_in(PurePath(path).name)
        if dim not in cube.coords and dim not in cube.dims and date is not None:
            is_series = any(variable.ndim > 2 for variable in cube.data_vars.values())
            cube = cube if is_series and len(members) == 1 else cube.assign_coords({dim: date})
        cubes.append(cube)
    if not is_timed and any(dim not in cube.coords for cube in cubes):
        paths = [path for path, _ in members]
        cubes = [cubes[paths.index(path)] for path in time_order(paths, in_order)]
    if len(cubes) == 1:
        return cubes[0]
    varying = [name for name, variable in cubes[0].data_vars.items() if variable.ndim > 1]
    _check_alike(cubes, varying)
    return xr.concat(
        cubes, dim, data_vars=varying, coords="different", compat="equals", join="exact"
    )


def _side_by_side(cubes: list[xr.Dataset]) -> xr.Dataset:
    """A date that one polarisation lacks is no-data there."""
    if len(cubes) == 1:
        return cubes[0]
    _check_alike(cubes, [])
    dim = _time_dim(cubes[0])
    cubes = [
        cube.expand_dims(dim) if dim in cube.coords and dim not in cube.dims else cube
        for cube in cubes
    ]
    xr.align(*cubes, join="exact", exclude=[dim])
    held = [{names.polarisation_in(name) for name in cube.data_vars} - {None} for cube in cubes]
    if not all(held) or sum(map(len, held)) > len(set().union(*held)):
        raise ValueError("they hold different sets of polarisations.")
    return xr.merge(cubes, join="outer", compat="override")


def _dated(cube: xr.Dataset, times: np.ndarray) -> xr.Dataset:
    dim = _time_dim(cube)
    if dim in cube.coords and cube[dim].dtype.kind == "M":
        raise InputError("times= is for images with no date, and these have dates. Leave it out.")
    if cube.sizes.get(dim, 1) != len(times):
        raise InputError(
            f"times= has {len(times)} dates, but the dimension {dim!r} has "
            f"{cube.sizes.get(dim, 1)} images. Give one date for each, in order."
        )
    return cube.assign_coords({dim: times if dim in cube.dims else times[0]})


def _check_alike(cubes: Sequence[xr.Dataset], variables: Sequence[object]) -> None:
    """Joining keeps the first store's attributes, so those that give meaning must agree."""
    for key in ("units", "nodata", "crs_wkt"):
        for name in (*variables, "spatial_ref", "crs"):
            if len({str(cube[name].attrs.get(key)) for cube in cubes if name in cube}) > 1:
                raise ValueError(f"they differ in the {key} of {name}.")


def _open(path: str) -> xr.Dataset:
    try:
        cube = _as_stored(path)
    except SarcdError:
        raise
    except Exception as error:
        if not isinstance(path, Remote):
            raise
        # Each fsspec backend has its own exceptions, which may quote a signed URL.
        raise ReadError(
            f"Cannot read {path}: {redact(error)}. Check the URL and storage_options."
        ) from None
    if MARK in cube.attrs:
        _accept_own_store(cube, path)
    return cube


def _accept_own_store(cube: xr.Dataset, path: str) -> None:
    if (mark := parsed_mark(cube.attrs[MARK], path)) is None:
        raise StoreError(f"The attribute {MARK} of {path} is damaged. Copy the store again.")
    if mark.get("state") != "complete":
        raise StoreError(f"{path} is unfinished. Repeat the command that wrote it to finish it.")
    if mark.get(EVERY_CHUNK) and is_zarr(path) and not isinstance(path, Remote):
        read_directly(cube, path)
    if mark.get("kind") == "stack":
        for variable in cube.data_vars.values():
            if "source_unit" in variable.attrs and variable.dtype in ("float32", "complex64"):
                variable.encoding[CLEAN_MARK] = variable.data.name


def _as_stored(path: str) -> xr.Dataset:
    files = path.filesystem() if isinstance(path, Remote) else None
    with reading(path):
        if not is_zarr(path):
            if archives.split(path)[1]:
                raise InputError(f"{path} cannot be read inside its archive. Unzip it first.")
            stored: Any = (
                Hdf5File(files.open(path.url)) if files and isinstance(path, Remote) else path
            )
            with xr.open_dataset(stored, decode_cf=False, create_default_indexes=False) as header:
                check_size(path, [max(header.sizes.values(), default=0)])
            cube = xr.open_dataset(stored, chunks="auto")
            for variable in cube.variables.values() if files else ():
                if variable.chunks and (source := direct_source(variable.data)) is not None:
                    # As our own read, it is retried in whatever graph it ends.
                    variable.data = from_source(source, variable.chunks, variable.data.name)
            return cube
        try:
            return _named_by_content(_open_zarr(path), path)
        except (KeyError, ContainsArrayError) as error:
            raise InputError(
                f"{path} is not a Zarr group of arrays with named dimensions: {error} Name the "
                "group that holds the array, or wrap the array as "
                "xarray.DataArray(dask.array.from_zarr(...), dims=('time', 'y', 'x'))."
            ) from error


def _named_by_content(cube: xr.Dataset, path: str) -> xr.Dataset:
    if not isinstance(path, Remote):
        return named_by_content(cube, path)
    return cube if path.startswith("http") else named_by_content(cube, path.url, path.filesystem())


def _open_zarr(path: str) -> xr.Dataset:
    """A store is listed, because its consolidated metadata may be absent or stale.

    Ours is not: a growing stack is whole only as that metadata describes it. Nor is one on a web
    server, which cannot be relied on to list a folder.
    """
    store = path.zarr() if isinstance(path, Remote) else path
    group = zarr.open_group(store, mode="r", use_consolidated=False)
    mark = parsed_mark(group.attrs.get(MARK), path)
    for _, array in group.arrays() if mark is None and not path.startswith("http") else ():
        check_size(path, array.shape)
    is_listed = mark is None and not path.startswith("http")
    if is_listed and not any(group.array_keys()) and any(group.group_keys()):
        raise InputError(
            f"{path} holds only groups, such as {min(group.group_keys())!r}. Name the group with "
            "the images. If it is a Level-1 product, as EOPF's GRD is, terrain-correct it first."
        )
    ours = mark is not None and (mark.get("kind"), mark.get("state")) == _WHOLE_STACK
    if mark is not None and mark.get("state") == "complete" and mark.get(EVERY_CHUNK):
        return cast(xr.Dataset, xr.open_zarr(Whole(group.store, redact(path)), consolidated=True))
    if ours or path.startswith("http"):
        with suppress(ValueError):  # it has no such metadata
            return cast(xr.Dataset, xr.open_zarr(store, consolidated=True))
    return cast(xr.Dataset, xr.open_zarr(store, consolidated=False))
