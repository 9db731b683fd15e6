"""Dask names for the arrays of a Zarr store, which change when their values do.

xarray's own names miss a chunk or a store that is written again, so that a stale run would pass for
complete. They also hold the credentials, whose renewal would bar a resume.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from sarcd_xr._version import __version__
from sarcd_xr.io.store.inputs import WARNINGS
from sarcd_xr.tiling.sources import direct_source, from_source
from sarcd_xr.tiling.tokens import tokenize

# Each fsspec backend has its own words for the version of an object.
_STAMPS = ("name", "size", "ETag", "LastModified", "etag", "last_modified", "mtime", "created")
_METADATA = ("zarr.json", ".zarray", ".zattrs")


def named_by_content(cube: xr.Dataset, root: str, remote: Any = None) -> xr.Dataset:
    """Rename, in place, the lazy arrays of the store at ``root``, in a ``remote`` file system."""
    entries = [] if remote is None else remote.ls(root, detail=True)
    # Some servers list a folder for a while after it is emptied.
    entries = [entry for entry in entries if entry["type"] == "file"]
    listing = sorted([str(entry.get(key)) for key in _STAMPS] for entry in entries)
    for name, variable in cube.variables.items():
        if variable.chunks and (source := direct_source(variable.data)) is not None:
            stamps = sorted(_write_times(Path(root, str(name)))) if remote is None else listing
            token = tokenize(name, variable.chunks, repr(stamps))
            variable.data = from_source(source, variable.chunks, token)
    return cube


def run_name(dataset: xr.Dataset) -> str:
    """What identifies the writing of a Dataset whose variables are in memory or chunked."""
    variables = {n: (v.dims, v.data, v.attrs) for n, v in dataset.variables.items()}
    attrs = {name: value for name, value in dataset.attrs.items() if name != WARNINGS}
    return tokenize(__version__, attrs, variables)


def _write_times(array: Path) -> Iterator[tuple[str, int]]:
    """Zarr renames each chunk into place, so its folder's time tells: chunks need no ``stat``."""
    folders = [Path(folder) for folder, _, _ in os.walk(array)]
    for path in (*folders, *(array / name for name in _METADATA)):
        if path.exists():
            yield str(path), path.stat().st_mtime_ns
