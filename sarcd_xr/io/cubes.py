"""Opening Zarr and NetCDF."""

from collections.abc import Sequence

import xarray as xr
from zarr.errors import ContainsArrayError

from sarcd_xr.errors import InputError
from sarcd_xr.io.files import is_url, is_zarr
from sarcd_xr.io.names import date_in
from sarcd_xr.io.raster import reading


def open_cubes(paths: Sequence[str], in_order: bool) -> xr.Dataset:
    """One lazy Dataset, as stored. Several stores are joined along time."""
    cubes = [_open(path) for path in paths]
    if len(cubes) == 1:
        return cubes[0]
    dim = "t" if "t" in cubes[0].dims else "time"
    for index, path in enumerate(paths):
        if dim not in cubes[index].coords and (date := date_in(path.split("/")[-1])) is not None:
            cubes[index] = cubes[index].assign_coords({dim: date})
        if dim not in cubes[index].coords and not in_order:
            raise InputError(
                f"{path} has no time coordinate and no date in its name, so its place in the "
                "series is not known. Pass a list of files in order of time."
            )
    try:
        varying = [name for name, variable in cubes[0].data_vars.items() if variable.ndim > 1]
        _check_alike(cubes, varying)
        return xr.concat(
            cubes, dim, data_vars=varying, coords="different", compat="equals", join="exact"
        )
    except ValueError as error:
        raise InputError(
            f"{paths[0]} and the other stores do not form one series on one grid: {error} "
            "Open them one at a time."
        ) from error


def _check_alike(cubes: Sequence[xr.Dataset], variables: Sequence[object]) -> None:
    """Joining keeps the first store's attributes, so those that give meaning must agree."""
    for key in ("units", "nodata", "crs_wkt"):
        for name in (*variables, "spatial_ref", "crs"):
            if len({str(cube[name].attrs.get(key)) for cube in cubes if name in cube}) > 1:
                raise ValueError(f"they differ in the {key} of {name}.")


def _open(path: str) -> xr.Dataset:
    with reading(path):
        if not is_zarr(path):
            return xr.open_dataset(path, chunks="auto")
        try:
            # A local store is listed, because its consolidated metadata may be absent or stale.
            return xr.open_zarr(path, consolidated=None if is_url(path) else False)
        except (KeyError, ContainsArrayError) as error:
            raise InputError(
                f"{path} is not a Zarr group of arrays with named dimensions: {error} Name the "
                "group that holds the array, or wrap the array as "
                "xarray.DataArray(dask.array.from_zarr(...), dims=('time', 'y', 'x'))."
            ) from error
