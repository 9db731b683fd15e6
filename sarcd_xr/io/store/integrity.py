"""Whether a finished store is whole. Zarr itself reads a lost chunk as its fill value."""

import re
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.storage import LocalStore, WrapperStore

from sarcd_xr.errors import InputError, StoreError
from sarcd_xr.io.store.catalog import FOLDER, Catalog, fact, listing, path_of, reasons
from sarcd_xr.io.store.layout import EVERY_CHUNK, Store

_CHUNK = re.compile(r"[^/]+/c(/\d+)*")
_LISTED = 5
_ADVICE = "Copy the store again, or repeat the call that wrote it with overwrite=True."


class Whole(WrapperStore[Any]):
    """A store in which every chunk was written, and which says so if one is gone.

    A state is updated in place, so there it also says if the store no longer holds that ``run``.
    """

    def __init__(self, store: Any, name: str, advice: str = _ADVICE, run: str = "") -> None:
        super().__init__(store)
        self.inner, self.name, self.advice, self.run = store, name, advice, run

    def with_read_only(self, read_only: bool = False) -> "Whole":
        return Whole(self.inner.with_read_only(read_only), self.name, self.advice, self.run)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await self.inner.get(key, prototype, byte_range)
        if self.run and not isinstance(self.inner, LocalStore) and _CHUNK.fullmatch(key):
            root = await self.inner.get("zarr.json", prototype)
            self._require_run(b"" if root is None else root.to_bytes())
        return self._found(key, value)

    def _require_run(self, root: bytes) -> None:
        if self.run.encode() not in root:
            raise InputError(
                f"{self.name} was updated after this result was opened or made from it. Open it "
                "again with sarcd_xr.open_result. To keep a state, .load() it before the update."
            )

    def get_sync(self, key: str, **options: Any) -> Any:
        """How Zarr's fused pipeline reads."""
        return self._found(key, self.inner.get_sync(key, **options))

    async def get_partial_values(self, prototype: Any, key_ranges: Any) -> list[Any]:
        return [await self.get(key, prototype, span) for key, span in key_ranges]

    def _found(self, key: str, value: Any) -> Any:
        if self.run and isinstance(self.inner, LocalStore):
            root = self.inner.root / "zarr.json"
            self._require_run(root.read_bytes() if root.exists() else b"")
        if value is None and _CHUNK.fullmatch(key):
            raise StoreError(
                f"{self.name} is not whole: its chunk {key} is missing. `sarcd check` lists all "
                f"that are. {self.advice}"
            )
        return value


def _chunks(store: Store) -> Iterator[tuple[Any, str, tuple[slice, ...]]]:
    """The array, the key and the region of every chunk."""
    for name, array in sorted(zarr.open_group(store.zarr(), mode="r").arrays()):
        for index in np.ndindex(array.cdata_shape if array.ndim else ()):
            spans = zip(index, array.chunks, array.shape, strict=True)
            region = tuple(slice(i * step, min((i + 1) * step, size)) for i, step, size in spans)
            yield array, f"{name}/{array.metadata.encode_chunk_key(index)}", region


def _place(array: Any, region: tuple[slice, ...]) -> str:
    dims = zip(array.metadata.dimension_names or (), region, strict=False)
    return ", ".join([array.basename, *(f"{dim} {span.start}:{span.stop}" for dim, span in dims)])


def missing_chunks(store: Store) -> list[str]:
    """Where chunks are absent, in words."""
    store.fs.invalidate_cache()
    held = {name.rpartition(store.path + "/")[2] for name in store.fs.find(store.path)}
    return [_place(array, region) for array, key, region in _chunks(store) if key not in held]


def _damage(chunk: tuple[Any, str, tuple[slice, ...]]) -> str | None:
    array, _, region = chunk
    try:
        array[region]
    except (RuntimeError, ValueError):
        return _place(array, region)
    return None


def totals(store: Store) -> dict[str, int]:
    """The numbers of changed and of valid pixels in a finished store, if it holds a change map."""
    group = zarr.open_group(store.zarr(), mode="r")
    if not ("change" in group and "valid" in group):
        return {}
    arrays: dict[str, Any] = {"changed": group["change"], "valid": group["valid"]}
    rows = range(0, arrays["valid"].shape[-2], step := arrays["valid"].chunks[-2])
    return {
        name: sum(int((array[..., top : top + step, :] > 0).sum()) for top in rows)
        for name, array in arrays.items()
    }


def check(
    store: str | PathLike[str] | xr.DataTree, *, storage_options: Mapping[str, Any] | None = None
) -> str:
    """Read every chunk of a stack or a result, and raise a `StoreError` unless it is whole.

    For a folder of sites, or the tree that `open_result` gave of one, it checks every site.

    Returns a sentence that says what was found. Release 0.1.0 left out chunks that held only the
    fill value, so in its stores a lost chunk cannot always be told from one that was never written.
    """
    if isinstance(store, xr.DataTree) and FOLDER not in store.encoding:
        raise InputError("This tree is not the one that open_result gave. Give its folder.")
    target = (
        store.encoding[FOLDER] if isinstance(store, xr.DataTree) else Store(store, storage_options)
    )
    with target.explained("read"):
        index = Catalog(target)
        return _check_sites(index) if index.mark else _check(target)


def _check_sites(index: Catalog) -> str:
    items = index.items()
    faults, skipped = (reasons(items.values(), *s) for s in (("pending", "failed"), ("skipped",)))
    for name, item in items.items():
        try:
            if fact(item, "state") == "complete":
                _check(index.store(name))
        except StoreError as error:
            faults[path_of(item)] = str(error)
    if faults:
        raise StoreError(f"{index.folder} is not whole:{listing(faults)}")
    rest = f" These were skipped:{listing(skipped)}" if skipped else ""
    return f"{index.folder} is whole: {len(items) - len(skipped):,} site(s).{rest}"


def _check(target: Store) -> str:
    with target.explained("read"):
        if (mark := target.mark()) is None:
            raise StoreError(f"{target} is not a stack or a result that sarcd-xr wrote.")
        if mark["state"] != "complete":
            raise StoreError(f"{target} is unfinished. Repeat the call that wrote it to finish it.")
        missing, chunks = missing_chunks(target), list(_chunks(target))
        with ThreadPoolExecutor(8) as pool:
            damaged = list(filter(None, pool.map(_damage, chunks)))
    faults = [f"{place} is damaged" for place in damaged]
    faults += [f"{place} is missing" for place in missing if mark.get(EVERY_CHUNK)]
    if faults:
        more = [f"and {len(faults) - _LISTED:,} more"] * (len(faults) > _LISTED)
        raise StoreError(
            "\n  ".join([f"{target} is not whole:", *faults[:_LISTED], *more])
            + f"\n{target.remedy()}"
        )
    # A scalar, such as the grid mapping, is always its own fill value.
    if missing := [place for place in missing if "," in place]:
        return (
            f"{target} can be read, but {len(missing):,} of its {len(chunks):,} chunks are absent, "
            f"such as {missing[0]}. The release that wrote it left out empty chunks, so these may "
            "never have been there."
        )
    return f"{target} is whole: {len(chunks):,} chunks."
