"""Flags that mean the same in every command."""

from collections.abc import Callable, Mapping
from typing import Any

import click

from sarcd_xr.detectors.common.options import Keyword, numbers
from sarcd_xr.results.fit import UNITS

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
#: Stands for an explicit None, which a flag left out would otherwise look like.
NO_LIMIT = object()


def combine(*decorators: Decorator) -> Decorator:
    def apply(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def given(options: dict[str, Any]) -> dict[str, Any]:
    """The flags that the user set. The others keep the defaults of the Python call."""
    chosen = {
        name: v for name, v in options.items() if v is not None and not (type(v) is tuple and not v)
    }
    return {name: None if value is NO_LIMIT else value for name, value in chosen.items()}


def take_rows(options: dict[str, Any]) -> Any:
    """Take out the flags that choose the rows of a table."""
    from sarcd_xr.io.export.regions import Rows

    return Rows(*(options.pop(name) for name in Rows._fields))


sources = click.argument("sources", metavar="SOURCE...", nargs=-1, required=True)
_unit = click.option(
    "--unit",
    type=click.Choice(UNITS, case_sensitive=False),
    help="Unit of the pixel values. [default: from the metadata]",
)


def _words(_: click.Context, __: click.Parameter, text: str | None) -> list[str] | None:
    return None if text is None else [word.strip() for word in text.split(",")]


def _parsed(parse: Callable[[str], Any]) -> Callable[..., Any]:
    def callback(_: click.Context, __: click.Parameter, text: str | None) -> Any:
        try:
            return None if text is None else parse(text)
        except ValueError as error:
            raise click.BadParameter(str(error)) from None

    return callback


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
READING = ("unit", "bands", "bbox", "area", "time", "times", "collections")
reading = combine(
    _unit,
    click.option("--bands", callback=_words, metavar="NAME,...", help="Names of a file's bands."),
    click.option("--bbox", callback=_parsed(numbers), metavar="W,S,E,N", help="Box to keep."),
    click.option("--area", metavar="FILE", help="Polygons to keep, as GeoJSON, KML and so on."),
    click.option("--time", metavar="START/STOP", help="Period to keep."),
    click.option("--times", callback=_words, metavar="DATE,...", help="Dates of undated files."),
    click.option(
        "--collections", callback=_words, metavar="ID,...", help="Search SOURCE as a STAC API."
    ),
    storage,
)
sites = combine(
    click.option(
        "--sites", metavar="FILE|grid",
        help="Map each polygon, or each cell of a 100 km grid, apart. OUT may then be a folder.",
    ),
    click.option("--by", metavar="COLUMN", help="The column that names the polygons of --sites."),
)  # fmt: skip
compute = combine(
    click.option("--workers", type=click.IntRange(1), help="Start a local cluster of this size."),
    click.option("--scheduler", metavar="ADDRESS", help="Join a running Dask cluster."),
)
export = combine(
    click.option("--variables", callback=_words, metavar="NAME,...", help="Bands of a .tif."),
    click.option("--min-pixels", type=int, default=1, help="Smallest object in a table."),
    click.option(
        "--split", type=click.Choice(["date"]), help="A row for each object on each date."
    ),
    click.option("--since", metavar="DATE", help="List only what changed after this moment."),
)
output = combine(
    click.option(
        "-o",
        "--output",
        required=True,
        metavar="OUT",
        help="A .zarr, .nc, .tif, .csv, .geojson or .gpkg.",
    ),
    export,
    click.option("--overwrite", is_flag=True, help="Replace the file or Zarr store at OUT."),
    click.option("--plot", metavar="PICTURE", help="Also draw the result, for example to map.png."),
)


class _Words(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    """A number, or one of a few words."""

    def __init__(self, number: Any, words: list[str]) -> None:
        self.number, self.words, self.name = number, words, "|".join(["N", *words])

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        word = str(value).lower()
        return word if word in self.words else self.number.convert(value, param, ctx)


def _flag(keyword: Keyword) -> Decorator:
    """A flag that is left out gives None, so the call keeps its own default or that of like=."""
    option, name = keyword.option, keyword.name.replace("_", "-")
    default = "yes" if keyword.default is True else option.default or keyword.default
    text = f"{option.help}{' Repeatable.' * option.repeats}"
    text += "" if default is None or default is False else f" [default: {default}]"
    if keyword.types == (bool,):
        both = f"--{name}/--no-{name}" if keyword.default else f"--{name}"
        return click.option(both, is_flag=True, default=None, help=text)
    words = [] if option.each else [*keyword.choices, *option.words]
    kind: Any = click.Choice(words) if words else click.STRING
    if str not in keyword.types and {int, float} & set(keyword.types):
        kind = click.INT if int in keyword.types else click.FLOAT
        kind = _Words(kind, words) if words else kind
    meanings = {word: NO_LIMIT if value is None else value for word, value in option.words.items()}
    callback = _parsed(option.parse or (lambda value: meanings.get(value, value)))
    return click.option(
        f"--{name}", type=kind, callback=callback, multiple=option.repeats, metavar=option.metavar,
        help=text,
    )  # fmt: skip


def joined(args: list[str], keywords: Mapping[str, Keyword]) -> list[str]:
    """Join the words that follow a flag which takes several, as click's own flags cannot."""
    each = {f"--{name}": keyword.option.each for name, keyword in keywords.items()}
    words: list[str] = []
    for word in args:
        if len(words) > 1 and word.lower() in each.get(words[-2], ()):
            words[-1] += f",{word}"
        else:
            words.append(word)
    return words


def of(keywords: Mapping[str, Keyword]) -> Decorator:
    """The flags of a function's declared options."""
    return combine(*(_flag(keyword) for keyword in keywords.values() if keyword.option.help))
