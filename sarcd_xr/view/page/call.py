"""The Python call that reproduces a result. Every value is written as a literal."""

from typing import Any

from sarcd_xr.detectors.common.declaration import declared
from sarcd_xr.detectors.common.options import NOT_KEPT
from sarcd_xr.errors import InputError
from sarcd_xr.results.fit import UNITS, Fit


def _literal(value: Any) -> str:
    if isinstance(value, dict) and set(value) == {"start", "stop"}:
        return f"slice({value['start']!r}, {value['stop']!r})"
    if value in NOT_KEPT:
        return "..."
    return 'float("inf")' if value == "inf" else repr(value)


def _selection(record: dict[str, Any]) -> str:
    """The dates and the area that were used, which may be a part of the source."""
    spans = {}
    for dim, (first, last) in record.get("extent", {}).items():
        if dim != "time" and isinstance(first, float):
            # The pixel centres of a part may differ from those of the whole in the last digit.
            slack = (last - first) * 1e-6
            first, last = (float(f"{value:.13g}") for value in (first - slack, last + slack))
        if dim in ("time", "y", "x"):
            spans[dim] = f"    {dim}=slice({first!r}, {last!r}),\n"
    return f"stack = stack.sel(\n{''.join(spans.values())})\n" if spans else ""


def reproducing_call(record: dict[str, Any], fit: Fit) -> str:
    """The call, with the options that differ from their defaults."""
    method, given = record["method"], dict(record["given"])
    if (declaration := declared(method)) is None:
        raise InputError(
            f"The method {method!r} is unknown. Import its module, or upgrade sarcd-xr."
        )
    given = {name: value for name, value in given.items() if name not in record.get("implied", ())}
    defaults = {name: keyword.default for name, keyword in declaration.keywords.items()}
    words = {
        name: f"{name}={_literal(value)}"
        for name, value in given.items()
        if name in defaults and value != defaults[name]
    }
    if declaration.takes_images and len(set(fit.sensors)) > 1:
        others = [f"image_{n + 1}" for n in range(1, len(fit.sensors))]
        return f"result = image_1.sarcd.{method}({', '.join([*others, *words.values()])})"
    told = f", unit={fit.unit!r}" if fit.unit in UNITS else ""
    words.pop("unit", None)
    return (
        f"stack = sarcd_xr.open_stack(source{told})\n"
        f"{_selection(record)}"
        f"result = stack.sarcd.{method}({', '.join(words.values())})"
    )
