"""What a command adds for a detector that carries its stored state on, as ``monitor`` does."""

from typing import Any

import click

import sarcd_xr
from sarcd_xr.cli import flags
from sarcd_xr.cli.runtime import open_sources
from sarcd_xr.detectors.common.declaration import Declaration
from sarcd_xr.errors import EmptySelectionError, InputError, redact

new_alerts = click.option(
    "--new-alerts",
    metavar="TABLE",
    help="Also write what this run confirmed, as .geojson, .gpkg or .csv. Each run replaces it.",
)


def check_new_alerts(table: Any, output: Any, *inputs: Any) -> None:
    from sarcd_xr.io.export.output import check_destination

    is_table = check_destination(table, True, *inputs) in ("geojson", "gpkg", "csv")
    if not is_table or table.path == output.path:
        raise InputError("--new-alerts needs a .geojson, .gpkg or .csv file of its own.")


def open_newer(declaration: Declaration, sources: tuple[str, ...], options: dict[str, Any]) -> Any:
    """The images, or None if the stored state needs none. ``options`` gets that state."""
    from sarcd_xr.io.store.atomic import current
    from sarcd_xr.io.store.layout import Store
    from sarcd_xr.results.record import read_record

    output, storage = options["output"], options["storage_options"]
    if options["state"] is None and not options["overwrite"]:
        with (target := Store(output, storage)).explained("read"):
            mark = current(target).mark()
        if mark and (mark["kind"], mark["state"]) == ("result", "complete"):
            options["state"] = output
    if (path := options["state"]) is None:
        return open_sources(sources, options)[0]
    options["state"] = state = sarcd_xr.open_result(path, storage_options=storage)
    read_record(state, declaration.function.__name__)
    try:
        return open_sources(sources, options, declaration.fit.of(state))[0]
    except EmptySelectionError as error:
        if path != output:
            raise
        click.echo(f"{redact(output)}: nothing new. {error}")
    if options["new_alerts"]:
        check_new_alerts(Store(options["new_alerts"], storage), Store(output, storage), sources)
        _write_new(state, state, options["new_alerts"], flags.take_rows(options), storage)
    return None


def _write_new(result: Any, state: Any, table: str, rows: Any, storage: Any) -> None:
    new = result if state is None else result.where(~state["change"].variable)
    new.sarcd.write(table, overwrite=True, storage_options=storage, **rows._asdict())


def tell_new(result: Any, state: Any, table: str | None, rows: Any, storage: Any) -> None:
    if state is not None and state.attrs["sarcd"] == result.attrs["sarcd"]:
        click.echo("There is nothing new since the last run.")
    elif state is not None:
        count = int((result["change"] & ~state["change"].variable).sum())
        click.echo(f"{count:,} of them since the last run")
    if table is not None:
        _write_new(result, state, table, rows, storage)
