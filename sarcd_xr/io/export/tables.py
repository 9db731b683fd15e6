"""Export the events of a result as CSV or GeoPackage, a batch at a time."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sarcd_xr.errors import StoreError
from sarcd_xr.geo.box import DEGREES
from sarcd_xr.geo.georef import transformer
from sarcd_xr.io.export.events import events_of
from sarcd_xr.io.export.regions import Rows
from sarcd_xr.io.read.vectors.forms import FORMULA

#: A spreadsheet's cell holds no more characters.
_LONGEST_CELL = 32_767
#: GDAL's code for that time zone.
_UTC = 100


def _inert(value: Any) -> Any:
    return (
        f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(FORMULA) else value
    )


def csv_text(frame: pd.DataFrame, header: bool = True) -> str:
    """A table in which text stays text for a spreadsheet, and a date has a time only if told."""
    frame = frame.copy()
    for name, column in list(frame.items()):
        if column.dtype.kind == "O":
            frame[name] = column.astype(object).map(_inert)
        elif column.dtype.kind == "M":
            texts = np.datetime_as_string(column.values, "s")  # type: ignore[arg-type, unused-ignore]
            frame[name] = [t.removesuffix("T00:00:00").removesuffix("NaT") for t in texts]
    # Only these two ends of a line make the writer quote both of their characters.
    return str(frame.to_csv(header=header, index=False, lineterminator="\r\n"))


def write_csv(result: Any, path: Path, rows: Rows, progress: bool | None) -> None:
    """With the outline as WKT, and with longitude and latitude if the result is on the Earth."""
    import shapely

    from sarcd_xr.geo.sites import crs_name

    found = events_of(result, rows, progress)
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, frame in enumerate(found.frames):
            outlines = frame.pop("geometry").to_numpy()
            if found.is_on_earth:
                degrees = transformer(found.crs, DEGREES).transform
                frame["lon"], frame["lat"] = np.round(degrees(list(frame.x), list(frame.y)), 7)
                frame["crs"] = crs_name(found.crs)
            # A longer outline would spill into the next rows, so its convex hull stands for it.
            texts = shapely.to_wkt(outlines, 8)
            long = np.array([len(text) > _LONGEST_CELL for text in texts], bool)
            texts[long] = shapely.to_wkt(shapely.convex_hull(outlines[long]), 8)
            file.write(csv_text(frame.assign(is_hull=long, geometry=texts), header=not number))


def write_geopackage(result: Any, path: Path, rows: Rows, progress: bool | None) -> None:
    """One layer, ``events``, in the CRS that `events` gives."""
    import shapely
    from pyogrio import errors, raw

    found = events_of(result, rows, progress)
    # In longitude and latitude, the antimeridian may cut an outline in two. A ship may be in parts.
    kind = "Unknown" if found.crs == DEGREES or rows.split else "Polygon"
    for number, frame in enumerate(found.frames):
        outlines = frame.pop("geometry").to_numpy()
        if found.is_in_pixels:  # a GIS draws such a raster from y = 0 downwards
            outlines, frame["y"] = shapely.transform(outlines, lambda p: p * [1, -1]), -frame["y"]
        outlines = shapely.to_wkb(outlines)
        zones = {n: np.full(len(c), _UTC) for n, c in frame.items() if c.dtype.kind == "M"}
        columns = [column.to_numpy() for _, column in frame.items()]
        columns = [c / np.timedelta64(1, "D") if c.dtype.kind == "m" else c for c in columns]
        columns = [c.astype("datetime64[ms]") if c.dtype.kind == "M" else c for c in columns]
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "'crs' was not provided")
                raw.write(
                    str(path), outlines, columns, list(frame), layer="events", driver="GPKG",
                    geometry_type=kind, crs=found.crs or None, append=bool(number),
                    gdal_tz_offsets=zones,
                )  # fmt: skip
        except (errors.DataSourceError, errors.DataLayerError) as error:
            raise StoreError(
                f"The GeoPackage could not be written ({error}). Check the free space."
            ) from error
