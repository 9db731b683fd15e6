"""Images that are plain arrays: NumPy's, SNAP's Zarr, and the HDF5 of NISAR and OPERA."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from sarcd_xr.errors import InputError
from sarcd_xr.geo.grid import Grid
from sarcd_xr.geo.moments import date_in
from sarcd_xr.io.clean import names
from sarcd_xr.io.clean.decoding import Hint
from sarcd_xr.io.clean.limits import check_size
from sarcd_xr.io.clean.masks import SUBSWATHS
from sarcd_xr.io.read import archives
from sarcd_xr.io.read.bands import Band, named
from sarcd_xr.io.read.raster import open_bytes, reading
from sarcd_xr.io.remote import Hdf5File, Remote

#: Where the geocoded images lie, and the time of their first line. The first group found is read.
_HDF5_GROUPS = {
    f"science/{band}SAR/{kind}/grids/frequency{frequency}": (
        f"science/{band}SAR/identification/zeroDopplerStartTime"
    )
    for band in "LS"
    for kind in ("GCOV", "GSLC")
    for frequency in "AB"
} | {"data": "identification/zero_doppler_start_time"}


@contextmanager
def open_array(format: str, path: str, name: Any) -> Iterator[Any]:
    """An array of a file, which can be sliced."""
    with reading(path):
        if format == "hdf5":
            import h5py

            with (
                open_bytes(path) as file,
                h5py.File(Hdf5File(file) if isinstance(path, Remote) else file, "r") as opened,
            ):
                yield opened[name]
        elif format == "zarr":
            import zarr

            folder, inner = archives.split(f"{path}/{name}")
            if not inner:
                yield zarr.open_array(folder, mode="r")
                return
            with zarr.storage.ZipStore(folder, mode="r") as store:
                yield zarr.open_array(store, path=inner, mode="r")
        elif archives.split(path)[1]:
            raise InputError(f"{path} cannot be read inside its archive. Unzip it first.")
        else:
            yield np.load(path, mmap_mode="r")


def npy_bands(path: str) -> list[Band]:
    with open_array("npy", path, None) as array:
        if array.ndim != 2 or array.dtype.kind not in "iufc":
            raise InputError(
                f"{path} holds {array.dtype} of shape {array.shape}, not one image. Load it with "
                "NumPy and wrap it as xarray.DataArray(values, dims=('time', 'y', 'x'))."
            )
        return [named(path, "", Grid(array.shape), array.dtype, format="npy")]


def znap_bands(path: str) -> list[Band] | None:
    if "://" in path or path.startswith("/vsi"):
        return None
    header: Any = archives.on_disk(f"{path}/.zattrs")
    attrs = json.loads(header.read_bytes()) if header.is_file() else {}
    coding = attrs.get("geocoding", {})
    coding = coding.get("CrsGeoCoding", coding) if isinstance(coding, dict) else {}
    place: tuple[Any, ...] = ()
    if {"WKT", "i2m"} <= coding.keys():
        # Java lists an affine matrix column by column.
        a, d, b, e, c, f = map(float, coding["i2m"])
        place = CRS.from_wkt(coding["WKT"]).to_wkt(), Affine(a, b, c, d, e, f)
    bands = []
    for label in sorted(child.name for child in header.parent.iterdir()):
        if names.polarisation_in(label) and not names.is_side_layer(label):
            with open_array("zarr", path, label) as array:
                grid = Grid(array.shape, *place)
                bands.append(named(path, label, grid, array.dtype, format="zarr", index=label))
    return bands


def hdf5_bands(path: str) -> list[Band] | None:
    with open_array("hdf5", path, "/") as file:
        where = next((g for g in _HDF5_GROUPS if f"{g}/projection" in file), None)
        if where is None:
            raise InputError(
                f"{path} is not a geocoded NISAR (GCOV, GSLC) or OPERA CSLC product. Open its "
                "group with xarray.open_dataset(..., group=...), and call .sarcd on that."
            )
        group, start, bands = file[where], file.get(_HDF5_GROUPS[where]), []
        time = None if start is None else date_in(np.ravel(start[()])[0])
        masked = "mask" in group and where != "data"
        hint = Hint("the product's format", "intensity", valid=SUBSWATHS if masked else None)
        for label, array in group.items():
            if len(label) <= 4 and names.polarisation_in(label):
                check_size(path, array.shape)
                dtype = np.dtype(np.complex64) if array.dtype.names else array.dtype
                band = named(
                    path, label, _hdf5_grid(group, array.shape), dtype, [hint], time,
                    format="hdf5", index=array.name, mask_path=path if masked else None,
                    mask_index=f"{where}/mask",
                )  # fmt: skip
                bands.append(band)
        return bands


def _hdf5_grid(group: Any, shape: tuple[int, int]) -> Grid:
    """The coordinates are those of the pixels' centres."""
    y, x = (group.get(f"{d}Coordinates", group.get(f"{d}_coordinates")) for d in "yx")
    if y is None or x is None or min(shape) < 2:
        return Grid(shape)
    dy, dx = (float(axis[-1] - axis[0]) / (len(axis) - 1) for axis in (y, x))
    code = np.ravel(group["projection"].attrs.get("epsg_code", group["projection"][()]))[0]
    transform = Affine(dx, 0, float(x[0]) - dx / 2, 0, dy, float(y[0]) - dy / 2)
    return Grid(shape, CRS.from_epsg(int(code)).to_wkt(), transform)
