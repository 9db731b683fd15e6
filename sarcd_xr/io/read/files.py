"""Finding the files that a source names."""

import glob
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Any

from sarcd_xr.errors import InputError, ReadError, SarcdError
from sarcd_xr.geo.moments import date_in
from sarcd_xr.io.clean import names
from sarcd_xr.io.read import archives
from sarcd_xr.io.read.products import is_side_file
from sarcd_xr.io.remote import Remote
from sarcd_xr.tiling.hosts import this_worker, unseen
from sarcd_xr.tiling.tokens import tokenize

Source = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
#: Files that are left out, each with the reason.
Skipped = list[tuple[str, str]]

_SIDECARS = re.compile(
    r"\.(xml|json|txt|md|log|kmz|kml|hdr|ovr|msk|prj|[tp][fg]w|shp|shx|dbf)$", re.I
)
_SIGNED = re.compile(rb'<Item name="sarcd">|Software\0sarcd-xr|"sarcd": "')
_START_BYTES = 8192
_NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")
# In a folder only the first kind present is read: a PNG beside a GeoTIFF is a preview.
_KINDS = (
    (".tif", ".tiff"),
    (".img",),
    (".h5", ".hdf5"),
    (".znap", ".zip"),  # any other archive has been replaced by its members
    (*_NETCDF, ".zarr"),
    (".vrt", ".jp2"),
    (".dat", ".bin", ".bsq", ".bil", ".bip"),  # ENVI's, if a header lies beside them
    (".npy",),
    (".png", ".bmp", ".pgm", ".jpg", ".jpeg"),
)


def find_files(
    source: Source, options: Mapping[str, Any] | None, skipped: Skipped
) -> tuple[list[str], bool]:
    """The paths to read, and whether the user gave their order."""
    if isinstance(source, str | os.PathLike):
        return _expand(os.fspath(source), options, skipped), False
    # A Dataset would pass for a list of its variables' names.
    items = list(source) if isinstance(source, Iterable) and not hasattr(source, "dims") else []
    if not items or not all(isinstance(item, str | os.PathLike) for item in items):
        raise InputError(
            "open_stack needs a folder, a glob, a file or a list of files that is not empty. An "
            "xarray object needs no opening: call its .sarcd methods directly."
        )
    expanded = [_expand(os.fspath(item), options, skipped) for item in items]
    paths = [path for paths in expanded for path in paths]
    # A shell expands "product/*" to a list that holds all that lies beside the images.
    paths = _keep(paths, [p for p in paths if not _SIDECARS.search(p)], "not an image", skipped)
    if any(names.polarisation_in(PurePath(path).stem) for path in paths):
        if any(_suffix(path) in _KINDS[0] for path in paths):
            paths = _keep(
                paths, [p for p in paths if _suffix(p) not in _KINDS[-1]], "preview", skipped
            )
        paths = _without_side_layers(paths, skipped)
    _check_one_family(paths)
    sources = ({names.export_of(archives.split(path)[0]) for path in each} for each in expanded)
    return paths, all(len(own) == 1 for own in sources)


def _check_one_family(paths: list[str]) -> None:
    example = {is_cube(path): path for path in paths}
    if len(example) > 1:
        raise InputError(
            f"{example[True]} is a Zarr or NetCDF cube and {example[False]} is a raster, and one "
            "call opens only one kind. Open each kind by itself, and join the stacks with "
            "xarray.concat([a, b], 'time')."
        )


def is_url(path: str) -> bool:
    """Whether a path is not on a local disk."""
    return "://" in path or path.startswith("/vsi")


def is_zarr(path: str | Path) -> bool:
    """Whether a path is a Zarr group."""
    if is_url(str(path)):
        return ".zarr/" in f"{path}/".lower() or getattr(path, "is_group", False)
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
    return tokenize([_identity(path) for path in paths])


def _identity(path: str) -> tuple[object, ...]:
    if isinstance(path, Remote):
        return path.identity
    try:
        stat = None if is_url(path) else Path(archives.split(path)[0]).stat()
    except FileNotFoundError:
        raise ReadError(unseen(path) if this_worker() else f"{path} is gone. Restore it.") from None
    return path, stat and (stat.st_size, stat.st_mtime_ns)


def _suffix(path: str) -> str:
    return os.path.splitext(path.rstrip("/\\"))[1].lower()  # noqa: PTH122 - far quicker


