"""``report``: one self-contained HTML page about a result."""

import base64
import io
import json
from collections.abc import Mapping
from importlib import resources
from os import PathLike
from typing import Any

import dask
import jinja2
import numpy as np
import xarray as xr
from matplotlib import image as images
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure

from sarcd_xr.errors import InputError, StoreError
from sarcd_xr.geo.georef import crs_wkt
from sarcd_xr.io.export.regions import Region, largest_regions
from sarcd_xr.io.store import guard
from sarcd_xr.io.store.layout import Store
from sarcd_xr.results.classes import coming_and_going
from sarcd_xr.results.labels import one_map
from sarcd_xr.results.record import read_record
from sarcd_xr.tiling.engine import is_uncomputed
from sarcd_xr.view.call import reproducing_call
from sarcd_xr.view.picture import Picture, picture
from sarcd_xr.view.timeline import draw_dates, pixel_area

_PIXELS, _REGIONS = 1400, 10
_SIGNATURE = b'<meta name="generator" content="sarcd-xr">'
#: A longer value is a table of the fit, and tells a reader nothing.
_LONGEST_VALUE = 160


def report(
    result: xr.Dataset,
    path: str | PathLike[str],
    *,
    title: str | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write one HTML page: a slider, the changes, their timeline, the largest, and the call.

    Parameters
    ----------
    title
        The page's heading.
    overwrite
        Replace a file that is not an earlier report.
    storage_options
        Passed to fsspec.

    Examples
    --------
    >>> import sarcd_xr
    >>> sarcd_xr.simulate.flood_pair()[0].sarcd.threshold().sarcd.report("flood.html")
    """
    record = read_record(result)
    if not isinstance(result, xr.Dataset) or not {"change", "before", "after"} <= set(result):
        raise InputError(
            "A report needs a detector's whole result, with change, before and after. For less, "
            "use .sarcd.plot()."
        )
    result = one_map(result)
    target = Store(path, storage_options)
    guard.require_suffix(target, "A report is a web page", ".html", ".htm")
    guard.check_file(target, True, result)
    in_the_way = not overwrite and target.fs.isfile(target.path)
    if in_the_way and _SIGNATURE not in target.fs.cat_file(target.path, 0, 500):
        raise StoreError(f"{target} is not a report. To replace it, pass overwrite=True.")
    with guard.held_file(target, True):
        if is_uncomputed(result):
            # The page reads the result several times, and must not run the detector for each.
            result = result.persist()
        source = resources.files(__package__).joinpath("report.html").read_text("utf-8")
        template = jinja2.Environment(autoescape=True).from_string(source)
        title = title or f"Changes found by {record['method']}"
        with guard.replacing(target) as file:
            file.write_text(
                template.render(title=title, **_facts(result)), "utf-8", errors="replace"
            )


def _facts(result: xr.Dataset) -> dict[str, Any]:
    seen, area = picture(result, _PIXELS, whole=True), pixel_area(result)
    record = read_record(result)
    changed, valid = dask.compute(result["change"].data.sum(), result["valid"].data.sum())
    figure = Figure(figsize=(10, 2.6), dpi=130, layout="constrained")
    draw_dates(figure.subplots(), result, int(changed))
    flipped = bool(crs_wkt(result)) and result["y"].values[0] < result["y"].values[-1]
    fitted = {name: json.dumps(value) for name, value in record["fitted"].items()}
    return {
        "record": record,
        "shape": (result.sizes["y"], result.sizes["x"]),
        "changed": int(changed),
        "valid": int(valid),
        "area": None if area is None else _area(int(changed) * area),
        "layers": {n: _png(v[::-1] if flipped else v) for n, v in _layers(seen).items()},
        # Reduced pictures are padded to whole cells.
        "cover": [size * seen.factor for size in seen.layers["classes"].shape],
        "legend": dict(list(seen.legend.items())[number] for number in _shown(seen)),
        "areas": seen.areas,
        "stays": bool(coming_and_going(result)),
        "timeline": _figure(figure),
        "regions": [_row(r, result, seen, flipped) for r in largest_regions(result, _REGIONS)],
        "call": reproducing_call(record, seen.fit),
        "given": {name: json.dumps(value) for name, value in record["given"].items()},
        "fitted": {name: text for name, text in fitted.items() if len(text) <= _LONGEST_VALUE},
    }


def _shown(seen: Picture) -> tuple[int, ...]:
    return tuple(range(1, len(seen.legend))) if seen.areas else seen.changes


def _layers(seen: Picture) -> dict[str, np.ndarray]:
    """RGBA images. What has no data or no change is transparent."""
    out = {}
    for name in ("before", "after"):
        values, low, high, _ = seen.image(name)
        grey = np.nan_to_num(np.clip((values - low) / (high - low), 0, 1))
        out[name] = np.dstack([grey, grey, grey, np.isfinite(values)])
    colours = to_rgba_array(list(seen.legend.values()))
    colours[~np.isin(range(len(colours)), _shown(seen))] = 0
    return out | {"change": colours[np.nan_to_num(seen.layers["classes"]).astype(int)]}


def _inline(png: io.BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()


def _png(rgba: np.ndarray) -> str:
    png = io.BytesIO()
    images.imsave(png, np.ascontiguousarray(rgba), format="png")
    return _inline(png)


def _figure(figure: Figure) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png")
    return _inline(png)


def _area(square_metres: float) -> str:
    if square_metres >= 1e6:
        return f"{square_metres / 1e6:,.2f} km²"
    return f"{square_metres:,.0f} m²"


def _row(region: Region, result: xr.Dataset, seen: Picture, flipped: bool) -> dict[str, Any]:
    y, x = (
        float(np.interp(at - 0.5, np.arange(result.sizes[dim]), result[dim].values))
        for dim, at in zip(("y", "x"), region.centroid, strict=True)
    )
    days = {"date": region.date, "arrived": region.arrived, "departed": region.left}
    digits = 5 if crs_wkt(result).startswith("GEOG") else 0
    shares = np.divide(region.centroid, seen.layers["classes"].shape) / seen.factor
    return {
        "size": f"{region.pixels:,} px" if region.area_m2 is None else _area(region.area_m2),
        "kind": region.class_name,
        **{name: "" if day is None else str(day)[:10] for name, day in days.items()},
        "db": "" if region.change_db is None else f"{region.change_db:+.1f}",
        "place": f"{x:.{digits}f}, {y:.{digits}f}",
        "top": round(100 * float(1 - shares[0] if flipped else shares[0]), 2),
        "left": round(100 * float(shares[1]), 2),
    }
