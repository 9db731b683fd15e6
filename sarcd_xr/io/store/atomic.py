"""A state takes the place of the one that it carries on. At every moment one of them is whole.

The new one is written inside the store, as ``.next``. The store's mark then says that it is being
replaced, and the arrays are moved in, by whichever run comes next if this one is cut short. So the
folder itself, a link to it and any files of the user's stay as they are.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import xarray as xr

from sarcd_xr.errors import StoreError
from sarcd_xr.io.store.layout import LEASE, NEXT, Store
from sarcd_xr.io.store.lock import exclusive

#: What a state's mark holds besides, and passes on to its successor.
FACTS = ("files", "reading", "told", "rebuilt")
_REPLACED = ".replaced"
#: How often, a tenth of a second apart, a reader looks whether another run has ended its swap.
_LOOKS = 30


def is_state(result: xr.Dataset) -> bool:
    return "confirm_time" in result and "level_dates" in result


def current(store: Store) -> Store:
    """The store, mended if a swap was cut short; or, failing that, where its content is whole."""
    for _ in range(_LOOKS):
        if _successor(store) is None:
            return store
        with suppress(OSError), exclusive(store):
            if (later := _successor(store)) is not None:
                _swap(later, store)
            return store
        if not store.is_local:
            break
        time.sleep(0.1)
    later = _successor(store)
    return store if later is None or (store.is_local and later.path.endswith(NEXT)) else later


def _successor(store: Store) -> Store | None:
    """What a swap that was cut short was moving in. Release 0.2.0 kept that beside the store."""
    mark = store.mark()
    if mark is None and store.is_local and store.is_vacant():
        return earlier if (earlier := store.beside(_REPLACED)).mark() else None
    if mark is not None and mark["state"] == "creating":
        for later in (store.inside(NEXT), store.beside(NEXT)):
            theirs = later.mark() or {}
            if (theirs.get("run"), theirs.get("state")) == (mark["run"], "complete"):
                return later
    return None


def facts_of(store: Store) -> dict[str, Any]:
    return {name: value for name, value in (store.mark() or {}).items() if name in FACTS}


@contextmanager
def succeeding(store: Store) -> Iterator[Store]:
    """Hold the store, and lend the place of its successor. If that ends well, they are swapped."""
    with store.explained(), exclusive(store):
        if _successor(store) is not None:
            raise StoreError(f"Another run has just updated {store}. Repeat the call.")
        staged = store.inside(NEXT)
        if staged.mark() is None and staged.has_files():
            staged.delete()
        yield staged
        _swap(staged, store)


def tidy(store: Store) -> None:
    """Remove what a swap that was cut short at its very end has left."""
    if store.is_local and Path(store.path, _REPLACED).exists():
        with suppress(OSError), exclusive(store):
            _tidy(store)


def _tidy(store: Store) -> None:
    for remains in (store.inside(NEXT), store.inside(_REPLACED)):
        if remains.has_files():
            remains.delete()


def _swap(source: Store, store: Store) -> None:
    """Any step may have been taken before."""
    root, mark = store.fs.cat_file(f"{source.path}/zarr.json"), source.mark() or {}
    if store.mark() is None:
        store.put("zarr.json", source.noted(state="creating"))
    else:
        store.note(run=mark["run"], state="creating")
    new = source.members()
    for name in sorted({*store.members(), *new}):
        own, later = store.inside(name), source.inside(name)
        if not store.is_local:
            if own.has_files():
                own.delete()
            files = [f for f in store.fs.find(later.path) if not f.endswith(LEASE)]
            if name in new:
                store.fs.copy(files, [own.path + f.removeprefix(later.path) for f in files])
        elif name not in new or Path(later.path).exists():
            if Path(own.path).exists():
                Path(store.path, _REPLACED).mkdir(exist_ok=True)
                Path(own.path).rename(Path(store.path, _REPLACED, f"{name}.{time.time_ns()}"))
            if name in new:
                Path(later.path).rename(own.path)
    store.put("zarr.json", root)
    source.delete()
    _tidy(store)
