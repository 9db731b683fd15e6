"""An option is declared where it stands in the signature. This module imports no NumPy.

``pfa: Annotated[float, Option("False-alarm rate.", 0, 1)] = 0.01`` gives the check, the flag and
its help. The type says what is allowed: ``float``, ``int``, ``bool``, a ``Literal``, or None.
"""

import inspect
from collections.abc import Callable, Collection, Mapping
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, Union, get_args, get_origin

from sarcd_xr.errors import InputError
from sarcd_xr.results.fit import UnitName

#: What a record holds in place of an array or another object.
NOT_KEPT = ("<array>", "<object>")


class Option(NamedTuple):
    #: One sentence for ``--help``. With None the option has no flag.
    help: str | None
    low: float = 0
    high: float = float("inf")
    #: It describes the model, not the data, so with ``like=`` it keeps the earlier value.
    model: bool = False
    #: It is part of the model, and what was fitted with one value has no meaning for another.
    fixed: bool = False
    #: For an option of the model that came later: the value that results without it had.
    formerly: Any = None
    #: What the default means, if it is None.
    default: str | None = None
    #: What a number stands for, in messages.
    noun: str = "number"
    #: Words that the flag takes for values which are not text.
    words: Mapping[str, Any] = {}
    #: Reads the flag's text. A ValueError says what to give instead.
    parse: Callable[[str], Any] | None = None
    metavar: str | None = None
    #: It may name a file, which no output may then replace.
    is_input: bool = False
    #: For ``state=``: it is an earlier result that the call carries on, and whose model holds.
    is_state: bool = False
    #: The flag may be given several times.
    repeats: bool = False
    #: The flag takes several of these words in a row.
    each: tuple[str, ...] = ()
    #: Other spellings of its choices are understood, so whatever uses it checks it.
    has_synonyms: bool = False
    #: It stands in for a learnt value, so ``like=`` keeps it, also where None is passed.
    overrides: bool = False
    #: For ``mask=``: it says where to decide, and `base.mapped` applies it.
    is_mask: bool = False


class Keyword(NamedTuple):
    """An option, with what the signature says of it."""

    name: str
    default: Any
    types: tuple[Any, ...]
    choices: tuple[Any, ...]
    option: Option

    def check(self, value: Any) -> None:
        name, option = self.name, self.option
        if value is None and (NoneType in self.types or bool in self.types):
            return
        if option.has_synonyms or (isinstance(value, str) and value in self.choices):
            return
        kinds = set(self.types) - {NoneType}
        if kinds == {int}:
            check_count(name, value, option.low, option.high, required=True)
        elif kinds == {float}:
            check_range(name, value, option.low, option.high, option.noun, required=True)
        elif kinds <= {bool}:
            check_choice(name, value, self.choices + (True, False) * len(kinds))


def revived(keyword: Keyword, value: Any) -> Any:
    """An option's value, which may be in the form that a record keeps."""
    if isinstance(value, dict) and set(value) == {"start", "stop"}:
        return slice(value["start"], value["stop"])
    if isinstance(value, str) and value in NOT_KEPT:
        raise InputError(f"{keyword.name}={value!r} is what a record could not keep. Pass it anew.")
    return (
        float(value)
        if float in keyword.types and isinstance(value, str) and value == "inf"
        else value
    )


def keywords_of(function: Callable[..., Any]) -> dict[str, Keyword]:
    """The keyword-only parameters of a function. One without an `Option` takes anything."""
    found = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY:
            kind, option = Any, Option(None)
            if get_origin(parameter.annotation) is Annotated:
                kind, option = get_args(parameter.annotation)
            kinds = get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)
            choices = [word for k in kinds if get_origin(k) is Literal for word in get_args(k)]
            types = tuple(k for k in kinds if get_origin(k) is not Literal)
            found[name] = Keyword(name, parameter.default, types, tuple(choices), option)
    return found


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if getattr(value, "ndim", 0) or value not in tuple(choices):
        raise InputError(
            f"{name}={value!r} is unknown. Use one of {', '.join(map(repr, choices))}."
        )


def check_range(
    name: str, value: Any, low: float, high: float, noun: str = "number", required: bool = False
) -> None:
    """Accept a number from ``low`` to ``high``, or None unless a value is ``required``."""
    given = required or value is not None
    if given and not (isinstance(value, Real) and low <= float(value) <= high):
        allowed = f"{low:g} or more" if high == float("inf") else f"from {low:g} to {high:g}"
        raise InputError(f"{name}={value!r} must be a {noun}, {allowed}.")


def check_count(name: str, value: Any, least: float, most: float, required: bool = False) -> None:
    if (required or value is not None) and not isinstance(value, Integral):
        raise InputError(f"{name}={value!r} must be a whole number.")
    check_range(name, value, least, most, "whole number")


def numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise ValueError("give numbers separated by commas, such as 0.1,1,10") from None


def period(text: str) -> Any:
    """A time label, or START/STOP. Numbers under 1000 label a series that has no dates."""
    ends = [int(end) if end.isdigit() and len(end) < 4 else end or None for end in text.split("/")]
    if len(ends) > 2:
        raise ValueError("give a date such as 2024-01-31, or a period as START/STOP")
    return ends[0] if len(ends) == 1 else slice(*ends)


def sensors(default: str) -> Option:
    return Option(
        "optical or sar, per image.", model=True, default=default, metavar="KIND...",
        each=("optical", "sar"), parse=lambda text: tuple(text.lower().split(",")),
    )  # fmt: skip


Pfa = Annotated[float, Option("False-alarm rate.", 1e-12, 0.5, model=True, noun="probability")]
Looks = Annotated[
    float | None, Option("Number of looks.", 0.1, 1e4, default="estimated", overrides=True)
]
Normalize = Annotated[bool, Option("Remove each date's gain.", model=True)]
Direction = Annotated[
    Literal["both", "increase", "decrease"], Option("Changes to map.", model=True)
]
Sensor = Literal["optical", "sar"]
Despeckler = Literal["auto", "boxcar", "nonlocal", "multitemporal", "merlin", "sar2sar"]
Pool = Annotated[
    int | None,
    Option(
        "Widest neighbourhood whose evidence is added; 1 for each pixel alone.",
        1,
        65,
        model=True,
        default="chosen",
    ),
]
Seed = Annotated[int, Option("Seed of the random draws.", model=True)]
Before = Annotated[Any, Option("Date, or START/STOP.", default="the first", parse=period)]
After = Annotated[Any, Option("Date, or START/STOP.", default="the last", parse=period)]
Weights = Annotated[
    Any, Option("Network from `sarcd train`.", metavar="FILE", repeats=True, is_input=True)
]
Device = Annotated[str, Option("Where torch runs, such as cuda.")]
Orbit = Annotated[str | int | None, Option("Orbit to keep, if the dates mix several.")]
Var = Annotated[str | None, Option("Polarisation or variable.", default="co-polarised, or all")]
#: The command line gives it to the reader.
Unit = Annotated[UnitName | None, Option(None, has_synonyms=True)]
Like = Annotated[Any, Option("Reuse the fitted values of this result.", metavar="RESULT")]
Mask = Annotated[
    Any,
    Option(
        "Decide only here: polygons, or a raster that is not 0 there.",
        metavar="FILE",
        is_input=True,
        is_mask=True,
    ),
]
Tile = Annotated[int | None, Option("Side of a tile, in pixels.", 1)]
Halo = Annotated[int | None, Option("Overlap between tiles, in pixels.")]
