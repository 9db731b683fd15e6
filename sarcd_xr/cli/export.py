"""The commands that turn a stored result into other files."""

from typing import Any

import click

import sarcd_xr
from sarcd_xr.cli import flags
from sarcd_xr.cli.runtime import cluster
from sarcd_xr.errors import redact


@click.command()
@click.argument("result")
@click.option(
    "-o", "--output", required=True, metavar="OUT", help="A .tif, .nc, .csv, .geojson or .gpkg."
)
@click.option("--overwrite", is_flag=True, help="Replace the file at OUT.")
@flags.combine(flags.export, flags.storage, flags.compute)
def export(
    result: str, output: str, workers: int | None, scheduler: str | None, **options: Any
) -> None:
    """Export a stored result as a cloud-optimised GeoTIFF or NetCDF, or its events as a table.

    \b
    Example:
      sarcd export flood.zarr --min-pixels 10 -o flood.geojson
      sarcd export run/ -o map.tif
    """
    import xarray as xr

    from sarcd_xr.io.export.output import write_tree

    stored = sarcd_xr.open_result(result, storage_options=options["storage_options"])
    with cluster(workers, scheduler):
        if isinstance(stored, xr.DataTree):
            rows = flags.take_rows(options)
            click.echo("\n".join(write_tree(stored, output, rows=rows, **options)))
        else:
            stored.sarcd.write(output, **options)
            click.echo(redact(output))


@click.command()
@click.argument("result")
@click.option("-o", "--output", required=True, metavar="PAGE", help="HTML file to write.")
@click.option("--title", help="The page's heading. [default: the name of RESULT]")
@click.option("--overwrite", is_flag=True, help="Replace a file that is not an earlier report.")
@flags.combine(flags.storage, flags.compute)
def report(
    result: str,
    output: str,
    title: str | None,
    workers: int | None,
    scheduler: str | None,
    **options: Any,
) -> None:
    """Write one self-contained web page about a stored result.

    \b
    Example:
      sarcd report flood.zarr -o flood.html
    """
    from pathlib import PurePath

    stored = sarcd_xr.open_result(result, storage_options=options["storage_options"])
    with cluster(workers, scheduler):
        stored.sarcd.report(output, title=title or PurePath(redact(result)).name, **options)
    click.echo(redact(output))
