"""Write a tree of sites into a folder, as one run: a store for each site, and their index.

On a cluster, one task fits a site, makes its store and begins its tiles. Further tasks take the
tiles that are left, and a last one ends the store. Sites overlap, and only a few are open at once.
"""

import json
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sarcd_xr._progress import progress_bar
from sarcd_xr.errors import (
    ClusterError,
    InputError,
    StalledError,
    StoreError,
    TileError,
    held_warnings,
    warn,
)
from sarcd_xr.io.store import catalog
from sarcd_xr.io.store.catalog import Catalog, Item, fact
from sarcd_xr.io.store.integrity import missing_chunks, totals
from sarcd_xr.io.store.layout import Store
from sarcd_xr.io.store.lock import exclusive
from sarcd_xr.io.store.states import carried_on
from sarcd_xr.io.store.write import Run
from sarcd_xr.results.trees import CALL, Path, Recipe, recipes_of, title
from sarcd_xr.tiling.hosts import this_worker
from sarcd_xr.tiling.retry import DISK_FULL, as_cause
from sarcd_xr.tiling.run import stream
from sarcd_xr.tiling.run.cluster import Failure, active_client
from sarcd_xr.tiling.run.graphs import Tally, described
from sarcd_xr.tiling.run.stream import Blocks, Call

#: The next site is fitted once the open ones have fewer tiles than this for each running task.
_TILES_AHEAD = 8


def write_folder(tree: xr.DataTree, target: Store, overwrite: bool, progress: bool | None) -> None:
    """Compute and store what the folder lacks. Sites without a result are told at the end."""
    recipes, call = recipes_of(tree), tree.attrs.get(CALL)
    names = catalog.file_names(recipes)
    with target.explained():
        _require_a_folder(target)
        with exclusive(target):
            index = Catalog(target)
            are_states = any(recipe.carries_on for recipe in recipes.values())
            run, earlier = _begin(index, set(names.values()), call, overwrite, are_states)
            sites = [
                _Site(index, p, names[p], r, earlier.get(names[p])) for p, r in recipes.items()
            ]
            catalog.in_threads(_Site.enter, sites)
            index.put(names.values(), run, "running", call)
            target.put(f"_run/{run}", b"")
            _write_sites(sites, _Folder(target, run, overwrite), progress)
            items = [site.item for site in sites]
            index.put(
                names.values(),
                run,
                "failed" if catalog.reasons(items, "failed") else "complete",
                call,
            )
            target.forget_tiles()
    _tell(sites, target)


def _require_a_folder(target: Store) -> None:
    if target.fs.isfile(target.path) or target.fs.exists(f"{target.path}/zarr.json"):
        raise StoreError(
            f"{target} is a file or a Zarr store, and sites need a folder. Name another."
        )


def _begin(
    index: Catalog, names: set[str], call: str | None, overwrite: bool, are_states: bool
) -> tuple[str, dict[str, Item | None]]:
    """The name of the run, and the items that it has written before."""
    if (mark := index.mark) is None:
        if index.exists:
            raise StoreError(
                f"{index.folder} holds a {catalog.CATALOG} that is damaged or not ours. Remove "
                "that file, or choose another folder."
            )
        return uuid.uuid4().hex[:12], {}
    gone, is_other = set(index.names()) - names, call and mark.get("call") not in (None, call)
    goes_on = are_states and not overwrite
    if goes_on and (gone or json.loads(mark.get("call") or "{}").get("method") != "monitor"):
        raise StoreError(
            f"{index.folder} holds other sites, or no states. Choose another folder. To drop "
            "sites, make the states again with `sarcd monitor --rebuild`."
        )
    # A state refuses options that are not its own.
    if (gone or is_other) and not (overwrite or goes_on):
        raise StoreError(
            f"{index.folder} already holds a run with other {'options' if is_other else 'sites'}. "
            "Choose another folder, or replace that run with overwrite=True (--overwrite)."
        )
    catalog.in_threads(index.remove, gone)
    if overwrite and (is_other or are_states or mark["state"] == "complete"):
        return uuid.uuid4().hex[:12], {}
    return mark["run"], dict(zip(names, catalog.in_threads(index.item, names), strict=True))


class _Folder(NamedTuple):
    target: Store
    run: str
    overwrite: bool

    def check(self) -> None:
        self.target.require_running(self.run)


class _Fault(NamedTuple):
    """Why a site has no result."""

    state: str
    reason: str
    cause: BaseException | None = None


def _guarded(func: Callable[..., Any], *args: Any) -> Any:
    """The value, or a `_Fault`. Only what would stop every site is raised."""
    try:
        return func(*args)
    except Exception as error:
        codes = {getattr(e, "errno", None) for e in (error, error.__cause__)}
        if isinstance(error, ClusterError | StalledError) or codes & {*DISK_FULL}:
            raise
        cause = None if this_worker() else as_cause(error)
        return _Fault(
            "skipped" if isinstance(error, InputError) else "failed", described(error), cause
        )


