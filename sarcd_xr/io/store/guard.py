"""The one guard of every output: stores, maps, tables, pictures, reports and weights.

An output never replaces an input, and replaces a folder only if that is a Zarr store. A file is
written under a lock and then renamed. ``inputs`` are paths, xarray objects or lists of them.
"""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any

from sarcd_xr.errors import InputError, StoreError
from sarcd_xr.io.store.inputs import holds_input
from sarcd_xr.io.store.layout import Store
from sarcd_xr.io.store.lock import exclusive

#: Suffixes that name a format. Any other, as in ``run.2024``, is just part of a name.
_FORMATS = re.compile(
    r"\.(zarr|g?tiff?|cog|jp2|img|vrt|asc|nc4?|cdf|h5|hdf5?|he5|grib|np[yz]|mat|pkl|pickle|[ct]sv"
    r"|txt|xlsx?|ods|(geo)?parquet|feather|(geo)?jsonl?|gpkg|shp|fgb|gdb|[gkx]ml|kmz|sqlite|db"
    r"|ya?ml|md|docx?|html?|png|jpe?g|gif|bmp|webp|svg|pdf|e?ps|mp4|zip|tar|gz|7z|safetensors|onnx"
    r"|py|ipynb)"
)


def suffix_of(target: Store) -> str:
    return PurePath(target.path).suffix.lower()


def require_suffix(target: Store, what: str, *suffixes: str) -> None:
    """Refuse a name that promises another format."""
    if _FORMATS.fullmatch(suffix_of(target)) and suffix_of(target) not in suffixes:
        listed = " or ".join(filter(None, [", ".join(suffixes[:-1]), suffixes[-1]]))
        raise InputError(f"{what}, not a {suffix_of(target)} file. End the name in {listed}.")


def _spare_inputs(target: Store, inputs: tuple[Any, ...]) -> None:
    # A new group in the store that is read harms nothing, but one of its arrays is the input.
    foreign = target.is_local and Path(target.path).exists() and target.mark() is None
    if holds_input(target.path, inputs, or_part=foreign):
        raise StoreError(
            f"{target} holds the input of this run, and writing there would lose that. Write to "
            "another path."
        )


def check_file(target: Store, overwrite: bool, *inputs: Any) -> None:
    """Raise unless a single file may be put here."""
    with target.explained():
        target.fs.invalidate_cache()
        _spare_inputs(target, inputs)
        if target.fs.isdir(target.path):
            raise StoreError(f"{target} is a folder. Choose another name for the file.")
        if target.fs.exists(target.path) and not overwrite:
            raise StoreError(
                f"{target} exists. Choose another name, or pass overwrite=True (--overwrite)."
            )


def check_store(target: Store, overwrite: bool, *inputs: Any) -> None:
    """Raise if a Zarr store here would destroy an input, or a folder that is no store."""
    with target.explained():
        _spare_inputs(target, inputs)
        if not overwrite or target.is_vacant() or target.fs.isfile(target.path):
            return
        if not any(
            target.fs.exists(f"{target.path}/{n}") for n in ("zarr.json", ".zgroup", ".zarray")
        ):
            raise StoreError(
                f"{target} is a folder but not a Zarr store, so it is not replaced. To write into "
                f"it, name a store there, such as {target}/result.zarr."
            )


@contextmanager
def held_file(target: Store, overwrite: bool, *inputs: Any) -> Iterator[None]:
    """Keep other runs from a file that may be written."""
    check_file(target, overwrite, *inputs)
    with target.explained(), exclusive(target, is_file=True):
        # Another run may have ended in between.
        check_file(target, overwrite)
        yield


@contextmanager
def replacing(target: Store) -> Iterator[Path]:
    """A temporary path, whose file replaces a `held_file` in one step once it is whole."""
    folder = Path(target.path).parent if target.is_local else None
    with target.explained(), tempfile.TemporaryDirectory(prefix=".sarcd-", dir=folder) as scratch:
        path = Path(scratch) / PurePath(target.path).name
        yield path
        if target.is_local:
            path.replace(target.path)
        else:
            target.fs.put_file(str(path), target.path)
