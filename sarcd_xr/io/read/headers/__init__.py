"""Reading headers: each file becomes bands, with hints of how to decode them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import PurePath

from sarcd_xr.io.clean.limits import check_size
from sarcd_xr.io.read.bands import Band
from sarcd_xr.io.read.headers import arrays
from sarcd_xr.io.read.headers.rasters import raster_bands
from sarcd_xr.io.read.raster import reading, sibling
from sarcd_xr.io.remote import patiently

#: By suffix. What has no reader here, or is not what its reader knows, goes to GDAL.
_READERS = {
    ".npy": arrays.npy_bands,
    ".znap": arrays.znap_bands,
    ".zip": arrays.znap_bands,
    ".h5": arrays.hdf5_bands,
    ".hdf5": arrays.hdf5_bands,
}


def read_header(path: str, labels: Sequence[str] | None = None) -> list[Band]:
    """The backscatter bands of a file. ``labels`` names its bands, in order."""
    bands = patiently(path, partial(_bands_of, path, labels))
    for band in bands:
        check_size(path, band.grid.shape)
    return bands


def _bands_of(path: str, labels: Sequence[str] | None) -> list[Band]:
    reader = _READERS.get(PurePath(path).suffix.lower())
    with reading(path):
        bands = reader(path) if reader else None
        return raster_bands(path, labels) if bands is None else bands


def with_mask(band: Band, listed: Mapping[str, str]) -> Band:
    """The band with its product's mask, from among the ``listed`` files or from beside it."""
    own = PurePath(band.path).name
    for word in ("mask", "MASK") if band.product.mask_valid and not band.mask_path else ():
        name = re.sub(r"(?i)(_sl)?_[vh]{2}(?=[._])", f"_{word}", own)
        if name != own and (mask := sibling(band.path, name, listed)):
            return replace(band, mask_path=mask)
    return band
