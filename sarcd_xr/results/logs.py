"""Say what a call chose, at level INFO of the logger ``sarcd_xr``."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any

import xarray as xr

from sarcd_xr.errors import redact
from sarcd_xr.results.record import plain

_log = logging.getLogger("sarcd_xr")
#: Longer lists, such as histograms, are left to the result's record.
_LONGEST = 6


def _facts(values: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for name, value in values.items():
        items = value if isinstance(value, list) else [value]
        if isinstance(value, dict):
            yield from _facts(value, f"{prefix}{name}.")
        elif 0 < len(items) <= _LONGEST and all(isinstance(i, str | int | float) for i in items):
            texts = (f"{item:.4g}" if isinstance(item, float) else str(item) for item in items)
            yield f"{prefix}{name}={','.join(texts)}"


def tell_options(method: str, given: Mapping[str, Any]) -> None:
    if _log.isEnabledFor(logging.INFO) and (facts := list(_facts(plain(given)))):
        _log.info("Options of %s: %s", method, redact("; ".join(facts)))


def tell_fit(fitted: Mapping[str, Any], images: xr.Dataset | xr.DataArray, tiles: int) -> None:
    """The unit, orbits and tiling in words, and then every short value of the fit."""
    if not _log.isEnabledFor(logging.INFO):
        return
    rest = plain(fitted)
    _log.info("Unit: the input is read as %s", rest.pop("unit", "stored"))
    orbits = sorted(set(map(str, images["orbit"].values.flat))) if "orbit" in images.coords else []
    _log.info("Orbit: %s", ", ".join(orbits) or "not known, and taken to be one")
    tile, halo = rest.pop("tile"), rest.pop("halo")
    _log.info("Tiling: %d of up to %d pixels a side, with a halo of %d", tiles, tile, halo)
    for name, value in rest.items():
        if facts := list(_facts({name: value})):
            _log.info("Fitted: %s", "; ".join(facts))
