"""A result takes the place of the one that it carries on. At every moment one of them is whole.

The new one is written beside the store, as ``NAME.next``. On a disk two renames then swap them. An
object store has none, so the store is marked as being replaced and the objects are copied.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sarcd_xr.io.store.layout import LEASE, Store
from sarcd_xr.io.store.lock import exclusive


def current(store: Store) -> Store:
    """The store, mended if a swap was cut short; or, failing that, where its content is whole."""
    if _whole(store) is not store:
        with suppress(OSError), exclusive(store, is_file=True):
            if (whole := _whole(store)) is not store:
                _swap(whole, store)
    return _whole(store)


def _whole(store: Store) -> Store:
    mark = store.mark()
    if mark is None and store.is_local and store.is_vacant():
        earlier = store.beside(".replaced")
        return store if earlier.mark() is None else earlier
    if mark is not None and mark["state"] == "creating" and not store.is_local:
        later = store.beside(".next")
        return later if later.mark() == mark | {"state": "complete"} else store
    return store


@contextmanager
def succeeding(store: Store) -> Iterator[Store]:
    """Hold the store, and lend the place of its successor. If that ends well, they are swapped."""
    with store.explained(), exclusive(store, is_file=True):
        staged = store.beside(".next")
        yield staged
        if store.is_local:
            earlier = store.beside(".replaced")
            if not earlier.is_vacant():  # the remains of a swap that was cut short at its end
                earlier.delete()
            Path(store.path).rename(earlier.path)
        _swap(staged, store)
        if store.is_local:
            earlier.delete()


def _swap(source: Store, store: Store) -> None:
    if store.is_local:
        Path(source.path).rename(store.path)
        return
    root = store.fs.cat_file(f"{source.path}/zarr.json")
    store.clear((source.mark() or {})["run"])
    names = [path.removeprefix(source.path) for path in store.fs.find(source.path)]
    names = [name for name in names if name not in ("/zarr.json", f"/{LEASE}")]
    store.fs.copy([source.path + n for n in names], [store.path + n for n in names])
    store.fs.pipe_file(f"{store.path}/zarr.json", root)
    source.delete()