class _Begun(NamedTuple):
    """A site whose store is made. Without a parcel it is also ended, and has its totals."""

    facts: dict[str, Any]
    parcel: bytes | None = None
    todo: Any = None
    failures: Any = None
    end: Any = None


def _is_whole(store: Store, run: str | None) -> bool:
    mark = store.mark() or {}
    return (mark.get("run"), mark.get("state")) == (run, "complete") and not missing_chunks(store)


def _state(store: Store, run: str, folder: _Folder) -> str | None:
    """The state of a site's run in its store; None if it is to start.

    A finished store of the same run is never replaced, so a task may be repeated at any time.
    """
    mark = store.mark() or {}
    if mark.get("run") == run:
        return str(mark["state"]) if mark["state"] != "complete" or _is_whole(store, run) else None
    writer, dash, _ = mark.get("run", "").partition("-")
    is_left_over = dash and (writer != folder.run or mark["state"] != "complete")
    if not (folder.overwrite or is_left_over or store.is_vacant()):
        raise StoreError(
            f"{store} already holds a run with other inputs or options. Replace it with "
            "overwrite=True (--overwrite)."
        )
    return None


def _fit(
    make: Any, store: Store, folder: _Folder, known: Any, carries_on: bool, advance: Any = None
) -> _Begun:
    """Fit a site and begin its store. With ``advance(share)``, write all its tiles from here.

    ``known`` are the facts of the same site from before, which spare the fit if its store is whole.
    """
    if known and _is_whole(store, known["run"]):
        return _Begun(known | ({"warnings": []} if carries_on else {}))
    if carries_on:
        folder.check()
        return _Begun(carried_on(make, store, folder.overwrite) | totals(store))
    with held_warnings() as warnings:
        run = Run(make(), store, f"{folder.run}-")
    facts = {"run": run.name, "warnings": list(dict.fromkeys(warnings))}
    run.check(folder.overwrite)
    folder.check()
    if (state := _state(store, run.name, folder)) == "complete":
        return _Begun(facts | totals(store))
    work, todo = run.begin(state)
    if advance or not (parcel := stream.parcel_of(work)):
        run.compute(work, todo, Tally(lambda count: advance and advance(count / todo.size)))
        return _Begun(facts | _end(run.end, store))
    waiting = np.flatnonzero(todo)
    count, failures = stream.run_blocks(work, waiting.tolist())
    todo.flat[waiting[:count]] = False
    if todo.any() or failures:
        return _Begun(facts, parcel, todo, failures, run.end)
    return _Begun(facts | _end(run.end, store))


def _fit_parcel(parcel: bytes, store: Store, folder: _Folder, known: Any, carries_on: bool) -> Any:
    folder.check()
    return _guarded(lambda: _fit(stream.unpacked(parcel), store, folder, known, carries_on))


def _end(end: Callable[[], None], store: Store) -> dict[str, int]:
    end()
    return totals(store)


class _Site:
    """One site's way through a run, as the client sees it."""

    def __init__(
        self, index: Catalog, path: Path, name: str, recipe: Recipe, earlier: Item | None
    ) -> None:
        self._index, self._name = index, name
        self.path, self.recipe = path, recipe
        self.item: Item = earlier or {}
        self.cause: BaseException | None = None
        self.share = 0.0

    @property
    def store(self) -> Store:
        return self._index.store(self._name)

    def enter(self) -> None:
        if not self.item:
            self._put(catalog.new_item(self.path, self._name, self.recipe))

    def _put(self, item: Item) -> None:
        if item != self.item:
            self._index.put_item(self._name, item)
        self.item = {"properties": item["properties"]}

    def known(self) -> dict[str, Any] | None:
        """What the index holds of it, if it has been written from the same inputs and options."""
        if not self.recipe.token or fact(self.item, "token") != self.recipe.token:
            return None
        names = ("run", "warnings", "changed", "valid", *["last"] * self.recipe.carries_on)
        return {name: fact(self.item, name) for name in names}

    def leave(self, outcome: _Begun | _Fault) -> None:
        item = catalog.new_item(self.path, self._name, self.recipe)
        if isinstance(outcome, _Fault):
            item, self.cause = (
                catalog.with_state(item, outcome.state, reason=outcome.reason),
                outcome.cause,
            )
        else:
            item = catalog.with_state(item, "complete", token=self.recipe.token, **outcome.facts)
        self._put(item)


class _Progress:
    """One bar for all sites, each by its pixels and dates."""

    def __init__(self, bar: Any, sites: int) -> None:
        self._bar, self._sites, self._ended = bar, sites, 0

    def advance(self, site: _Site, share: float, is_work: bool = True) -> None:
        share = min(share, 1 - site.share)
        site.share += share
        if is_work:
            self._bar.update(min(share * site.recipe.size, self._bar.total - self._bar.n))
        elif not self._bar.disable:  # what takes no time must not shorten the time left
            self._bar.n = min(self._bar.n + share * site.recipe.size, self._bar.total)
            self._bar.initial += share * site.recipe.size

    def end(self, site: _Site, outcome: _Begun | _Fault) -> None:
        is_work = isinstance(outcome, _Begun) and outcome.facts != site.known()
        site.leave(outcome)
        self._ended += 1
        self._bar.set_postfix_str(f"{self._ended:,} of {self._sites:,} sites", refresh=False)
        self.advance(site, 1, is_work)


