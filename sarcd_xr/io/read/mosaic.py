"""Reading any window of a series of files, straight from storage."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from rasterio.windows import Window

from sarcd_xr.geo.georef import transformer
from sarcd_xr.geo.grid import Grid, footprint, shares_lattice
from sarcd_xr.io.clean.convert import clean
from sarcd_xr.io.read.bands import Band
from sarcd_xr.io.read.raster import open_raster, reading
from sarcd_xr.io.read.windows import WindowReader
from sarcd_xr.io.remote import patiently


class Mosaic(WindowReader):
    """A (time, y, x) array; each pixel comes from the first band of its date that has data.

    Bands whose unit is not settled are given as stored, so that it can be guessed.
    """

    def __init__(self, dates: Sequence[Sequence[Band]], grid: Grid) -> None:
        bands = [band for members in dates for band in members]
        self.dates = dates
        self.grid = grid
        self.shape = (len(dates), *grid.shape)
        self.dtype = np.dtype(np.complex64 if bands[0].is_complex else np.float32)
        self._places = {
            own: (footprint(own, grid), shares_lattice(own, grid))
            for own in {band.grid for band in bands}
        }

    def read(self, layers: range, rows: range, columns: range) -> np.ndarray:
        out = np.full((len(layers), len(rows), len(columns)), np.nan, self.dtype)
        for image, date in zip(out, layers, strict=True):
            for rank, band in enumerate(self.dates[date]):
                (top, left, bottom, right), aligned = self._places[band.grid]
                y0, y1 = max(top, rows.start), min(bottom, rows.stop)
                x0, x1 = max(left, columns.start), min(right, columns.stop)
                if y0 >= y1 or x0 >= x1:
                    continue
                part = image[
                    y0 - rows.start : y1 - rows.start, x0 - columns.start : x1 - columns.start
                ]
                empty = np.isnan(part) if rank else True
                if not np.any(empty):
                    continue
                if aligned:
                    values = read_band(band, Window(x0 - left, y0 - top, x1 - x0, y1 - y0))
                else:
                    values = _resampled(band, self.grid, Window(x0, y0, x1 - x0, y1 - y0))
                np.copyto(part, values, where=empty)
        return out


def read_band(band: Band, window: Window) -> np.ndarray:
    """Clean values of a window of the band's own grid."""
    stored, valid = patiently(band.path, partial(_stored, band, window))
    if band.imaginary is not None:
        stored = (
            stored
            + np.complex64(1j) * patiently(band.path, partial(_stored, band.imaginary, window))[0]
        )
    if band.unit is None:
        values = np.where(stored == band.nodata, np.nan, stored * band.scale + band.offset)
    else:
        nodata = band.nodata if band.palette is None else None
        values = clean(stored, unit=band.unit, nodata=nodata, scale=band.scale, offset=band.offset)
    return values if valid is None else np.where(valid, values, np.float32(np.nan))


def _stored(band: Band, window: Window) -> tuple[np.ndarray, np.ndarray | None]:
    if band.format != "gdal":
        with reading(band.path):
            return np.array(_OPENERS[band.format](band.path)[window.toslices()]), None
    with open_raster(band.path, pixels_only=True) as raster:
        stored = raster.read(band.index, window=window)
        valid = raster.read_masks(band.index, window=window) > 0 if band.has_own_mask else None
    if band.palette is not None:
        if band.nodata is not None:  # it names an entry, not a grey level
            valid = stored != band.nodata
        stored = np.frombuffer(band.palette, np.uint8)[stored]
    if band.mask_path is not None:
        with open_raster(band.mask_path, pixels_only=True) as mask:
            if mask.shape != band.grid.shape:
                raise ValueError(f"its size differs from that of {band.path}")
            valid = mask.read(1, window=window) == band.product.mask_valid
    return stored, valid


def _open_zarr_array(path: str) -> Any:
    import zarr

    return zarr.open_array(path, mode="r")


_OPENERS: dict[str, Callable[[str], Any]] = {
    "npy": lambda path: np.load(path, mmap_mode="r"),
    "zarr": _open_zarr_array,
}


def _resampled(band: Band, grid: Grid, window: Window) -> np.ndarray:
    """Nearest neighbours, which keep the statistics of speckle.

    Each pixel is located exactly, where GDAL's warper approximates: its result would depend on
    the window.
    """
    rows, columns = np.mgrid[window.toslices()] + 0.5
    x, y = grid.transform @ (columns, rows)
    if band.grid.crs != grid.crs:
        x, y = transformer(grid.crs, band.grid.crs).transform(x, y)
    columns, rows = np.floor(~band.grid.transform @ (x, y))
    height, width = band.grid.shape
    inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    values = np.full(inside.shape, np.nan, np.complex64 if band.is_complex else np.float32)
    if inside.any():
        rows, columns = rows[inside].astype(int), columns[inside].astype(int)
        top, left = int(rows.min()), int(columns.min())
        needed = Window(left, top, int(columns.max()) + 1 - left, int(rows.max()) + 1 - top)
        values[inside] = read_band(band, needed)[rows - top, columns - left]
    return values
