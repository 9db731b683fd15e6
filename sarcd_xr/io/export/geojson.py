"""Export changed regions as GeoJSON (RFC 7946), a batch of features at a time."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sarcd_xr.errors import warn
from sarcd_xr.io.export.events import events_of
from sarcd_xr.io.export.regions import ALL, Rows


def write_geojson(result: Any, path: Path, rows: Rows = ALL, progress: bool | None = None) -> None:
    """Write a feature for each region of a stored or in-memory result to a local file."""
    found = events_of(result, rows, progress, degrees=True)
    if not found.crs:
        warn(
            "The result has no CRS and transform that place it on the Earth, so the GeoJSON holds "
            "pixel coordinates (column, row). Georeference the input to get degrees."
        )
    with Path(path).open("w", encoding="utf-8") as file:
        file.write('{"type":"FeatureCollection","features":[')
        for batch, frame in enumerate(frame for frame in found.frames if len(frame)):
            file.write((",\n" if batch else "\n") + ",\n".join(_features(frame)))
        file.write("\n]}\n")


def _features(frame: pd.DataFrame) -> Iterator[str]:
    import shapely

    table = {n: column.to_numpy() for n, column in frame.items() if n not in ("x", "y")}
    geometries = shapely.to_geojson(shapely.orient_polygons(table.pop("geometry")))
    names = ",".join(f'"{name}":%s' for name in table)
    feature = f'{{"type":"Feature","properties":{{{names}}},"geometry":%s}}'
    return (feature % row for row in zip(*map(_as_json, table.values()), geometries, strict=True))


def _as_json(column: np.ndarray) -> Any:
    if column.dtype.kind == "O":
        texts = {value: json.dumps(value) for value in set(column)}
        return [texts[value] for value in column]
    values, index = np.unique(column, return_inverse=True)
    return np.array([_json_value(value) for value in values], object)[index]


def _json_value(value: Any) -> str:
    kind = value.dtype.kind
    if kind in "fMm" and not np.isfinite(value):
        return "null"
    if kind == "M":
        return json.dumps(str(np.datetime_as_string(value, "s")).removesuffix("T00:00:00"))
    return json.dumps(float(value / np.timedelta64(1, "D")) if kind == "m" else value.item())
