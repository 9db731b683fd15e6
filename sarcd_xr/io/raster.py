"""Opening one raster with GDAL, quietly and from any thread."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.enums import ColorInterp
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader

from sarcd_xr.errors import ReadError, SarcdError

_GDAL_OPTIONS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE",  # else each open lists a folder of thousands
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # that decoder does not report a truncated file
}


class Grid(NamedTuple):
    """Where pixels lie. ``crs`` is WKT or empty; ``transform`` is affine or None."""

    shape: tuple[int, int]
    crs: str = ""
    transform: Any = None


class _QuietReader(DatasetReader):
    def _has_gcps_or_rpcs(self) -> bool:
        # rasterio asks this only to decide whether to warn of a missing transform. Filtering the
        # warning instead would change global state, which is not safe between threads.
        return True


@contextmanager
def reading(path: str) -> Iterator[None]:
    """Report any failure to read as a `ReadError` that names the file."""
    try:
        yield
    except SarcdError:
        raise
    except (RasterioError, CPLE_BaseError, OSError, ValueError, EOFError, SyntaxError) as error:
        raise ReadError(
            f"Cannot read {path}: {error.__cause__ or error}. If the file is damaged or "
            "incomplete, fetch it again or leave it out."
        ) from error


@contextmanager
def open_raster(path: str) -> Iterator[Any]:
    """A rasterio dataset of the caller's own, so that threads share nothing."""
    with reading(path), rasterio.Env(**_GDAL_OPTIONS), _QuietReader(path) as raster:
        yield raster


def grid_of(raster: Any) -> Grid:
    """The grid of an open raster."""
    crs = raster.crs.to_wkt() if raster.crs else ""
    return Grid(raster.shape, crs, None if raster.transform.is_identity else raster.transform)


def dtype_of(raster: Any, index: int = 1) -> np.dtype:
    """The type in which a band is read."""
    name = raster.dtypes[index - 1]
    return np.dtype(np.complex64 if name.startswith("complex_int") else name)


def palette_of(raster: Any) -> np.ndarray | None:
    """The (entry, RGB) colours of a paletted 8-bit image."""
    if raster.colorinterp[0] != ColorInterp.palette or raster.dtypes[0] != "uint8":
        return None
    colours = raster.colormap(1)
    return np.array([colours.get(entry, (0, 0, 0))[:3] for entry in range(256)], np.uint8)
