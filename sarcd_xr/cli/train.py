"""The command that trains a network."""

from typing import Any

import click

import sarcd_xr
from sarcd_xr.cli import flags
from sarcd_xr.cli.runtime import open_sources


@click.command()
@flags.sources
@click.option("-o", "--output", required=True, metavar="FILE", help="Weights file to write.")
@flags.combine(flags.of(vars(sarcd_xr.train)["keywords"]), flags.reading)
def train(sources: tuple[str, ...], output: str, **options: Any) -> None:
    """Fit or fine-tune a network on your own images, without labels.

    Run it again after an interruption, and it goes on from its checkpoint.

    \b
    Example:
      sarcd train slc_stack.zarr --method merlin -o mine.safetensors
    """
    stack = open_sources(sources, options)[0]
    del options["storage_options"]
    click.echo(sarcd_xr.train(stack, output, **flags.given(options)))
