"""How a result lies in a Zarr store: encodings, and the mark of a run in progress.

The root attribute ``sarcd_store`` holds the format version, the run's fingerprint and its state.
While the state is not ``complete``, the group ``_run`` holds one empty file per finished tile.
"""

import json
import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import dask.array as da
import fsspec
import numpy as np
import xarray as xr
import zarr

from sarcd_xr.errors import StoreError
from sarcd_xr.io.result import FORMAT_VERSION

MARK = "sarcd_store"
_RUN = "_run"
_NAT = np.iinfo(np.int64).min
_TIME = {
    "units": "microseconds since 1970-01-01",
    "calendar": "proleptic_gregorian",
    "dtype": "int64",
}


def stored_values(values: np.ndarray) -> np.ndarray:
    """A block as the encodings of `Store.create` hold it."""
    return values.astype("datetime64[us]").view(np.int64) if values.dtype.kind == "M" else values


def _encoding(variable: xr.Variable) -> dict[str, Any]:
    encoding = {k: v for k, v in variable.encoding.items() if k == "grid_mapping"}
    if variable.dtype.kind == "M":
        # Without this fill value, unwritten dates would read as 1970.
        encoding |= {**_TIME, "fill_value": _NAT}
    return encoding


class Store:
    """A Zarr store at a path or URL."""

    def __init__(self, location: Any, storage_options: Mapping[str, Any] | None = None) -> None:
        self.fs, self.path = fsspec.url_to_fs(str(location), **(storage_options or {}))
        self.is_local = "file" in self.fs.protocol
        self._options = dict(storage_options or {})

    def __str__(self) -> str:
        return str(self.path if self.is_local else self.fs.unstrip_protocol(self.path))

    def zarr(self) -> Any:
        if self.is_local:
            return zarr.storage.LocalStore(self.path)
        return zarr.storage.FsspecStore.from_url(str(self), storage_options=self._options)

    def is_vacant(self) -> bool:
        self.fs.invalidate_cache()
        if not self.fs.exists(self.path):
            return True
        # A run killed during its very first write leaves only Zarr's temporary file.
        return bool(self.fs.isdir(self.path)) and all(
            name.rsplit("/", 1)[-1].startswith("zarr.") and name.endswith(".partial")
            for name in self.fs.ls(self.path, detail=False)
        )

    def mark(self) -> dict[str, Any] | None:
        """The store's ``sarcd_store`` attribute, or None if it is not ours."""
        try:
            root = json.loads(self.fs.cat_file(f"{self.path}/zarr.json"))
            mark: dict[str, Any] = root["attributes"][MARK]
        except (FileNotFoundError, NotADirectoryError, KeyError, TypeError, ValueError):
            return None
        if mark["format_version"] > FORMAT_VERSION:
            raise StoreError(
                f"{self} has format version {mark['format_version']}, and this release knows up "
                f"to {FORMAT_VERSION}. Upgrade sarcd-xr."
            )
        return mark

    def clear(self, run: str) -> None:
        """Empty the store. It is marked first, so that it stays ours if this is interrupted."""
        if self.fs.isfile(self.path):
            self.fs.rm_file(self.path)
        root = zarr.core.group.GroupMetadata(attributes={MARK: _mark(run, "creating")})
        zarr.Group(zarr.AsyncGroup(root, zarr.storage.StorePath(self.zarr()))).update_attributes({})
        self.fs.invalidate_cache()
        for name in self.fs.ls(self.path, detail=False):
            if name.rstrip("/") not in (f"{self.path}/zarr.json", self.path):
                self.fs.rm(name, recursive=True)

    def create(self, dataset: xr.Dataset, tiled: list[Hashable], run: str) -> None:
        """Write everything but the values of the ``tiled`` variables."""
        self.clear(run)
        template = dataset.drop_vars(tiled).compute().copy()
        for name in tiled:
            like = dataset[name].variable
            blank = da.zeros(like.shape, chunks=like.data.chunksize, dtype=like.dtype)
            template[name] = like.copy(data=blank)
        for variable in template.variables.values():
            variable.encoding = _encoding(variable)
        template.attrs = {**dataset.attrs, MARK: _mark(run, "creating")}
        with warnings.catch_warnings():
            # Consolidated metadata and text coordinates are Zarr extensions that xarray expects.
            warnings.simplefilter("ignore", zarr.errors.ZarrUserWarning)
            warnings.simplefilter("ignore", zarr.errors.UnstableSpecificationWarning)
            template.to_zarr(self.zarr(), mode="a", zarr_format=3, compute=False, consolidated=True)
        zarr.create_group(self.zarr(), path=_RUN)
        self._set_state(run, "running")

    def _set_state(self, run: str, state: str) -> None:
        zarr.open_group(self.zarr(), mode="r+").update_attributes({MARK: _mark(run, state)})

    def finished_tiles(self) -> set[str]:
        self.fs.invalidate_cache()
        names = self.fs.ls(f"{self.path}/{_RUN}", detail=False)
        return {name.rsplit("/", 1)[-1] for name in names}

    def finish_tile(self, name: str) -> None:
        self.fs.pipe_file(f"{self.path}/{_RUN}/{name}", b"")

    def finish(self, run: str) -> None:
        self._set_state(run, "complete")
        if self.fs.exists(f"{self.path}/{_RUN}"):
            self.fs.rm(f"{self.path}/{_RUN}", recursive=True)


def _mark(run: str, state: str) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "run": run, "state": state}
