"""Opening one raster as it is stored."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import numpy as np
import xarray as xr

from sarcd_xr._types import DataArray
from sarcd_xr.errors import InputError, ReadError
from sarcd_xr.geo.georef import GRID_MAPPING, grid_coords
from sarcd_xr.io.read.files import fingerprint, is_url
from sarcd_xr.io.read.windows import WindowReader
from sarcd_xr.io.remote import Remote, path_or_url, patiently
from sarcd_xr.io.store.inputs import keeping_warnings, noted

_DIMS = ("band", "y", "x")


@keeping_warnings
def open_image(
    path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
) -> DataArray:
    """Open one raster, radar or optical, lazily.

    Parameters
    ----------
    path
        Anything that GDAL reads, or a ``.npy`` array of shape (y, x) or (band, y, x).
    storage_options
        fsspec's options for a URL, such as ``{"anon": True}``.

    Returns
    -------
    xarray.DataArray
        Dimensions (band, y, x), with the values as stored; a palette is replaced by its grey levels
        or colours. The attributes hold ``crs``, ``nodata``, ``units``, ``scale_factor``,
        ``add_offset`` and the band names (``long_name``), where the file has them.
    """
    return read_image(path, storage_options)


def read_image(
    path: str | os.PathLike[str],
    storage_options: Mapping[str, Any] | None = None,
    colours: bool = True,
) -> DataArray:
    """`open_image`. Without ``colours``, a file with a palette gives its own numbers."""
    path = path_or_url(path)
    if is_url(path):
        path = Remote(path, storage_options)
    else:
        if not Path(path).expanduser().is_file():
            raise ReadError(f"There is no file {path}. Name one raster; open_stack opens folders.")
        path = str(Path(path).expanduser().absolute())
    reader = (
        _NpyReader(path)
        if path.lower().endswith(".npy")
        else patiently(path, lambda: _RasterReader(path, colours))
    )
    coords = {"band": np.arange(1, reader.shape[0] + 1)} | reader.coords
    token = fingerprint([path]) + "-numbers" * (not colours)
    image = xr.DataArray(reader.lazy(token), coords, _DIMS, attrs=reader.attrs)
    image.name = None  # xarray would borrow the Dask array's name
    if GRID_MAPPING in coords:
        image.encoding["grid_mapping"] = GRID_MAPPING
    reader.coords = {}  # the reader travels to every worker
    return cast(DataArray, noted(image, [path]))


class _RasterReader(WindowReader):
    def __init__(self, path: str, colours: bool) -> None:
        from sarcd_xr.io.read.raster import dtype_of, grid_of, open_raster, palette_of

        self.path = path
        with open_raster(path) as raster:
            if raster.count == 0:
                raise InputError(f"{path} holds several variables. Open it with open_stack.")
            # In an exported result the numbers are the data, and the colours only show them.
            is_picture = colours and "change" not in raster.descriptions
            self.palette = palette_of(raster) if is_picture else None
            if self.palette is not None and not np.ptp(self.palette, axis=1).any():
                self.palette = self.palette[:, :1]
            count = raster.count if self.palette is None else self.palette.shape[1]
            self.shape = (count, *raster.shape)
            self.dtype = dtype_of(raster)
            self.coords = grid_coords(*grid_of(raster))
            self.attrs = _attributes(raster)

    def read(self, layers: range, rows: range, columns: range) -> np.ndarray:
        return patiently(self.path, lambda: self._read(layers, rows, columns))

    def _read(self, layers: range, rows: range, columns: range) -> np.ndarray:
        from sarcd_xr.io.read.raster import open_raster

        window = ((rows.start, rows.stop), (columns.start, columns.stop))
        with open_raster(self.path) as raster:
            if self.palette is None:
                return cast(np.ndarray, raster.read([layer + 1 for layer in layers], window=window))
            return self.palette.T[list(layers)][:, raster.read(1, window=window)]


class _NpyReader(WindowReader):
    def __init__(self, path: str) -> None:
        self.path = path
        array = self._mapped()
        if array.ndim != 3:
            raise InputError(f"{path} has shape {array.shape}, not (y, x) or (band, y, x).")
        self.shape, self.dtype = array.shape, array.dtype
        self.coords: dict[str, Any] = {}
        self.attrs: dict[str, Any] = {}

    def _mapped(self) -> np.ndarray:
        from sarcd_xr.io.read.raster import reading

        with reading(self.path):
            array = np.load(self.path, mmap_mode="r")
        return cast(np.ndarray, array[None] if array.ndim == 2 else array)

    def read(self, layers: range, rows: range, columns: range) -> np.ndarray:
        window = self._mapped()[:, rows.start : rows.stop, columns.start : columns.stop]
        return np.asarray(window[list(layers)])


def _attributes(raster: Any) -> dict[str, Any]:
    attrs = {
        "crs": raster.crs.to_string() if raster.crs else None,
        "nodata": raster.nodata,
        "units": raster.units[0] or raster.tags().get("units"),
        "scale_factor": raster.scales[0] if raster.scales[0] != 1 else None,
        "add_offset": raster.offsets[0] or None,
        "long_name": list(raster.descriptions) if all(raster.descriptions) else None,
    }
    return {key: value for key, value in attrs.items() if value is not None}
