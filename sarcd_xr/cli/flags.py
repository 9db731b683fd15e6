"""Flags that mean the same in every command."""

from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def combine(*decorators: Decorator) -> Decorator:
    def apply(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def choice(name: str, choices: tuple[str, ...], text: str) -> Decorator:
    """A flag whose first choice is the function's own default."""
    return click.option(name, type=click.Choice(choices), help=f"{text} [default: {choices[0]}]")


def given(options: dict[str, Any]) -> dict[str, Any]:
    """The flags that the user set. The others keep the defaults of the Python call."""
    return {name: value for name, value in options.items() if value is not None}


sources = click.argument("sources", metavar="SOURCE...", nargs=-1, required=True)
unit = click.option(
    "--unit",
    type=click.Choice(["intensity", "amplitude", "db"], case_sensitive=False),
    help="Unit of the pixel values. [default: from the metadata]",
)
var = click.option("--var", help="Polarisation or variable. [default: the co-polarised one]")
looks = click.option("--looks", type=float, help="Number of looks. [default: estimated]")
like = click.option("--like", metavar="RESULT", help="Reuse the fitted values of this result.")
tiling = combine(
    click.option("--tile", type=int, help="Side of a tile, in pixels."),
    click.option("--halo", type=int, help="Overlap between tiles, in pixels."),
)
compute = combine(
    click.option("--workers", type=click.IntRange(1), help="Start a local cluster of this size."),
    click.option("--scheduler", metavar="ADDRESS", help="Join a running Dask cluster."),
)
output = combine(
    click.option("-o", "--output", required=True, metavar="OUT", help="Zarr store to write."),
    click.option("--overwrite", is_flag=True, help="Replace whatever is at OUT."),
    click.option("--plot", metavar="PICTURE", help="Also draw the result, for example to map.png."),
)


def pfa(default: str) -> Decorator:
    return click.option("--pfa", type=float, help=f"False-alarm rate. [default: {default}]")
