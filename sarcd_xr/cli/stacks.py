"""The commands that describe a series, copy it and check a store."""

from typing import Any

import click

import sarcd_xr
from sarcd_xr.cli import flags
from sarcd_xr.cli.runtime import cluster, open_sources, take_source
from sarcd_xr.errors import redact


@click.command()
@flags.sources
@flags.reading
@click.option("--all", "every", is_flag=True, help="List every date and every skipped file.")
def info(sources: tuple[str, ...], every: bool, **options: Any) -> None:
    """Say what was understood of a series, and which files were skipped.

    \b
    Example:
      sarcd info scenes/
    """
    from sarcd_xr.view.summary import describe

    click.echo(describe(*open_sources(sources, options), every))


@click.command()
@flags.sources
@click.option("-o", "--output", required=True, metavar="STACK", help="Zarr stack to write or grow.")
@click.option("--overwrite", is_flag=True, help="Replace the Zarr store at STACK.")
@click.option("--crop", is_flag=True, help="Cut new dates that reach beyond the stack.")
@flags.combine(flags.reading, flags.compute)
def ingest(
    sources: tuple[str, ...],
    output: str,
    workers: int | None,
    scheduler: str | None,
    **options: Any,
) -> None:
    """Copy a series into a Zarr stack. Run again, it adds only the new dates.

    \b
    Example:
      sarcd ingest scenes/ -o stack.zarr
    """
    source, reading = take_source(sources, options)
    if "collections" in reading:
        source, reading = sarcd_xr.open_stac(source, **reading), {}
    with cluster(workers, scheduler):
        added = len(sarcd_xr.ingest(source, output, **reading, **options))
    click.echo(f"{redact(output)}: added {added} date{'' if added == 1 else 's'}")


@click.command()
@click.argument("store")
@flags.storage
def check(store: str, **options: Any) -> None:
    """Read all of a stack, a result or a folder of sites, and say where it is not whole.

    \b
    Example:
      sarcd check changes.zarr
    """
    click.echo(sarcd_xr.check(store, **options))
