"""Finding the files that a source names."""

import glob
import os
from collections.abc import Iterable
from pathlib import Path, PurePath

from dask.base import tokenize

from sarcd_xr.errors import InputError, ReadError
from sarcd_xr.io import names

Source = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")
# In a folder only the first kind present is read: a PNG beside a GeoTIFF is a preview.
_KINDS = (
    (".tif", ".tiff"),
    (".img",),
    (".znap",),
    (*_NETCDF, ".zarr"),
    (".vrt", ".jp2"),
    (".npy",),
    (".png", ".bmp", ".pgm", ".jpg", ".jpeg"),
)


def find_files(source: Source) -> tuple[list[str], bool]:
    """The paths to read, and whether the user gave their order."""
    if isinstance(source, str | os.PathLike):
        return _expand(os.fspath(source)), False
    # A Dataset would pass for a list of its variables' names.
    items = list(source) if isinstance(source, Iterable) and not hasattr(source, "dims") else []
    if not items or not all(isinstance(item, str | os.PathLike) for item in items):
        raise InputError(
            "open_stack needs a folder, a glob, a file or a list of files that is not empty. An "
            "xarray object needs no opening: call its .sarcd methods directly."
        )
    expanded = [_expand(os.fspath(item)) for item in items]
    return [path for paths in expanded for path in paths], all(len(e) == 1 for e in expanded)


def is_url(path: str) -> bool:
    """Whether a path is not on a local disk."""
    return "://" in path or path.startswith("/vsi")


def is_zarr(path: str | Path) -> bool:
    """Whether a path is a Zarr group."""
    path = Path(path)
    return path.suffix.lower() == ".zarr" or any(
        (path / n).exists() for n in ("zarr.json", ".zgroup")
    )


def is_cube(path: str) -> bool:
    """Whether a path is for xarray to open."""
    suffix = PurePath(path).suffix.lower()
    return suffix in _NETCDF or (suffix != ".znap" and is_zarr(path))


def fingerprint(paths: Iterable[str]) -> str:
    """A token that changes when one of the files does."""
    stats = [(path, None if is_url(path) else Path(path).stat()) for path in paths]
    return tokenize([(path, stat and (stat.st_size, stat.st_mtime_ns)) for path, stat in stats])


def _expand(source: str) -> list[str]:
    if is_url(source):
        return [source]
    path = Path(source).expanduser().absolute()
    if path.suffix.lower() == ".dim" and path.is_file():
        path = path.with_suffix(".data")
    if path.is_file() or (path.is_dir() and is_zarr(path)):
        return [str(path)]
    matches = [path] if path.is_dir() else sorted(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
    if not matches:
        raise ReadError(f"Nothing is found at {source}. Check the path or the pattern.")
    found = sorted({file for match in matches for file in _walk(match, enter=match == path)})
    for suffixes in _KINDS:
        if files := [file for file in found if file.suffix.lower() in suffixes]:
            return [str(file) for file in _without_side_layers(files)]
    known = ", ".join(suffix for suffixes in _KINDS for suffix in suffixes)
    raise ReadError(f"There is no image in {source}. Name a folder that holds one of: {known}.")


def _walk(path: Path, enter: bool = False) -> list[Path]:
    if path.name.startswith(".") and not enter:
        return []
    if not path.is_dir() or is_zarr(path):
        return [path]
    return [file for child in path.iterdir() for file in _walk(child)]


def _without_side_layers(files: list[Path]) -> list[Path]:
    # A word in every name, as in "study_area_...", names the project and not a layer.
    words = [set(names.words(file.stem)) for file in files]
    shared = set.intersection(*words)
    own = [" ".join(each - shared) for each in words]
    kept = [f for f, name in zip(files, own, strict=True) if not names.is_side_layer(name)]
    return kept or files
