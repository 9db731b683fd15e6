"""Writing the state of a monitor, which is never half written and never replaced by mistake."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import xarray as xr

from sarcd_xr.errors import SarcdError, StoreError, held_warnings, warn
from sarcd_xr.io.store.atomic import current, facts_of, succeeding, tidy
from sarcd_xr.io.store.inputs import sources_of
from sarcd_xr.io.store.integrity import missing_chunks
from sarcd_xr.io.store.layout import Store
from sarcd_xr.io.store.ledger import LATE, Ledger
from sarcd_xr.io.store.opening import open_store
from sarcd_xr.io.store.write import write_zarr
from sarcd_xr.results.dates import later
from sarcd_xr.results.record import read_record, succeeds

#: In the encoding of a state: facts for its store's mark, and that it is to replace any state.
NOTES, REBUILT = "sarcd_notes", "sarcd_rebuilt"
#: Inside a state, from a rebuild until its alerts are told: the alerts before it.
_FORMER = ".former"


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
    run = (store.mark() or {})["run"]
    return {"run": run, "warnings": list(dict.fromkeys(told)), "last": last_date(result)}


def last_date(state: xr.Dataset) -> str:
    return str(read_record(state)["fitted"]["dates"][-1])


def keep_former(store: Store) -> None:
    """Before a rebuild, so that a later run can still see which alerts have been told."""
    drop_former(store)
    with suppress(SarcdError):  # a rebuild is also the cure for a damaged state
        alerts = open_store(current(store))[["change", "confirm_time"]]
        write_zarr(alerts, store.inside(_FORMER), True, False)


def former(store: Store) -> xr.Dataset | None:
    with suppress(StoreError):
        if not missing_chunks(kept := store.inside(_FORMER)):
            return open_store(kept)
    warn(f"{store} was damaged, so its alerts are all told again.")
    return None


def drop_former(store: Store) -> None:
    with store.explained():
        if store.inside(_FORMER).has_files():
            store.inside(_FORMER).delete()


def untold(state: xr.Dataset, moment: str | None, told: xr.Dataset | None) -> xr.Dataset:
    """The state without the alerts that it shares with the state ``told``, up to that moment."""
    if moment is None or told is None:
        return state
    own, theirs = (s["change"] & ~later(s["confirm_time"], moment) for s in (state, told))
    if theirs.shape != own.shape:
        theirs = theirs.reindex_like(own, fill_value=False)
    return state.assign(change=state["change"] & ~(own & theirs.variable))


def _covers(result: xr.Dataset, stored: xr.Dataset) -> bool:
    return all(n in result and result[n].shape[-2:] == v.shape[-2:] for n, v in stored.items())


def _is_stored(result: xr.Dataset, stored: xr.Dataset) -> bool:
    return _covers(result, stored) and stored.attrs["sarcd"] == result.attrs.get("sarcd")
