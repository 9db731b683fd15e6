"""``events``: the changed objects of a result, as a table."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sarcd_xr.geo.georef import placement
from sarcd_xr.geo.ground import Ground
from sarcd_xr.io.export.regions import Table, check_regions, region_tables
from sarcd_xr.results.classes import coming_and_going
from sarcd_xr.results.labels import unmasked
from sarcd_xr.tiling.engine import is_uncomputed


def events(result: xr.Dataset, min_pixels: int = 1) -> pd.DataFrame:
    """A row for each changed object. For `decompose`, a row is one stay of one object.

    Parameters
    ----------
    min_pixels
        The smallest object to list.

    Returns
    -------
    pandas.DataFrame
        ``area_m2``, ``pixels``, ``date`` and ``last_unchanged`` (the dates on either side of the
        change), ``change_db``, ``class``, the centre ``x`` and ``y``, and a Shapely ``geometry``.
        A stay also has ``arrived``, its first date there, and ``left``, its first date gone; they
        are NaT beyond the series. Places are in the result's CRS, which is in ``attrs["crs"]``.

    Examples
    --------
    >>> import sarcd_xr
    >>> result = sarcd_xr.simulate.flood_pair()[0].sarcd.threshold()
    >>> result.sarcd.events(min_pixels=100)["class"].unique().tolist()
    ['darker']
    """
    check_regions(result, min_pixels)
    result = unmasked(result)
    # Blocks are read a few at a time, and each must not run the detector again.
    table = pd.concat(frames(result.persist() if is_uncomputed(result) else result, min_pixels))
    table = table.reset_index(drop=True)
    table.attrs["crs"] = placement(result, result["change"])[1] or None
    return table


def properties(table: Table, stays: bool) -> dict[str, np.ndarray]:
    """The columns that every format has."""
    return {
        "area_m2": table["area_m2"].round(4),
        **{name: table[name] for name in ("pixels", "date")},
        "change_db": table["change_db"].round(3),
        "class": table["class_name"],
        **{name: table[name] for name in ["last_unchanged", *["arrived", "left"] * stays]},
    }


def frames(
    result: xr.Dataset, min_pixels: int, progress: bool | None = False
) -> Iterator[pd.DataFrame]:
    """The events in batches. With none, one empty batch, which still has the columns."""
    import shapely

    ground, stays = Ground(*placement(result, result["change"])[1:]), bool(coming_and_going(result))

    def placed(rows: Any, columns: Any) -> Any:
        return (columns, rows) if ground.transform is None else ground.on_map(rows, columns)

    for table in region_tables(result, min_pixels=min_pixels, progress=progress):
        x, y = placed(*table["centroid"].T)
        outlines = shapely.transform(table["outline"], lambda p: np.stack(placed(*p.T[::-1]), 1))
        yield pd.DataFrame(properties(table, stays) | {"x": x, "y": y, "geometry": outlines})
