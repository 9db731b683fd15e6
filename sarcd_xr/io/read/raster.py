"""Opening one raster with GDAL, quietly and from any thread."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import rasterio
from rasterio._err import CPLE_BaseError
from rasterio._path import _parse_path
from rasterio.enums import ColorInterp
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader

from sarcd_xr.errors import ReadError, SarcdError, SarcdWarning, redact
from sarcd_xr.geo.grid import Grid
from sarcd_xr.io import remote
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
        is_remote = "://" in path or path.startswith("/vsi")
        advice = "Check the URL and the access to it. " if is_remote else ""
        # The cause of a remote failure may quote a signed URL.
        raise ReadError(
            f"Cannot read {redact(path)}: {redact(error.__cause__ or error)}. {advice}If the file "
            "is damaged or incomplete, fetch it again or leave it out."
        ) from (None if is_remote else error)


@contextmanager
def accessing(path: str, **options: str) -> Iterator[str]:
    """GDAL set up for a file, and the name by which it knows it."""
    if "://" in path and not isinstance(path, Remote):
        path = Remote(path)
    with rasterio.Env(**_GDAL_OPTIONS, **options):
        if not isinstance(path, Remote):
            yield path
            return
        remote.redact_logs()
        # Env itself takes credentials only through boto3, which is optional.
        rasterio.env.setenv(**path.gdal_options())
        name = _parse_path(path.url).as_vsi()
        try:
            yield name
        except Exception:
            remote.forget(name)
            raise


@contextmanager
def open_raster(path: str, *, pixels_only: bool = False) -> Iterator[Any]:
    """A rasterio dataset of the caller's own, so that threads share nothing.

    ``pixels_only`` spares a TIFF the lookup of its CRS, which is most of the cost of opening it.
    """
    bare = pixels_only and path.lower().endswith((".tif", ".tiff"))
    options = {"GDAL_GEOREF_SOURCES": "NONE"} if bare else {}
    with reading(path), accessing(path, **options) as name, _QuietReader(name) as raster:
        yield raster


def sibling(path: str, name: str, listed: Mapping[str, str]) -> str | None:
    """The raster of that name in the folder of ``path``, if there is one.

    ``listed`` holds the files that the user named, each of which may have a signature of its own.
    """
    if not isinstance(path, Remote):
        file = Path(path).with_name(name)
        return str(file) if file.is_file() else None
    other = path.beside(name)
    if other in listed:
        return listed[other]

    def probe() -> None:
        with open_raster(other):
            pass

    try:
        remote.patiently(other, probe)
    except ReadError as error:
        if re.search(r"code: 403\b|Access ?Denied", str(error)):
            # A store that may not be listed gives this answer for a key that is absent, too.
            warnings.warn(
                f"The server refuses the mask beside {PurePath(path).parent}, so layover and "
                "shadow are kept. If there are masks, list their URLs too.",
                SarcdWarning,
                stacklevel=2,
            )
        elif not re.search(r"code: 404\b|not exist|No such file", str(error)):
            raise
        return None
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