@contextmanager
def _progress(sites: list[_Site], shown: bool | None) -> Iterator[_Progress]:
    with progress_bar(
        step="Mapping sites", total=sum(site.recipe.size for site in sites), shown=shown,
        smoothing=0,
        bar_format="{l_bar}{bar}| [{elapsed}<{remaining}{postfix}]", miniters=0,
    ) as bar:  # fmt: skip
        yield _Progress(bar, len(sites))


def _write_sites(sites: list[_Site], folder: _Folder, shown: bool | None) -> None:
    with _progress(sites, shown) as progress:
        if active_client():
            dealer = _Dealer(sites, folder, progress)
            stream.stream(dealer, folder.check)
            sites = dealer.kept_here
        for site in sites:
            args = (site.store, folder, site.known(), site.recipe.carries_on)
            progress.end(
                site, _guarded(_fit, site.recipe.make, *args, partial(progress.advance, site))
            )


class _Dealer:
    """Gives a cluster its next call."""

    def __init__(self, sites: list[_Site], folder: _Folder, progress: _Progress) -> None:
        self._waiting, self._folder, self._progress = deque(sites), folder, progress
        self._open: dict[_Site, tuple[Blocks, Tally, _Begun]] = {}
        self._due = deque[Call]()
        #: Sites whose data is in the client's memory or in a graph, and so cannot be sent.
        self.kept_here: list[_Site] = []

    def __call__(self, room: int) -> Call | None:
        if self._due:
            return self._due.popleft()
        if sum(blocks.left for blocks, _, _ in self._open.values()) < _TILES_AHEAD * room:
            return self._next_fit() or self._next_tiles(room)
        return self._next_tiles(room) or self._next_fit()

    def _next_fit(self) -> Call | None:
        while self._waiting:
            site = self._waiting.popleft()
            if site.recipe.is_portable and (parcel := stream.packed(site.recipe.make)):
                args = (parcel, site.store, self._folder, site.known(), site.recipe.carries_on)
                return Call(_fit_parcel, args, partial(self._fitted, site))
            self.kept_here.append(site)
        return None

    def _next_tiles(self, room: int) -> Call | None:
        for site, (blocks, _, _) in self._open.items():
            if call := blocks(room):
                return Call(
                    _guarded, (call.func, *call.args), partial(self._mapped, site, call.then)
                )
        return None

    def _fitted(self, site: _Site, begun: Any) -> None:
        if isinstance(begun, Failure):
            begun = _Fault("failed", described(begun.error))
        if isinstance(begun, _Fault) or begun.parcel is None:
            self._progress.end(site, begun)
            return
        tally = Tally(lambda count: self._progress.advance(site, count / begun.todo.size))
        tally.failures |= begun.failures
        self._open[site] = Blocks(begun.parcel, begun.todo, tally), tally, begun
        self._mapped(site, tally.done, int((~begun.todo).sum()))

    def _mapped(self, site: _Site, then: Callable[[Any], None], value: Any) -> None:
        if site not in self._open:  # another of its tasks has failed
            return
        blocks, tally, begun = self._open[site]
        fault = value if isinstance(value, _Fault) else _guarded(then, value)
        if fault is None and blocks.left:
            return
        del self._open[site]
        if fault := fault or _guarded(tally.report):
            self._progress.end(site, fault._replace(state="failed"))
        else:
            ended = partial(self._ended, site, begun.facts)
            self._due.append(Call(_guarded, (_end, begun.end, site.store), ended))

    def _ended(self, site: _Site, facts: dict[str, Any], value: Any) -> None:
        self._fitted(site, _Begun(facts | value) if isinstance(value, dict) else value)


def _tell(sites: list[_Site], target: Store) -> None:
    items, warned = [site.item for site in sites], dict[str, list[str]]()
    for site in sites:
        for message in fact(site.item, "warnings") or ():
            warned.setdefault(message, []).append(title(site.path))
    for message, names in warned.items():
        warn(f"At {catalog.few(names)}: {message}")
    missing = catalog.reasons(items, "skipped", "failed")
    if catalog.reasons(items, "failed"):
        raise TileError(
            f"{len(missing):,} of {len(sites):,} sites have no result:{catalog.listing(missing)}\n"
            f"What is finished is in {target}. Fix the cause and repeat the call to do the rest."
        ) from next((site.cause for site in sites if fact(site.item, "state") == "failed"), None)
    if len(missing) == len(sites):
        raise InputError(f"No site has a result:{catalog.listing(missing)}")
    catalog.warn_of_missing(missing, len(sites))
