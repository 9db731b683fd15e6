"""``report``: one self-contained HTML page about a result."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from tempfile import TemporaryDirectory
from typing import Any

import dask
import jinja2
import numpy as np
import xarray as xr
from dask.base import compute
from matplotlib.figure import Figure

from sarcd_xr.errors import InputError, StoreError
from sarcd_xr.geo.georef import crs_wkt
from sarcd_xr.io.export.regions import Region, largest_regions
from sarcd_xr.io.store import guard
from sarcd_xr.io.store.layout import Store
from sarcd_xr.io.store.opening import open_store
from sarcd_xr.io.store.write import write_zarr
from sarcd_xr.results.classes import class_map, coming_and_going, extent_by_date
from sarcd_xr.results.edited import one_map
from sarcd_xr.results.record import read_record
from sarcd_xr.results.released import described
from sarcd_xr.tiling.engine import is_uncomputed
from sarcd_xr.tiling.run.cluster import active_client
from sarcd_xr.view import png
from sarcd_xr.view.call import reproducing_call
from sarcd_xr.view.patches import MOST_PIXELS, MOST_REGIONS
from sarcd_xr.view.picture import Picture
from sarcd_xr.view.scene import shown_classes, viewer_data, whole_picture
from sarcd_xr.view.timeline import draw_dates, pixel_area

_SIGNATURE = b'<meta name="generator" content="sarcd-xr">'
#: A longer value is a table of the fit, and tells a reader nothing.
_LONGEST_VALUE = 160
_SHOWN = (
    "change",
    "valid",
    "before",
    "after",
    "change_db",
    "change_time",
    "last_unchanged",
    "confirm_time",
)


def report(
    result: xr.Dataset,
    path: str | PathLike[str],
    *,
    title: str | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write one HTML page: a map that zooms, the largest changes, their timeline, and the call.

    A scene of over 2,048 x 2,048 pixels is averaged, and keeps its full resolution around its 300
    largest regions.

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
    with guard.held_file(target, True), _computed(result) as result:
        loader = jinja2.PackageLoader("sarcd_xr.view", "")
        template = jinja2.Environment(loader=loader, autoescape=True).get_template("report.html")
        title = title or f"Changes found by {record['method']}"
        with guard.replacing(target) as file:
            file.write_text(
                template.render(title=title, **_facts(result)), "utf-8", errors="replace"
            )


@contextmanager
def _computed(result: xr.Dataset) -> Iterator[xr.Dataset]:
    """What the page shows of a result. It reads that several times, and runs no detector twice."""
    if not is_uncomputed(result):
        yield result
        return
    stays = coming_and_going(result)
    shown = {
        *_SHOWN,
        class_map(result),
        extent_by_date(result),
        stays and described(result[stays])["above"],
    }
    result = result.drop_vars([name for name in result.data_vars if name not in shown])
    if active_client():  # whose workers may not see a folder here, and spill what they cannot hold
        yield result.persist()
        return
    with TemporaryDirectory(
        prefix="sarcd-", dir=dask.config.get("temporary-directory", None)
    ) as folder:
        write_zarr(result, parts := Store(folder), False, False)
        yield open_store(parts)


def _facts(result: xr.Dataset) -> dict[str, Any]:
    seen, area = whole_picture(result), pixel_area(result)
    record = read_record(result)
    changed, valid = compute(
        (result["change"] & result["valid"]).data.sum(), result["valid"].data.sum()
    )
    figure = Figure(figsize=(10, 2.6), dpi=130, layout="constrained")
    draw_dates(figure.subplots(), result, int(changed))
    regions = largest_regions(result, MOST_REGIONS)
    viewer = viewer_data(seen, regions)
    fitted = _texts(json.loads(json.dumps(record["fitted"]), parse_float=_rounded))
    return {
        "record": record,
        "shape": (result.sizes["y"], result.sizes["x"]),
        "changed": int(changed),
        "valid": int(valid),
        "area": None if area is None else _area(int(changed) * area),
        "layers": viewer.pop("images"),
        "viewer": viewer,
        "titles": _titles(seen),
        "most_regions": MOST_REGIONS,
        "most_pixels": f"{MOST_PIXELS / 1e6:.1f} million",
        "legend": dict(list(seen.legend.items())[number] for number in shown_classes(seen)),
        "areas": seen.areas,
        "stays": bool(coming_and_going(result)),
        "timeline": png.drawn(figure),
        "regions": [_row(region, result) for region in regions],
        "call": reproducing_call(record, seen.fit),
        "given": _texts(record["given"]),
        "fitted": {name: text for name, text in fitted.items() if _tells(text)},
    }


def _titles(seen: Picture) -> dict[str, str]:
    """A result with stays holds its first and its last date as ``before`` and ``after``."""
    ends = {"before": 0, "after": -1}
    if not coming_and_going(seen.result) or seen.result["time"].dtype.kind != "M":
        return {name: seen.title(name) for name in ends}
    days = np.datetime_as_string(seen.result["time"].values, "D")
    return {name: f"{name}: {days[at]}" for name, at in ends.items()}


def _rounded(text: str) -> float:
    number = float(text)
    return round(number, 4) if abs(number) >= 1 else float(f"{number:.4g}")


def _tells(text: str) -> bool:
    return text not in ("[]", "{}") and len(text) <= _LONGEST_VALUE


def _texts(values: Mapping[str, Any]) -> dict[str, str]:
    return {name: json.dumps(value) for name, value in values.items() if value is not None}


def _area(square_metres: float) -> str:
    if square_metres >= 1e6:
        return f"{square_metres / 1e6:,.2f} km²"
    return f"{square_metres:,.0f} m²"


def _row(region: Region, result: xr.Dataset) -> dict[str, Any]:
    y, x = (
        float(np.interp(at - 0.5, np.arange(result.sizes[dim]), result[dim].values))
        for dim, at in zip(("y", "x"), region.centroid, strict=True)
    )
    days = {"date": region.date, "arrived": region.arrived, "departed": region.left}
    digits = 5 if crs_wkt(result).startswith("GEOG") else 0
    return {
        "size": f"{region.pixels:,} px" if region.area_m2 is None else _area(region.area_m2),
        "kind": region.class_name,
        **{name: "" if day is None else str(day)[:10] for name, day in days.items()},
        "db": "" if region.change_db is None else f"{region.change_db:+.1f}",
        "place": f"{x:.{digits}f}, {y:.{digits}f}",
    }
