"""Flags that mean the same in every command."""

from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
#: Stands for an explicit None, which a flag left out would otherwise look like.
NO_LIMIT = object()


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
    chosen = {
        name: v for name, v in options.items() if v is not None and not (type(v) is tuple and not v)
    }
    return {name: None if value is NO_LIMIT else value for name, value in chosen.items()}


sources = click.argument("sources", metavar="SOURCE...", nargs=-1, required=True)
unit = click.option(
    "--unit",
    type=click.Choice(["intensity", "amplitude", "db"], case_sensitive=False),
    help="Unit of the pixel values. [default: from the metadata]",
)
selection = combine(
    click.option("--var", help="Polarisation or variable. [default: co-polarised, or all]"),
    click.option("--orbit", help="Orbit to keep, if the dates mix several."),
)
normalize = click.option(
    "--normalize/--no-normalize", default=None, help="Remove each date's gain. [default: yes]"
)
looks = click.option("--looks", type=float, help="Number of looks. [default: estimated]")
seed = click.option("--seed", type=int, help="Seed of the random draws. [default: 0]")
like = click.option("--like", metavar="RESULT", help="Reuse the fitted values of this result.")
tiling = combine(
    click.option("--tile", type=int, help="Side of a tile, in pixels."),
    click.option("--halo", type=int, help="Overlap between tiles, in pixels."),
)
compute = combine(
    click.option("--workers", type=click.IntRange(1), help="Start a local cluster of this size."),
    click.option("--scheduler", metavar="ADDRESS", help="Join a running Dask cluster."),
)
networks = combine(
    click.option(
        "--weights", multiple=True, metavar="FILE", help="Network from `sarcd train`. Repeatable."
    ),
    click.option("--device", help="Where torch runs, such as cuda. [default: cpu]"),
)
output = combine(
    click.option("-o", "--output", required=True, metavar="OUT", help="Zarr store to write."),
    click.option("--overwrite", is_flag=True, help="Replace whatever is at OUT."),
    click.option("--plot", metavar="PICTURE", help="Also draw the result, for example to map.png."),
)


def pfa(default: str) -> Decorator:
    return click.option("--pfa", type=float, help=f"False-alarm rate. [default: {default}]")


class _Limit(click.ParamType):
    name = "N|none"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        return NO_LIMIT if str(value).lower() == "none" else click.INT.convert(value, param, ctx)


def max_changes(default: str) -> Decorator:
    text = f"Most changes per pixel. [default: {default}]"
    return click.option("--max-changes", type=_Limit(), help=text)


def _period(_: click.Context, __: click.Parameter, text: str | None) -> Any:
    """A time label, or START/STOP. Numbers under 1000 label a series that has no dates."""
    if text is None:
        return None
    ends = [int(end) if end.isdigit() and len(end) < 4 else end or None for end in text.split("/")]
    if len(ends) > 2:
        raise click.BadParameter("give a date such as 2024-01-31, or a period as START/STOP")
    return ends[0] if len(ends) == 1 else slice(*ends)


periods = combine(
    click.option("--before", callback=_period, help="Date, or START/STOP. [default: the first]"),
    click.option("--after", callback=_period, help="Date, or START/STOP. [default: the last]"),
)
