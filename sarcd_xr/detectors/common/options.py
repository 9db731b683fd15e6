"""Checks of the options that detectors share."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from sarcd_xr.errors import InputError


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if value not in tuple(choices):
        raise InputError(
            f"{name}={value!r} is unknown. Use one of {', '.join(map(repr, choices))}."
        )


def check_range(name: str, value: Any, low: float, high: float = float("inf")) -> None:
    """Accept None, which asks for a fitted value, or a number from ``low`` to ``high``."""
    if value is not None and not (isinstance(value, Real) and low <= float(value) <= high):
        allowed = f"{low:g} or more" if high == float("inf") else f"from {low:g} to {high:g}"
        raise InputError(f"{name}={value!r} must be a number, {allowed}.")


def check_count(
    name: str, value: Any, least: int, most: float = float("inf"), required: bool = False
) -> None:
    if (required or value is not None) and not isinstance(value, Integral):
        raise InputError(f"{name}={value!r} must be a whole number.")
    check_range(name, value, least, most)


def check_pfa(pfa: Any) -> None:
    if not (isinstance(pfa, Real) and 1e-12 <= float(pfa) <= 0.5):
        raise InputError(
            f"pfa={pfa!r} must be a probability from 1e-12 to 0.5; 0.01 means one pixel in 100."
        )


def check_looks(looks: Any) -> None:
    check_range("looks", looks, 0.1, 1e4)
