"""Files inside a zip archive on disk, named as if the archive were a folder."""

import re
import zipfile
from pathlib import Path

from sarcd_xr.errors import InputError, ReadError
from sarcd_xr.io.clean.limits import LARGEST_ARCHIVE


def split(path: str) -> tuple[str, str]:
    """The file on disk, and the name inside it if that is an archive."""
    match = re.fullmatch(r"(?is)(.*?\.zip)[/\\](.*)", path) if ".zip" in path.lower() else None
    if match and Path(match[1]).is_file():
        return match[1], match[2].replace("\\", "/")  # as an archive itself parts them
    return path, ""


def on_disk(path: str) -> Path | zipfile.Path:
    """An object that reads or lists the file, wherever it lies."""
    file, inner = split(path)
    return zipfile.Path(file) / inner if inner else Path(file)


def members(archive: Path) -> list[Path]:
    try:
        with zipfile.ZipFile(archive) as opened:
            entries = [entry for entry in opened.infolist() if not entry.is_dir()]
    except zipfile.BadZipFile:
        raise ReadError(
            f"{archive} lacks the list of files with which a zip archive ends, as a download that "
            "stopped early does. Fetch it again, or leave it out."
        ) from None
    if (size := sum(entry.file_size for entry in entries)) > LARGEST_ARCHIVE:
        raise InputError(
            f"{archive} unpacks to {size / 1e9:,.0f} GB, and the limit is "
            f"{LARGEST_ARCHIVE / 1e9:,.0f} GB. Unzip the images that you need."
        )
    if any(entry.flag_bits & 1 for entry in entries):
        raise ReadError(f"{archive} has a password. Unzip it first.")
    names = [entry.filename for entry in entries]
    # SNAP's Zarr is a folder to be read as one, and it may be the archive itself.
    groups = [name.removesuffix(".zgroup") for name in names if name.endswith(".zgroup")]
    if groups and ".znap" in (group := archive / min(groups, key=len)).name.lower():
        return [group]
    hidden = re.compile(r"(^|/)(\.|__MACOSX)|^/")
    return [archive / name for name in names if not hidden.search(name)]
