"""Reading any window of a series of files, straight from storage."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from rasterio.windows import Window

from sarcd_xr.errors import ReadError
from sarcd_xr.geo.georef import transformer
from sarcd_xr.geo.grid import Grid, footprint, shares_lattice
from sarcd_xr.geo.transforms import apply
from sarcd_xr.io.clean.dates import MARGIN, innermost
from sarcd_xr.io.read.bands import Band
from sarcd_xr.io.read.headers.arrays import open_array
from sarcd_xr.io.read.raster import open_raster
from sarcd_xr.io.read.windows import WindowReader
from sarcd_xr.io.remote import patiently

_LARGEST_READ = 4096**2  # pixels


class Mosaic(WindowReader):
    """A (time, y, x) array; each date is the `innermost` of its bands.

    Bands whose unit is not settled are only scaled, so that it can be guessed.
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
            bands = [band for band in self.dates[date] if self._part(band, rows, columns)]
            if len(bands) == 1:
                self._fill(image, bands[0], rows, columns)
            elif bands:
                wide = [range(span.start - MARGIN, span.stop + MARGIN) for span in (rows, columns)]
                images = np.full((len(bands), *map(len, wide)), np.nan, self.dtype)
                for n, band in enumerate(bands):
                    self._fill(images[n], band, *wide)
                    if not np.isnan(images[n]).any():  # no later one lies farther from its edge
                        break
                image[:] = innermost(*images[: n + 1])[MARGIN:-MARGIN, MARGIN:-MARGIN]
        return out

    def _part(self, band: Band, rows: range, columns: range) -> Window | None:
        top, left, bottom, right = self._places[band.grid][0]
        y0, y1 = max(top, rows.start), min(bottom, rows.stop)
        x0, x1 = max(left, columns.start), min(right, columns.stop)
        return Window(x0, y0, x1 - x0, y1 - y0) if y0 < y1 and x0 < x1 else None

    def _fill(self, image: np.ndarray, band: Band, rows: range, columns: range) -> None:
        (top, left, _, _), aligned = self._places[band.grid]
        window: Any = self._part(band, rows, columns)
        x, y, width, height = window.flatten()
        part = image[y - rows.start :, x - columns.start :][:height, :width]
        if aligned:
            part[:] = read_band(band, Window(x - left, y - top, width, height))
        else:
            part[:] = _resampled(band, self.grid, window)


def read_band(band: Band, window: Window) -> np.ndarray:
    """Decoded values of a window of the band's own grid."""
    stored, valid = patiently(band.path, partial(_stored, band, window))
    if band.imaginary is not None:
        other = patiently(band.path, partial(_stored, band.imaginary, window))[0]
        stored = stored + np.complex64(1j) * other
    decoding = band.decoding
    if band.palette is not None:  # no-data names an entry, not a grey level
        valid = valid if decoding.nodata is None else stored != decoding.nodata
        stored, decoding = np.frombuffer(band.palette, "u1")[stored], replace(decoding, nodata=None)
    if band.mask_path is not None:
        codes = replace(band, path=band.mask_path, index=band.mask_index, has_own_mask=False)
        kept = decoding.keeps(patiently(codes.path, partial(_stored, codes, window))[0])
        valid = kept if valid is None else kept & valid
    values = decoding(stored, band.path)
    return values if valid is None else np.where(valid, values, np.float32(np.nan))


def _stored(band: Band, window: Window) -> tuple[np.ndarray, np.ndarray | None]:
    if band.format != "gdal":
        with open_array(band.format, band.path, band.index) as array:
            stored = np.array(array[window.toslices()])
        return (
            stored["r"] + np.complex64(1j) * stored["i"] if stored.dtype.names else stored
        ), None
    with open_raster(band.path, pixels_only=True) as raster:
        if raster.shape != band.grid.shape:
            raise ReadError(
                f"{band.path} has {raster.shape} pixels where its image had {band.grid.shape}. "
                "Give each image the mask that came with it, and open the files again."
            )
        stored = raster.read(band.index, window=window)
        return stored, raster.read_masks(
            band.index, window=window
        ) > 0 if band.has_own_mask else None


def _resampled(band: Band, grid: Grid, window: Window) -> np.ndarray:
    """Nearest neighbours, which keep the statistics of speckle.

    Each pixel is located exactly, where GDAL's warper approximates: its result would depend on
    the window.
    """
    rows, columns = np.mgrid[tuple(slice(*span) for span in window.toranges())] + 0.5
    x, y = apply(grid.transform, (columns, rows))
    if band.grid.crs != grid.crs:
        x, y = transformer(grid.crs, band.grid.crs).transform(x, y)
    columns, rows = np.floor(apply(~band.grid.transform, (x, y)))
    height, width = band.grid.shape
    inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    values = np.full(inside.shape, np.nan, np.complex64 if band.is_complex else np.float32)
    if inside.any():
        rows, columns = rows[inside].astype(int), columns[inside].astype(int)
        top, left = int(rows.min()), int(columns.min())
        needed = Window(left, top, int(columns.max()) + 1 - left, int(rows.max()) + 1 - top)
        if needed.width * needed.height > _LARGEST_READ and window.height > 1:
            x, y, half = window.col_off, window.row_off, window.height // 2
            parts = (y, half), (y + half, window.height - half)
            return np.vstack(
                [_resampled(band, grid, Window(x, at, window.width, n)) for at, n in parts]
            )
        values[inside] = read_band(band, needed)[rows - top, columns - left]
    return values
