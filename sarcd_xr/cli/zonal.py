"""The command that adds up a stored result by zone."""

from typing import Any

import click

import sarcd_xr
from sarcd_xr.cli import flags
from sarcd_xr.cli.runtime import cluster


@click.command()
@click.argument("result")
@click.argument("zones")
@click.option("--by", metavar="COLUMN", help="The column that names the zones. [default: none]")
@click.option("--freq", metavar="FREQ", help="Also split by period: D, W, MS (months) or YS.")
@click.option("-o", "--output", metavar="TABLE", help="A .csv file. [default: print the table]")
@click.option("--overwrite", is_flag=True, help="Replace the file at TABLE.")
@flags.combine(flags.storage, flags.compute)
def zonal(
    result: str,
    zones: str,
    output: str | None,
    overwrite: bool,
    storage_options: dict[str, Any] | None,
    workers: int | None,
    scheduler: str | None,
    **options: Any,
) -> None:
    """Give the area that changed in each polygon, in square metres.

    \b
    Example:
      sarcd zonal forest.zarr districts.gpkg --by name --freq MS -o hectares.csv
    """
    from sarcd_xr.io.export.tables import csv_text
    from sarcd_xr.io.store import guard
    from sarcd_xr.io.store.layout import Store

    if target := output and Store(output, storage_options):
        guard.require_suffix(target, "Zones make a table", ".csv")
        guard.check_file(target, overwrite, result, zones)
    stored = sarcd_xr.open_result(result, storage_options=storage_options)
    with cluster(workers, scheduler):
        table = stored.sarcd.zonal(zones, **options)
    if not target:
        # A name cannot move the cursor or recolour the terminal.
        for line in csv_text(table).split("\r\n")[:-1]:
            click.echo("".join(c if c.isprintable() else "?" for c in line))
        return
    with guard.held_file(target, overwrite), guard.replacing(target) as path:
        path.write_text(csv_text(table), "utf-8", newline="")
    click.echo(f"{target}: {len(table):,} row{'s' * (len(table) != 1)}")
