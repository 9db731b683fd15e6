"""Opening a series of radar images from STAC items."""

import importlib
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr._install import how_to_install
from sarcd_xr._types import Dataset, typed
from sarcd_xr.errors import InputError, MissingExtraError, redact
from sarcd_xr.io.clean.units import check_unit
from sarcd_xr.io.read.files import Skipped
from sarcd_xr.io.read.report import Report, finished, selection_of
from sarcd_xr.io.store.inputs import keeping_warnings
from sarcd_xr.io.store.ledger import Ledger
from sarcd_xr.results.fit import UnitName
from sarcd_xr.tiling.tokens import tokenize

#: An update looks this far back, to tell of items that arrived late.
_LATE = np.timedelta64(60, "D")


def is_stac(source: Any) -> bool:
    """Whether this is STAC objects, item dictionaries or a JSON catalogue. Reads nothing remote."""
    if isinstance(source, list | tuple):
        return bool(source) and all(map(is_stac, source))
    if isinstance(source, xr.Dataset | xr.DataArray):
        return False
    if isinstance(source, Mapping):
        return source.get("type") in ("Feature", "FeatureCollection", "Catalog", "Collection")
    if isinstance(source, str | os.PathLike):
        text = str(source)
        if "://" in text:
            return bool(re.match(r"(?i)https?://[^?]*\.(geo)?json(\?|$)", text))
        path = Path(text).expanduser()
        is_json = path.suffix.lower() in (".json", ".geojson") and path.name != "zarr.json"
        return is_json and path.is_file()
    return any(kind.__module__.startswith("pystac") for kind in type(source).__mro__)


@keeping_warnings
def open_stac(
    source: Any,
    *,
    collections: str | Sequence[str] | None = None,
    bbox: Sequence[float] | None = None,
    area: Any = None,
    time: Any = None,
    query: Mapping[str, Any] | None = None,
    sign: Callable[[str], str] | None = None,
    unit: UnitName | None = None,
    crs: Any = None,
    resolution: float | None = None,
    chunks: Mapping[str, int] | None = None,
    max_items: int | None = 2000,
) -> Dataset:
    """Open the radar images of STAC items, lazily. Needs the ``cloud`` extra.

    Parameters
    ----------
    source
        Items (objects or dictionaries), an ItemCollection, a static catalogue (object, path or
        URL), a pystac-client search, or an API to search (client or URL).
    collections
        The collections to keep.
    bbox
        West, south, east and north, in degrees. It selects items and crops the stack. Except for
        an API, it may also be in the coordinates of the images.
    area
        Polygons, as for `open_stack`. They select items and crop the stack.
    time
        A period such as ``"2021-06"``, or two, as ``"2021-01/2021-06"``, a pair or a slice. Both
        ends are included, and either may be left open.
    query
        Conditions on properties, such as ``{"sat:relative_orbit": {"eq": 137}}``. A bare value
        stands for ``eq``.
    sign
        Turns an asset's URL into one that can be read, such as ``planetary_computer.sign``. It is
        called before each read, so it should cache its tokens.
    unit
        ``"intensity"``, ``"amplitude"`` or ``"db"``. By default it comes from the metadata or the
        product's name, else from a sample of the values, with a warning.
    crs, resolution
        Another grid than the earliest image's, filled with nearest neighbours. The resolution is
        in the units of the CRS.
    chunks
        Chunk sizes by dimension. By default a chunk holds every date of a square block.
    max_items
        More items than this are an error, not a shorter series. ``None`` lifts the limit.

    Returns
    -------
    xarray.Dataset
        A stack like that of `open_stack`.
    """
    options = {name: value for name, value in locals().items() if name != "source"}
    return typed(survey_stac(source, **options)[0])


def survey_stac(
    source: Any,
    *,
    collections: Any = None,
    bbox: Any = None,
    area: Any = None,
    time: Any = None,
    query: Any = None,
    sign: Any = None,
    unit: str | None = None,
    crs: Any = None,
    resolution: float | None = None,
    chunks: Mapping[str, int] | None = None,
    max_items: int | None = 2000,
    assumed_unit: str | None = None,
    ledger: Ledger | None = None,
) -> tuple[xr.Dataset, Report]:
    """The stack that `open_stac` gives, and what went into it."""
    unit = check_unit(unit)
    check_signer(sign)
    if chunks is not None and not (
        isinstance(chunks, Mapping) and set(chunks) <= {"time", "y", "x"}
    ):
        raise InputError(f"chunks={chunks!r} must give sizes for 'time', 'y' or 'x', in a dict.")
    from sarcd_xr.io.read.joining import grids, series
    from sarcd_xr.io.read.joining.passes import arrange
    from sarcd_xr.io.read.stac.assets import read_assets
    from sarcd_xr.io.read.stac.items import Search, find_items, item_time

    selection, skipped = selection_of(bbox, time, area), Skipped()
    if ledger is not None and ledger.dates.size:
        ledger.start = max(filter(None, [selection.start, ledger.dates.max() - _LATE]))
        selection = replace(selection, start=ledger.start)
    items = find_items(source, Search.of(selection, collections, query), max_items)
    if ledger is not None:
        for item in items:
            files = sorted(redact(asset.href).rpartition("/")[2] for asset in item.assets.values())
            ledger.note(
                item_time(item), item.id, tokenize(files, item.properties.get("updated"))[:12]
            )
        items = ledger.unseen(items, list(map(item_time, items)))
    # An item that spans a period was chosen for it, though its start may lie outside.
    place = replace(selection, start=None, stop=None)
    passes = arrange(read_assets(items, sign), False, place, None, skipped)
    grid = grids.regridded(grids.common_grid(passes, place), crs, resolution)
    stack, learnt = series.stack_passes(passes, grid, unit, assumed_unit, chunks)
    used = series.paths_of(band for members in passes for band in members)
    place = replace(place, bbox=None)
    return finished(stack, place, Report.of(used, ["STAC"], [], skipped, learnt))


def check_signer(sign: Any) -> None:
    """Raise unless STAC can be read, and with this ``sign=``."""
    if sign is not None and not callable(sign):
        raise InputError("sign= must be a function of a URL, such as planetary_computer.sign.")
    for module in ("odc.geo", "pystac", "pystac_client"):
        try:
            importlib.import_module(module)
        except ImportError as error:
            raise MissingExtraError(
                f"Reading STAC needs {module}. {how_to_install('cloud')}"
            ) from error
