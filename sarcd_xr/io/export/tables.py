"""Export the events of a result as CSV or GeoPackage, a batch at a time."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from sarcd_xr.errors import StoreError
from sarcd_xr.geo.box import DEGREES
from sarcd_xr.geo.georef import transformer
from sarcd_xr.io.export.events import events_of

#: A spreadsheet runs a cell that starts with one of these.
_FORMULA = tuple("=+-@\t\r")
#: A spreadsheet's cell holds no more characters.
_LONGEST_CELL = 32_767


def _inert(value: Any) -> Any:
    return (
        f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA) else value
    )


def write_csv(result: Any, path: Path, min_pixels: int, progress: bool | None) -> None:
    """With the outline as WKT, and with longitude and latitude if the result is on the Earth."""
    import shapely

    found = events_of(result, min_pixels, progress)
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, frame in enumerate(found.frames):
            outlines = frame.pop("geometry").to_numpy()
            for name in [name for name, column in frame.items() if column.dtype.kind == "O"]:
                frame[name] = frame[name].map(_inert)
            for name in [name for name, column in frame.items() if column.dtype.kind == "M"]:
                texts = np.datetime_as_string(frame[name].to_numpy(), "s")
                frame[name] = [t.removesuffix("T00:00:00").removesuffix("NaT") for t in texts]
            if found.is_on_earth:
                degrees = transformer(found.crs, DEGREES).transform
                frame["lon"], frame["lat"] = np.round(degrees(list(frame.x), list(frame.y)), 7)
            # A longer outline would spill into the next rows, so its convex hull stands for it.
            texts = shapely.to_wkt(outlines, 8)
            long = np.array([len(text) > _LONGEST_CELL for text in texts], bool)
            texts[long] = shapely.to_wkt(shapely.convex_hull(outlines[long]), 8)
            frame.assign(geometry=texts).to_csv(file, header=not number, index=False)


def write_geopackage(result: Any, path: Path, min_pixels: int, progress: bool | None) -> None:
    """One layer, ``events``, in the CRS that `events` gives."""
    import shapely
    from pyogrio import errors, raw

    found = events_of(result, min_pixels, progress)
    # In longitude and latitude, the antimeridian may cut an outline in two.
    kind = "Unknown" if found.crs == DEGREES else "Polygon"
    for number, frame in enumerate(found.frames):
        outlines = shapely.to_wkb(frame.pop("geometry").to_numpy())
        columns = [column.to_numpy() for _, column in frame.items()]
        columns = [c / np.timedelta64(1, "D") if c.dtype.kind == "m" else c for c in columns]
        columns = [c.astype("datetime64[ms]") if c.dtype.kind == "M" else c for c in columns]
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "'crs' was not provided")
                raw.write(
                    str(path), outlines, columns, list(frame), layer="events", driver="GPKG",
                    geometry_type=kind, crs=found.crs or None, append=bool(number),
                )  # fmt: skip
        except (errors.DataSourceError, errors.DataLayerError) as error:
            raise StoreError(
                f"The GeoPackage could not be written ({error}). Check the free space."
            ) from error
