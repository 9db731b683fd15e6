"""How a result lies in a Zarr store: encodings, and the mark of a run in progress.

The root attribute ``sarcd_store`` is JSON text: the format version, the run and its state.
While the state is not ``complete``, the group ``_run`` holds one empty file per finished tile.
"""

import json
import shutil
import uuid
import warnings
from collections.abc import Container, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr
from zarr.codecs import BloscCodec

from sarcd_xr._version import __version__
from sarcd_xr.errors import InputError, SarcdError, StoreError, redact
from sarcd_xr.io.remote import Remote, RetryingFiles, path_or_url
from sarcd_xr.tiling.hosts import this_worker
from sarcd_xr.tiling.retry import DISK_FULL, is_io_error, settling, with_retries

MARK, FORMAT_VERSION = "sarcd_store", 2
LEASE, NEXT = "_lease", ".next"
#: In the mark: no chunk was left out, so one that is missing was lost.
EVERY_CHUNK = "every_chunk"
_RUN = "_run"
_DATES_PER_CHUNK = 4096
# Speckle hardly compresses, so the codec is chosen for speed.
_COMPRESSORS = (BloscCodec(cname="lz4", clevel=3, shuffle="shuffle"),)
_NAT = np.iinfo(np.int64).min
_TIME = {
    "units": "microseconds since 1970-01-01",
    "calendar": "proleptic_gregorian",
    "dtype": "int64",
}


def parsed_mark(stored: Any, store: object) -> dict[str, Any] | None:
    """The value of a ``sarcd_store`` attribute, or None if it is absent or damaged.

    Format 1 stored an object instead of text, which xarray cannot pass on to NetCDF.
    """
    try:
        mark: dict[str, Any] = json.loads(stored) if isinstance(stored, str) else stored
        is_newer = mark["format_version"] > FORMAT_VERSION
    except (KeyError, TypeError, ValueError):
        return None
    if is_newer:
        raise StoreError(
            f"{store} has format version {mark['format_version']}, and this release knows up "
            f"to {FORMAT_VERSION}. Upgrade sarcd-xr."
        )
    return mark if all(isinstance(mark.get(key), str) for key in ("kind", "run", "state")) else None


def stored_values(values: np.ndarray) -> np.ndarray:
    """A block as the encodings of `Store.create` hold it."""
    return values.astype("datetime64[us]").view(np.int64) if values.dtype.kind == "M" else values


def keeping_empty_chunks(array: Any, metadata: Any = None) -> Any:
    """The array, set to store also the chunks that hold only its fill value."""
    config: Any = {"write_empty_chunks": True}
    return zarr.Array(zarr.AsyncArray(metadata or array.metadata, array.store_path, config))


def require_storable_names(dataset: xr.Dataset) -> None:
    """Zarr and NetCDF take a name for a path, and a store keeps a few for itself."""
    for name in (*dataset.variables, *dataset.dims):
        reserved = name in ("", ".", "..", "zarr.json", LEASE, _RUN)
        if not isinstance(name, str) or reserved or {"/", "\\", "\0"} & set(name):
            raise InputError(
                f"{name!r} cannot be stored: a name must be text without a slash, and not one that "
                f"the store itself uses. Change it with .rename({{{name!r}: 'other_name'}})."
            )


def _in_microseconds(times: xr.Variable) -> xr.Variable:
    """Times that have a zone become UTC."""
    zoned = isinstance(times.dtype, pd.DatetimeTZDtype)
    data = pd.DatetimeIndex(times.data).tz_convert(None).to_numpy() if zoned else times.data
    return xr.Variable(times.dims, data.astype("datetime64[us]"), times.attrs, times.encoding)


