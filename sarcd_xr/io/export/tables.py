"""Export the events of a result as CSV or GeoPackage, a batch at a time."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.errors import StoreError
from sarcd_xr.geo.georef import placement, transformer
from sarcd_xr.geo.ground import Ground
from sarcd_xr.io.export.events import frames

#: A spreadsheet runs a cell that starts with one of these.
_FORMULA = tuple("=+-@\t\r")
#: A spreadsheet's cell holds no more characters.
_LONGEST_CELL = 32_767


def _inert(value: Any) -> Any:
    return (
        f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA) else value
    )


def write_csv(result: xr.Dataset, path: Path, min_pixels: int, progress: bool | None) -> None:
    """With the outline as WKT, and with longitude and latitude if the result is on the Earth."""
    import shapely

    ground = Ground(*placement(result, result["change"])[1:])
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, frame in enumerate(frames(result, min_pixels, progress)):
            outlines = frame.pop("geometry").to_numpy()
            for name in [name for name, column in frame.items() if column.dtype.kind == "O"]:
                frame[name] = frame[name].map(_inert)
            for name in [name for name, column in frame.items() if column.dtype.kind == "M"]:
                texts = np.datetime_as_string(frame[name].to_numpy(), "s")
                frame[name] = [t.removesuffix("T00:00:00").removesuffix("NaT") for t in texts]
            if ground.crs is not None and ground.is_on_earth:
                degrees = transformer(ground.crs.to_wkt(), "EPSG:4326").transform
                frame["lon"], frame["lat"] = np.round(degrees(list(frame.x), list(frame.y)), 7)
            # A longer outline would spill into the next rows, so its convex hull stands for it.
            texts = shapely.to_wkt(outlines, 8)
            long = np.array([len(text) > _LONGEST_CELL for text in texts], bool)
            texts[long] = shapely.to_wkt(shapely.convex_hull(outlines[long]), 8)
            frame.assign(geometry=texts).to_csv(file, header=not number, index=False)


def write_geopackage(
    result: xr.Dataset, path: Path, min_pixels: int, progress: bool | None
) -> None:
    """One layer, ``events``, in the result's own CRS."""
    import shapely
    from pyogrio import errors, raw

    crs = placement(result, result["change"])[1] or None
    for number, frame in enumerate(frames(result, min_pixels, progress)):
        outlines = shapely.to_wkb(frame.pop("geometry").to_numpy())
        columns = [column.to_numpy() for _, column in frame.items()]
        columns = [c / np.timedelta64(1, "D") if c.dtype.kind == "m" else c for c in columns]
        columns = [c.astype("datetime64[ms]") if c.dtype.kind == "M" else c for c in columns]
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "'crs' was not provided")
                raw.write(
                    str(path), outlines, columns, list(frame), layer="events", driver="GPKG",
                    geometry_type="Polygon", crs=crs, append=bool(number),
                )  # fmt: skip
        except (errors.DataSourceError, errors.DataLayerError) as error:
            raise StoreError(
                f"The GeoPackage could not be written ({error}). Check the free space."
            ) from error
