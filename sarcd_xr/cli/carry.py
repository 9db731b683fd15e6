"""What a command adds for a detector that carries its stored state on, as ``monitor`` does.

``--new-alerts`` survives a kill through two facts in the state's mark. ``told`` is the date up to
which alerts were told, and ``rebuilt`` says that they were those of a state before a rebuild. Both
pass to the next state, and are brought up to date in one write, as the very last step.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

import sarcd_xr
from sarcd_xr.cli import flags
from sarcd_xr.cli.runtime import open_sources
from sarcd_xr.detectors.common.declaration import Declaration
from sarcd_xr.errors import EmptySelectionError, InputError, redact

#: The reader's options that hold for a whole state. It keeps its area and its unit itself.
KEPT = ("bands", "bbox", "collections", "unit")
#: As ``told``, when alerts are asked for and none has been told yet.
NEVER = ""

state_flags = flags.combine(
    click.option(
        "--new-alerts", metavar="TABLE",
        help="Replace this .geojson, .gpkg or .csv by the alerts that were not told before.",
    ),
    click.option(
        "--rebuild", is_flag=True, help="Make the state again from SOURCE, with its stored options."
    ),
)  # fmt: skip


def check_new_alerts(table: Any, output: Any, *inputs: Any) -> None:
    from sarcd_xr.io.export.output import check_destination

    is_table = check_destination(table, True, *inputs) in ("geojson", "gpkg", "csv")
    if not is_table or table.path == output.path:
        raise InputError("--new-alerts needs a .geojson, .gpkg or .csv file of its own.")


def write_alerts(result: Any, table: str, rows: Any, storage: Any) -> None:
    rows = rows._replace(split="date")
    result.sarcd.write(table, overwrite=True, storage_options=storage, **rows._asdict())


def fill(options: dict[str, Any], stored: dict[str, Any]) -> None:
    options |= {name: value for name, value in stored.items() if options.get(name) is None}


class Carrying:
    """One run of the command. It puts the stored state, or its options, into ``options``."""

    def __init__(self, declaration: Declaration, sources: Any, options: dict[str, Any]) -> None:
        from sarcd_xr.io.store import atomic, states
        from sarcd_xr.io.store.inputs import sources_of
        from sarcd_xr.io.store.layout import Store
        from sarcd_xr.io.store.ledger import Ledger
        from sarcd_xr.results.record import read_record

        self._storage = options["storage_options"]
        self._target, self._table = (
            Store(options["output"], self._storage),
            options.pop("new_alerts"),
        )
        self._rebuilds, self._rows = options.pop("rebuild"), flags.take_rows(dict(options))
        if self._table:
            check_new_alerts(Store(self._table, self._storage), self._target, sources)
            options |= {"min_pixels": 1, "split": None, "since": None}
        path = options["state"]
        if path is None and not options["overwrite"] and states.holds_state(self._target):
            path = options["output"]
        self.state = path and sarcd_xr.open_result(path, storage_options=self._storage)
        self._facts = atomic.facts_of(Store(path, self._storage)) if path else {}
        self._fit = declaration.fit.of(self.state) if path else None
        stored = dict(self._facts.get("reading", {}))
        # The files of another source say nothing of those that are absent from it.
        named = sorted(map(redact, sources_of(sources)))
        self._is_whole = stored.pop("source", None) == named and not options["times"]
        fill(options, stored)
        self._reading = {name: options[name] for name in (*KEPT, "time")} | {"source": named}
        self.ledger = Ledger()
        if path is not None:
            read_record(self.state, declaration.function.__name__)
        self._source = Store(path, self._storage) if path else self._target
        self._told = self._facts.get("told", states.last_date(self.state) if path else NEVER)
        self._was_rebuilt = self._facts.get("rebuilt", False)
        if path is not None and self._rebuilds:
            fill(options, self._stored_options())
            options["state"] = None
        elif self._fit is not None:
            options["state"], self.ledger = (
                self.state,
                Ledger(self._fit.seen, self._facts.get("files")),
            )

    def _stored_options(self) -> dict[str, Any]:
        from sarcd_xr.detectors.monitor import dates, watching

        return dates.options_of(self.state) | watching.options_of(self.state)

    def images(self, sources: tuple[str, ...], options: dict[str, Any]) -> Any:
        """The stack of what is new, or None."""
        try:
            stack = open_sources(sources, options, self._fit, self.ledger)[0]
            if self.ledger.dates.size and stack["time"].dtype.kind == "M":
                from sarcd_xr.detectors.monitor.dates import after

                stack = after(stack, self.ledger.dates.max())
        except EmptySelectionError:
            if options["state"] is None:
                raise
            stack = None
        if doubt := self.ledger.doubt(self._is_whole):
            click.echo(f"Warning: {doubt}", err=True)
        return stack

    def noted(self, result: Any) -> Any:
        """The result, with the facts that its store is to keep."""
        from sarcd_xr.io.store import states

        if self.state is not None and not self._was_rebuilt:
            if self._rebuilds and self._source.path == self._target.path:
                states.keep_former(self._target)
                self._was_rebuilt = True
            else:
                states.drop_former(self._target)
        files = self.ledger.entries(self._is_whole)
        notes: dict[str, Any] = {"files": files, "reading": self._reading}
        if self._table or "told" in self._facts:
            notes |= {"told": self._told, "rebuilt": self._was_rebuilt or None}
        result.encoding |= {states.NOTES: notes, states.REBUILT: self._rebuilds}
        return result

    def _is_same(self, result: Any) -> bool:
        is_kept = self.state is not None and not self._rebuilds
        return is_kept and self.state.attrs["sarcd"] == result.attrs["sarcd"]

    def tell(self, result: Any) -> None:
        """Say what is new, and write its table, while the earlier state is still there."""
        from sarcd_xr.io.store import states

        told = states.former(self._source) if self._was_rebuilt else self.state
        new = states.untold(result, self._told or None, told)
        if self.state is not None:
            if self._is_same(result):
                click.echo("There is nothing new since the last run.")
            else:
                click.echo(f"{int(new['change'].sum()):,} of them since the last run")
        if self._table:
            write_alerts(new, self._table, self._rows, self._storage)
            self._told = states.last_date(result)

    @contextmanager
    def told(self) -> Iterator[None]:
        """Around all of the run."""
        yield
        if self._table and self._target.is_state():
            with self._target.explained():
                self._target.note(told=self._told, rebuilt=None)
