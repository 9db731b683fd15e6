"""The command that trains a network."""

from typing import Any

import click

import sarcd_xr
from sarcd_xr.cli import flags
from sarcd_xr.cli.runtime import open_sources


@click.command()
@flags.sources
@click.option("-o", "--output", required=True, metavar="FILE", help="Weights file to write.")
@click.option("--overwrite", is_flag=True, help="Replace FILE if it exists.")
@flags.choice("--method", ("auto", "merlin", "sar2sar", "uncertainty"), "Network to train.")
@flags.choice(
    "--despeckle",
    ("merlin", "sar2sar", "nonlocal", "boxcar"),
    "Filter under an uncertainty network.",
)
@click.option("--steps", type=int, help="Batches to learn from. [default: 2000]")
@click.option("--rate", type=float, help="Peak learning rate.")
@click.option("--from-scratch", is_flag=True, help="Start from random weights.")
@flags.combine(flags.networks, flags.seed, flags.looks, flags.selection, flags.reading)
def train(sources: tuple[str, ...], output: str, **options: Any) -> None:
    """Fit or fine-tune a network on your own images, without labels.

    Run it again after an interruption, and it goes on from its checkpoint.

    \b
    Example:
      sarcd train slc_stack.zarr --method merlin -o mine.safetensors
    """
    stack = open_sources(sources, options)
    del options["storage_options"]
    click.echo(sarcd_xr.train(stack, output, progress=True, **flags.given(options)))