def _expand(source: str, options: Mapping[str, Any] | None, skipped: Skipped) -> list[str]:
    if is_url(source) and not source.startswith("file://"):
        return _expand_url(Remote(source, options), skipped)
    # A URL puts a slash before a drive's letter.
    path = Path(re.sub(r"^file://(/(?=\w:))?", "", source)).expanduser().absolute()
    if path.suffix.lower() == ".dim" and path.is_file():
        beside = [path.with_suffix(suffix) for suffix in (".data", ".tif")]
        path = next((data for data in beside if data.exists()), beside[0])
    if (path.is_file() and _suffix(path.name) != ".zip") or (path.is_dir() and is_zarr(path)):
        return [str(path)]
    if archives.split(str(path))[1] and archives.on_disk(str(path)).is_file():
        return [str(path)]
    matches = [path] if path.exists() else sorted(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
    if not matches:
        raise ReadError(f"Nothing is found at {source}. Check the path or the pattern.")
    found = sorted({file for match in matches for file in _walk(match, enter=match == path)})
    return _images(source, _unpacked(found, skipped), skipped)


def _unpacked(found: list[Path], skipped: Skipped) -> list[str]:
    """The files, with the members of each archive that does not lie unpacked among them."""
    there = {file.name for file in found}
    has_images = any(_suffix(name) in _KINDS[0] for name in there)
    files = [file for file in found if _suffix(file.name) != ".zip"]
    for archive in (file for file in found if _suffix(file.name) == ".zip"):
        try:
            inside = archives.members(archive)
        except SarcdError:
            if not has_images or date_in(archive.stem) is not None:
                raise
            inside = []
        # Beside loose images, only an archive that is named for its date is taken for a scene.
        if has_images and (date_in(archive.stem) is None or _is_level_1(archive)):
            inside = []
        new = [file for file in inside if file == archive or file.name not in there]
        skipped += [] if new else [(str(archive), "an archive beside the images")]
        files += new
    return [str(file) for file in sorted(files) if not _lacks_header(file)]


def _is_level_1(archive: Path) -> bool:
    """Whether it is named as ESA names the download of which the images were made."""
    return (
        bool(
            re.fullmatch(
                r"S1[A-D]_\w\w_(GRD|SLC)\w{2}1S\w{2}(_[0-9A-FT]+){5}(_COG)?",
                archive.name.split(".")[0],
            )
        )
        and ".znap" not in archive.name
    )


def _lacks_header(file: Path) -> bool:
    headers = (str(file.with_suffix(".hdr")), f"{file}.hdr")
    return _suffix(file.name) in _KINDS[-3] and not any(
        archives.on_disk(h).is_file() for h in headers
    )


def _expand_url(url: Remote, skipped: Skipped) -> list[str]:
    is_pattern = "*" in url or "?" in url
    is_file = any(_suffix(url) in suffixes for suffixes in _KINDS) or is_zarr(url)
    if url.startswith(("http", "/vsi", "zip", "tar")) or (is_file and not is_pattern):
        return [url]
    listed = url.listing()
    if not listed:
        raise ReadError(f"Nothing is found at {url}. Check the URL and storage_options.")
    if listed == [url]:
        return [url]
    if {f"{url.rstrip('/')}/{name}" for name in ("zarr.json", ".zgroup")} & set(listed):
        url.is_group = True
        return [url]
    whole = {re.sub(r"(?i)(?<=\.zarr)/.*", "", file.url) for file in listed}
    known = {file.url: file for file in listed}
    files = [known.get(file) or Remote(file, url.options) for file in sorted(whole)]
    return _images(url, [f for f in files if not PurePath(f).name.startswith(".")], skipped)


def _images(source: str, found: list[str], skipped: Skipped) -> list[str]:
    kinds = {suffix: kind for kind, suffixes in enumerate(_KINDS) for suffix in suffixes}
    images = [file for file in found if _suffix(file) in kinds]
    if not images:
        packed = [file for file in found if _suffix(file) in (".tar", ".gz", ".tgz", ".7z", ".rar")]
        zipped = f" Unpack {packed[0]} first." if packed else ""
        raise ReadError(
            f"There is no image in {source}. Name a folder that holds one of: "
            f"{', '.join(kinds)}.{zipped}"
        )
    images = _keep(images, [f for f in images if not _is_output(f)], "an output", skipped)
    best = min(kinds[_suffix(file)] for file in images)
    files = [file for file in images if kinds[_suffix(file)] == best]
    reason = f"preview or other format beside {_suffix(files[0])} files"
    return _without_side_layers(_keep(images, files, reason, skipped), skipped)


def _is_output(path: str) -> bool:
    """Whether this package wrote it. Its maps, pictures and stores say so near their start."""
    name = f"{path}/zarr.json" if _suffix(path) == ".zarr" else path
    with suppress(OSError):
        if not isinstance(path, Remote):
            with Path(name).open("rb") as file:
                return bool(_SIGNED.search(file.read(_START_BYTES)))
        if date_in(PurePath(path).stem) is None:  # to ask for each dated scene would be slow
            return bool(_SIGNED.search(path.filesystem().cat_file(name, 0, _START_BYTES)))
    return False


def _walk(path: Path, enter: bool = False) -> list[Path]:
    if path.name.startswith(".") and not enter:
        return []
    if not path.is_dir() or is_zarr(path):
        return [path]
    return [file for child in path.iterdir() for file in _walk(child)]


def _without_side_layers(files: list[str], skipped: Skipped) -> list[str]:
    # A word in every name, as in "study_area_...", names the project and not a layer.
    words = [set(names.words(PurePath(file).stem)) for file in files]
    shared = set.intersection(*words)
    own = [" ".join(each - shared) for each in words]
    pairs = zip(files, own, strict=True)
    kept = [f for f, name in pairs if not names.is_side_layer(name) and not is_side_file(f)]
    return _keep(files, kept, "side layer", skipped)


def _keep(files: list[str], kept: list[str], reason: str, skipped: Skipped) -> list[str]:
    """``kept``, with the others recorded; or all, if that leaves none."""
    if kept:
        skipped += [(file, reason) for file in sorted(set(files) - set(kept))]
    return kept or files
