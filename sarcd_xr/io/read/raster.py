"""Opening one raster with GDAL, quietly and from any thread."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio._err import CPLE_BaseError
from rasterio._path import _parse_path
from rasterio.enums import ColorInterp
from rasterio.errors import RasterioError, RasterioIOError
from rasterio.io import DatasetReader

from sarcd_xr.errors import ReadError, SarcdError, redact
from sarcd_xr.geo.grid import Grid
from sarcd_xr.io.remote import Remote

_GDAL_OPTIONS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE",  # else each open lists a folder of thousands
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # that decoder does not report a truncated file
}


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
        remote = "://" in path or path.startswith("/vsi")
        advice = "Check the URL and the access to it. " if remote else ""
        # The cause of a remote failure may quote a signed URL.
        raise ReadError(
            f"Cannot read {redact(path)}: {redact(error.__cause__ or error)}. {advice}If the file "
            "is damaged or incomplete, fetch it again or leave it out."
        ) from (None if remote else error)


@contextmanager
def _access(path: str, **options: str) -> Iterator[str]:
    """GDAL set up for a file, and the name by which it knows it."""
    with rasterio.Env(**_GDAL_OPTIONS, **options):
        if isinstance(path, Remote):
            # Env itself takes credentials only through boto3, which is optional.
            rasterio.env.setenv(**path.gdal_options())
        yield _parse_path(path.url).as_vsi() if isinstance(path, Remote) else path


@contextmanager
def open_raster(path: str, *, pixels_only: bool = False) -> Iterator[Any]:
    """A rasterio dataset of the caller's own, so that threads share nothing.

    ``pixels_only`` spares a TIFF the lookup of its CRS, which is most of the cost of opening it.
    """
    bare = pixels_only and path.lower().endswith((".tif", ".tiff"))
    options = {"GDAL_GEOREF_SOURCES": "NONE"} if bare else {}
    with reading(path), _access(path, **options) as name, _QuietReader(name) as raster:
        yield raster


def sibling(path: str, name: str) -> str | None:
    """The raster of that name in the folder of ``path``, if there is one."""
    if not isinstance(path, Remote):
        file = Path(path).with_name(name)
        return str(file) if file.is_file() else None
    with reading(other := path.beside(name)), _access(other) as known_as:
        try:
            _QuietReader(known_as).close()
        except RasterioIOError as error:
            # A store that may not be listed answers 403 for a key that is absent.
            if re.search(r"\b40[34]\b|not exist|No such file|Access ?Denied", str(error)):
                return None
            raise
    return other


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
