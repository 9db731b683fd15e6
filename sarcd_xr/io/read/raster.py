"""Opening one raster with GDAL, quietly and from any thread."""

import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path, PurePath
from typing import Any, cast
from zipfile import BadZipFile

import numpy as np
import rasterio
from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader

from sarcd_xr.errors import InputError, ReadError, SarcdError, redact, warn
from sarcd_xr.geo.grid import Grid
from sarcd_xr.io import remote
from sarcd_xr.io.clean.limits import check_size
from sarcd_xr.io.read import archives
from sarcd_xr.io.remote import Remote
from sarcd_xr.tiling.hosts import this_worker, unseen
from sarcd_xr.tiling.retry import is_io_error

_GDAL_OPTIONS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE",  # else each open lists a folder of thousands
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # that decoder does not report a truncated file
}


_FAILURES = (OSError, ValueError, EOFError, SyntaxError, BadZipFile)
_REMOTE_ADVICE = "Check the URL and the access to it, or try again later."
#: How a file starts that is not the image which its name promises.
_STARTS = (
    (rb"$", "It is empty. Fetch it again, or leave it out."),
    (rb"<(!doctype|html)", "It is a web page, as a download without a login gives. Log in first."),
    (rb"version https://git-lfs", "It only points to the image. Run git lfs pull."),
    (rb"pk\x03\x04", "It is a zip archive. End its name in .zip."),
    (rb"\x1f\x8b", "It is compressed with gzip. Unpack it first."),
)


class _QuietReader(DatasetReader):  # type: ignore[misc]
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
    except Exception as error:
        if not (isinstance(error, _FAILURES) or is_io_error(error)):
            raise
        is_remote = "://" in path or path.startswith("/vsi")
        cause = redact(error.__cause__ or error).rstrip(".")
        advice = _REMOTE_ADVICE if is_remote else _diagnosis(path, cause)
        advice += " If it needs a token, pass sign=." * isinstance(path, Asset)
        # The cause of a remote failure may quote a signed URL.
        raise ReadError(f"Cannot read {redact(path)}: {cause}. {advice}") from (
            None if is_remote else error
        )


def _diagnosis(path: str, cause: str) -> str:
    """What is wrong with a file on disk, as far as its start shows, and what to do."""
    try:
        with archives.on_disk(path).open("rb") as file:
            start = file.read(200).lstrip().lower()
    except PermissionError:
        return "Ask for permission to read it."
    except IsADirectoryError:
        return "Check that the whole folder was copied."
    except _FAILURES:
        if this_worker():
            return unseen("it")
        return "Check that it is still there, and that a link to it still leads somewhere."
    if re.search(r"(?i)not recognized as|did not find a match", cause):
        what = next((what for sign, what in _STARTS if re.match(sign, start)), None)
        return (
            what or "It is in no format that can be read. Convert it to GeoTIFF, or leave it out."
        )
    if re.search(r"(?i)codec|compression scheme|No such file", cause):
        return "Supply what is missing, or convert it to a plain GeoTIFF."
    return "Its content is not what its header describes. Fetch it again, or leave it out."


class Asset(Remote):
    """The address of a STAC asset, which is signed anew for each attempt to read it."""

    sign: Callable[[str], str] | None = None

    def signed(self) -> str:
        try:
            url = self.url if self.sign is None else self.sign(self.url)
        except Exception as error:  # a user's hook may raise anything
            raise OSError(f"sign= failed: {redact(error)}") from None
        if not isinstance(url, str):
            raise InputError(f"sign= must return a URL, but gave a {type(url).__name__}.")
        return Remote(url, self.options) if "://" in url or url.startswith("/vsi") else url


def _as_odc_was_told() -> AbstractContextManager[Any]:
    """What ``odc.stac.configure_rio`` and ``configure_s3_access`` set holds for assets here too."""
    if (loader := sys.modules.get("odc.loader")) is None:
        return nullcontext()
    driver = loader.RioDriver()
    return cast(
        AbstractContextManager[Any], driver.restore_env(driver.capture_env(), driver.new_load(None))
    )


@contextmanager
def accessing(path: str, **options: str) -> Iterator[str]:
    """GDAL set up for a file, and the name by which it knows it."""
    outer = _as_odc_was_told() if isinstance(path, Asset) else nullcontext()
    path = path.signed() if isinstance(path, Asset) else path
    if "://" in path and not isinstance(path, Remote):
        path = Remote(path)
    with outer, rasterio.Env(**_GDAL_OPTIONS, **options):
        if not isinstance(path, Remote):
            file, inner = archives.split(path)
            yield f"/vsizip/{{{file}}}/{inner}" if inner else path
            return
        remote.redact_logs()
        path = path.for_gdal()
        # Env itself takes credentials only through boto3, which is optional.
        rasterio.env.setenv(**path.gdal_options())
        try:
            yield path.gdal_url
        except Exception:
            remote.forget(_vsi_prefix(path.gdal_url))
            raise


def _vsi_prefix(url: str) -> str:
    """How the name starts under which GDAL caches a URL, or the archive in it."""
    scheme, _, rest = url.partition("://")
    if url.startswith("/vsi"):
        return url
    if "+" in scheme:
        scheme, rest = scheme.rpartition("+")[2], rest.partition("!")[0]
    is_curl = scheme in ("http", "https", "ftp")
    return f"/vsicurl/{scheme}://{rest}" if is_curl else f"/vsi{scheme}/{rest}"


@contextmanager
def open_bytes(path: str) -> Iterator[Any]:
    """The file itself, for what GDAL does not read."""
    with reading(path):
        path = path.signed() if isinstance(path, Asset) else path
        if isinstance(path, Remote):
            opened = path.filesystem().open(path.url, block_size=2**20, cache_type="blockcache")
        else:
            opened = archives.on_disk(path).open("rb")
        with opened:
            yield opened


@contextmanager
def open_raster(path: str, *, pixels_only: bool = False) -> Iterator[Any]:
    """A rasterio dataset of the caller's own, so that threads share nothing.

    ``pixels_only`` spares a TIFF the lookup of its CRS, which is most of the cost of opening it.
    """
    bare = pixels_only and path.lower().endswith((".tif", ".tiff"))
    options = {"GDAL_GEOREF_SOURCES": "NONE"} if bare else {}
    with reading(path), accessing(path, **options) as name, _QuietReader(name) as raster:
        check_size(path, raster.shape, raster.count)
        yield raster


def sibling(path: str, name: str, listed: Mapping[str, str]) -> str | None:
    """The raster of that name in the folder of ``path``, if there is one.

    ``listed`` holds the files that the user named, each of which may have a signature of its own.
    """
    if not isinstance(path, Remote):
        file = str(Path(path).with_name(name))
        return file if archives.on_disk(file).is_file() else None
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
            warn(
                f"The server refuses the mask beside {PurePath(path).parent}, so layover and "
                "shadow are kept. If there are masks, list their URLs too."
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