def storable(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Zarr's attributes are JSON, and xarray's are anything: a date, a path, a transform."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind not in "Mm":
            return value.tolist()
        return list(value) if np.iterable(value) else str(value)

    return dict(json.loads(json.dumps(dict(attrs), default=plain)))


def _encoding(variable: xr.Variable, names: Container[Any]) -> dict[str, Any]:
    encoding = {k: v for k, v in variable.encoding.items() if k == "grid_mapping" and v in names}
    if variable.dtype.kind == "M":
        # Without this fill value, unwritten dates would read as 1970.
        encoding |= {**_TIME, "fill_value": _NAT}
    return encoding


class Store:
    """A Zarr store at a path or URL."""

    def __init__(
        self, location: Any, storage_options: Mapping[str, Any] | None = None, kind: str = "result"
    ) -> None:
        self.kind, self._location, self._version = kind, path_or_url(location), __version__
        self._is_read_only = getattr(location, "read_only", False)
        self._remote = Remote(self._location, storage_options if "://" in self._location else None)
        files, path = self._remote.resolved()
        self.fs: Any = RetryingFiles(files, str(self._remote))
        self.path, self.is_local = path.rstrip("/"), "file" in files.protocol

    def __str__(self) -> str:
        return str(self.path) if self.is_local else redact(self._location)

    def zarr(self) -> Any:
        if self.is_local:
            return zarr.storage.LocalStore(self.path)
        return self._remote.zarr()

    def put(self, name: str, content: bytes) -> None:
        """Write one file of the store, atomically."""
        if self.is_local:
            with_retries(partial(_replace, Path(self.path, name), content), self.path)
        else:
            self.fs.pipe_file(f"{self.path}/{name}", content)

    def beside(self, suffix: str) -> "Store":
        return Store(self._location.rstrip("/") + suffix, self._remote.options)

    def inside(self, name: str) -> "Store":
        return self.beside(f"/{name}")

    def with_suffix(self, suffix: str) -> "Store":
        return Store(self._location.rpartition(".")[0] + suffix, self._remote.options)

    def delete(self) -> None:
        self._remove("")

    def has_files(self) -> bool:
        if self.is_local:
            return Path(self.path).exists()
        # Of a folder that is empty and still listed, s3fs finds the folder itself.
        found = self.fs.find(self.path, detail=True)
        return any(entry["type"] == "file" for entry in found.values())

    def is_vacant(self) -> bool:
        self.fs.invalidate_cache()
        if not self.fs.exists(self.path):
            return True
        # A run killed during its very first write leaves only Zarr's temporary file. Some servers
        # list a folder for a while after it is emptied.
        return bool(self.fs.isdir(self.path)) and all(
            name in (LEASE, NEXT)
            or (name.startswith("zarr.") and name.endswith(".partial"))
            or not self.inside(name).has_files()
            for name in sorted(self._names(), key=lambda name: "." not in name)
        )

    def _names(self, folder: str = "") -> list[str]:
        self.fs.invalidate_cache()
        path = f"{self.path}/{folder}".rstrip("/")
        try:
            entries = [name.rstrip("/") for name in self.fs.ls(path, detail=False)]
        except FileNotFoundError:  # some servers list an emptied folder, and then drop it
            return []
        return [name.rsplit("/", 1)[-1] for name in entries if name != path]

    def _root(self) -> dict[str, Any]:
        try:
            root = json.loads(self.fs.cat_file(f"{self.path}/zarr.json"))
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return {}
        return root if isinstance(root, dict) and isinstance(root.get("attributes"), dict) else {}

    def mark(self) -> dict[str, Any] | None:
        """The store's ``sarcd_store`` attribute, or None if it is not ours or is damaged."""
        return parsed_mark(self._root().get("attributes", {}).get(MARK), self)

    def members(self) -> list[str]:
        """The arrays that its consolidated metadata lists."""
        listed = (self._root().get("consolidated_metadata") or {}).get("metadata", ())
        return [
            name for name in listed if name[:1] not in ("", ".") and not {"/", "\\"} & set(name)
        ]

    def is_state(self) -> bool:
        """Whether it holds the state of a monitor, whole or not."""
        return "level_dates" in self.members() and self.mark() is not None

    def noted(self, **facts: Any) -> bytes:
        """Its ``zarr.json``, with these facts in its mark. None takes one out."""
        root = self._root()
        mark = (parsed_mark(root["attributes"][MARK], self) or {}) | facts
        root["attributes"][MARK] = json.dumps({k: v for k, v in mark.items() if v is not None})
        return json.dumps(root).encode()

    def note(self, **facts: Any) -> None:
        """Change the mark in one write, unless it has these facts."""
        mark = self.mark() or {}
        if any(mark.get(name) != json.loads(json.dumps(v)) for name, v in facts.items()):
            self.put("zarr.json", self.noted(**facts))

    def remedy(self) -> str:
        """What to do if it is damaged."""
        again = "repeat the call that wrote it with overwrite=True"
        again = "make it again with `sarcd monitor --rebuild`" if self.is_state() else again
        return f"Copy the store again, or {again}."

    def remove_file(self) -> None:
        if self.fs.isfile(self.path):
            self.fs.rm_file(self.path)

    @contextmanager
    def explained(self, verb: str = "write to") -> Iterator[None]:
        """Report a failure of the storage itself as a `StoreError`."""
        if self._is_read_only and verb != "read":
            raise StoreError(f"The store at {self} was opened read-only. Give its path instead.")
        try:
            yield
        except SarcdError:
            raise
        except Exception as error:
            if not is_io_error(error):
                raise
            full = getattr(error, "errno", None) in DISK_FULL
            fix = "Free some space" if full else "Check the path, your access and storage_options"
            raise StoreError(
                f"Cannot {verb} {self}: {redact(error)}. {fix}, then repeat the call; "
                "what is finished is kept."
            ) from error

    def clear(self, run: str) -> None:
        """Empty the store. It is marked first, so that it stays ours if this is interrupted."""
        root = {"zarr_format": 3, "node_type": "group"}
        attributes = {MARK: self._mark(run, "creating")}
        self.put("zarr.json", json.dumps(root | {"attributes": attributes}).encode())
        self.forget_tiles()
        for name in set(self._names()) - {"zarr.json", LEASE}:
            self._remove(name)

    def _remove(self, name: str) -> None:
        path = f"{self.path}/{name}".rstrip("/")
        if not self.is_local:
            if files := list(self.fs.find(path)):
                self.fs.rm(files)
        elif Path(path).is_dir() and not Path(path).is_symlink():
            # fsspec would read brackets in the path as a pattern.
            shutil.rmtree(path)
        else:
            Path(path).unlink()

    def create(
        self,
        dataset: xr.Dataset,
        tiled: list[Hashable],
        run: str,
        chunks: Mapping[Hashable, int] | None = None,
    ) -> None:
        """Write everything but the values of the ``tiled`` variables.

        ``chunks`` overrides the Dask chunks of those variables, by dimension.
        """
        require_storable_names(dataset)
        template = dataset.drop_vars(tiled).compute().copy()
        self.clear(run)
        variables = {name: _unwritten(dataset[name].variable) for name in tiled}
        # xarray writes NaT for times that are coarser than the units they are stored in.
        template = template.assign(
            {
                name: _in_microseconds(variable) if variable.dtype.kind == "M" else variable
                for name, variable in {**template.variables, **variables}.items()
                if name in variables or variable.dtype.kind == "M"
            }
        )
        for name, variable in template.variables.items():
            variable.attrs = storable(variable.attrs)
            variable.encoding = _encoding(variable, template.variables)
            if name in tiled:
                own = dict(zip(variable.dims, dataset[name].data.chunksize, strict=True))
                sizes = tuple((chunks or own)[dim] for dim in variable.dims)
                variable.encoding |= {"chunks": sizes, "compressors": _COMPRESSORS}
                if variable.dtype.kind == "M":
                    # xarray passes this on to NetCDF. With _FillValue, rioxarray could not clip.
                    variable.encoding["missing_value"] = _NAT
            elif variable.dims == ("time",):
                variable.encoding["chunks"] = (_DATES_PER_CHUNK,)
        template.attrs = {**storable(dataset.attrs), MARK: self._mark(run, "creating")}
        with _extensions(), settling():
            template.to_zarr(
                self.zarr(),
                mode="a",
                zarr_format=3,
                compute=False,
                consolidated=True,
                safe_chunks=False,
                write_empty_chunks=True,
            )
        self.set_state(run, "running")

    def group(self) -> Any:
        """The root, with its arrays as the consolidated metadata has them."""
        return zarr.open_group(self.zarr(), mode="r+")

    def set_state(self, run: str, state: str) -> None:
        with _extensions():
            self.group().update_attributes({MARK: self._mark(run, state)})

    def begin(self, run: str) -> set[str]:
        """Let the run's tasks write, and name those that have. Another run's are forgotten."""
        if run in (names := set(self._names(_RUN))):
            return names - {"zarr.json", run}
        self.forget_tiles()
        zarr.create_group(self.zarr(), path=_RUN)
        self.finish_tile(run)
        return set()

    def require_running(self, run: str) -> None:
        """A worker may outlive its client, and must not write into the run that came next."""
        who = f"The worker {worker}" if (worker := this_worker()) else "This process"
        if self._version != __version__:
            raise StoreError(f"{who} has sarcd-xr {__version__}. Install {self._version} there.")
        if not self.fs.exists(f"{self.path}/{_RUN}/{run}"):
            raise StoreError(
                f"{who} does not find this run in {self}. Either another run replaced it, or "
                "the workers do not share that storage: use a shared disk or an object store."
            )

    def finish_tile(self, name: str) -> None:
        self.fs.pipe_file(f"{self.path}/{_RUN}/{name}", b"")

    def forget_tiles(self) -> None:
        if _RUN in self._names():
            self._remove(_RUN)

    def finish(self, run: str) -> None:
        self.set_state(run, "complete")
        self.forget_tiles()

    def free_zero(self, names: Iterable[Hashable]) -> None:
        """Give these arrays of whole numbers a fill value that is not data, once all are written.

        GDAL hides the fill value as no-data. Until then it must be 0, so that what is unwritten
        reads as unchanged.
        """
        group = self.group()
        for array in (group[str(name)] for name in names):
            limits = np.iinfo(array.dtype)
            fill = array.attrs.get("_FillValue", limits.min or limits.max)
            metadata = replace(array.metadata, fill_value=fill)
            keeping_empty_chunks(array, metadata).update_attributes({})
        self.consolidate()

    def consolidate(self) -> None:
        """Make the arrays' own metadata the store's, in one write."""
        with _extensions():
            zarr.consolidate_metadata(self.zarr())

    def _mark(self, run: str, state: str) -> str:
        mark = {"format_version": FORMAT_VERSION, "kind": self.kind, "run": run, "state": state}
        return json.dumps(mark | {EVERY_CHUNK: True})


def _unwritten(like: xr.Variable) -> xr.Variable:
    """A stand-in without values. Flags are int8, as in NetCDF, with a third value to spare."""
    dtype = np.dtype("int8") if like.dtype == bool else like.dtype
    dtype = np.dtype("M8[us]") if dtype.kind == "M" else dtype
    data = da.zeros(like.shape, chunks=-1, dtype=dtype, name=f"unwritten-{like.shape}-{dtype}")
    flag = {"dtype": "bool"} if like.dtype == bool else {}
    return xr.Variable(like.dims, data, like.attrs | flag, like.encoding)


def _replace(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
    try:
        temporary.write_bytes(content)
        temporary.replace(path)
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise


@contextmanager
def _extensions() -> Iterator[None]:
    """Consolidated metadata and text coordinates are Zarr extensions that xarray expects."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zarr.errors.ZarrUserWarning)
        warnings.simplefilter("ignore", zarr.errors.UnstableSpecificationWarning)
        yield
