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
_unit = click.option(
    "--unit",
    type=click.Choice(["intensity", "amplitude", "db"], case_sensitive=False),
    help="Unit of the pixel values. [default: from the metadata]",
)


def _words(_: click.Context, __: click.Parameter, text: str | None) -> list[str] | None:
    return None if text is None else [word.strip() for word in text.split(",")]


def numbers(_: click.Context, __: click.Parameter, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(word) for word in text.split(",")]
    except ValueError:
        raise click.BadParameter("give numbers separated by commas, such as 0.1,1,10") from None


def _pairs(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> dict[str, Any] | None:
    if not all("=" in text for text in texts):
        raise click.BadParameter("give KEY=VALUE, such as anon=true")
    pairs = (text.split("=", 1) for text in texts)
    return {key: {"true": True, "false": False}.get(v.lower(), v) for key, v in pairs} or None


storage = click.option(
    "--storage-option",
    "storage_options",
    multiple=True,
    callback=_pairs,
    metavar="KEY=VALUE",
    help="For fsspec, such as anon=true. Repeatable.",
)
#: The options that `reading` adds, which go to the reader and not to the detector.
READING = ("unit", "bands", "bbox", "time", "times", "collections")
reading = combine(
    _unit,
    click.option("--bands", callback=_words, metavar="NAME,...", help="Names of a file's bands."),
    click.option("--bbox", callback=numbers, metavar="W,S,E,N", help="Area to keep."),
    click.option("--time", metavar="START/STOP", help="Period to keep."),
    click.option("--times", callback=_words, metavar="DATE,...", help="Dates of undated files."),
    click.option(
        "--collections", callback=_words, metavar="ID,...", help="Search SOURCE as a STAC API."
    ),
    storage,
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
export = combine(
    click.option("--variables", callback=_words, metavar="NAME,...", help="Bands of a .tif."),
    click.option("--min-pixels", type=int, default=1, help="Smallest region of a .geojson."),
)
output = combine(
    click.option("-o", "--output", required=True, metavar="OUT", help="A .zarr, .tif or .geojson."),
    export,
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
