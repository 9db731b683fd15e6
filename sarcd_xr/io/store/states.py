"""Writing the state of a monitor, which is never half written and never replaced by mistake."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import xarray as xr

from sarcd_xr.errors import StoreError, held_warnings
from sarcd_xr.io.store.atomic import current, facts_of, succeeding, tidy
from sarcd_xr.io.store.inputs import sources_of
from sarcd_xr.io.store.layout import Store
from sarcd_xr.io.store.ledger import LATE, Ledger
from sarcd_xr.io.store.opening import open_store
from sarcd_xr.io.store.write import write_zarr
from sarcd_xr.results.record import read_record, succeeds

#: In the encoding of a state: facts for its store's mark, and that it is to replace any state.
NOTES, REBUILT = "sarcd_notes", "sarcd_rebuilt"


def holds_state(target: Store) -> bool:
    """Whether a whole state is there."""
    with target.explained("read"):
        store = current(target)
        return store.is_state() and (store.mark() or {}).get("state") == "complete"


def takes_state(target: Store) -> bool:
    """Whether the place is free, or holds a state, be it unfinished."""
    with target.explained():
        return current(target).is_state() or target.is_vacant()


@contextmanager
def state_written(
    result: xr.Dataset, target: Store, overwrite: bool, progress: bool | None
) -> Iterator[xr.Dataset]:
    """The earlier state stays until the new one is whole and the caller is done with it."""
    notes: dict[str, Any] = result.encoding.get(NOTES, {})
    is_fresh = overwrite or result.encoding.get(REBUILT, False)
    if (
        holds_state(target)
        and not is_fresh
        and _is_stored(result, stored := open_store(current(target)))
    ):
        yield stored
        with target.explained():
            tidy(target)
            target.note(**notes)
        return
    with succeeding(target) as staged:
        is_whole = target.is_state() and (target.mark() or {}).get("state") == "complete"
        earlier = open_store(target) if is_whole and not is_fresh else None
        if earlier is not None and not (succeeds(result, earlier) and _covers(result, earlier)):
            raise StoreError(
                f"{target} holds a state that this result does not carry on. Pass that as state=, "
                "make it again with `sarcd monitor --rebuild`, or choose another path."
            )
        write_zarr(result, staged, True, progress)
        staged.note(**(facts_of(target) if earlier is not None else {}) | notes)
        yield open_store(staged)


def carried_on(make: Any, store: Store, is_fresh: bool) -> dict[str, Any]:
    """Begin or update the state of one site, and give its run and its warnings."""
    state = open_store(store) if holds_state(store) and not is_fresh else None
    if not (is_fresh or takes_state(store)):
        raise StoreError(f"{store} holds something other than a state. Choose another folder.")
    with held_warnings() as warnings:
        result = make(state=state)
    dates = [] if state is None else read_record(state)["fitted"]["dates"]
    ledger = Ledger([date for date in dates if "T" in date], facts_of(store).get("files"))
    ledger.note_named(sources_of(result))
    result.encoding[NOTES] = {"files": ledger.entries()}
    with state_written(result, store, is_fresh, False):
        pass
    told = [text for text in (*warnings, ledger.doubt()) if text and not text.endswith(LATE)]
    last = read_record(result)["fitted"]["dates"][-1]
    return {"run": (store.mark() or {})["run"], "warnings": list(dict.fromkeys(told)), "last": last}


def _covers(result: xr.Dataset, stored: xr.Dataset) -> bool:
    return all(n in result and result[n].shape[-2:] == v.shape[-2:] for n, v in stored.items())


def _is_stored(result: xr.Dataset, stored: xr.Dataset) -> bool:
    return _covers(result, stored) and stored.attrs["sarcd"] == result.attrs.get("sarcd")
