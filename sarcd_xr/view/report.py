"""``report``: one self-contained HTML page about a result."""

import json
from collections.abc import Mapping
from os import PathLike
from pathlib import PurePath
from typing import Any
from urllib.parse import quote

import jinja2
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from sarcd_xr.errors import InputError, StoreError
from sarcd_xr.geo.georef import crs_wkt
from sarcd_xr.io.export.regions import Region, largest_regions
from sarcd_xr.io.store import catalog, guard
from sarcd_xr.io.store.inputs import warnings_of
from sarcd_xr.io.store.layout import Store
from sarcd_xr.results import trees
from sarcd_xr.results.classes import coming_and_going
from sarcd_xr.results.edited import one_map
from sarcd_xr.results.record import read_record
from sarcd_xr.view import png
from sarcd_xr.view.lazy import computed
from sarcd_xr.view.page import words
from sarcd_xr.view.page.call import reproducing_call
from sarcd_xr.view.page.patches import MOST_PIXELS, MOST_REGIONS
from sarcd_xr.view.page.scene import shown_classes, viewer_data, whole_picture
from sarcd_xr.view.picture import area_text, dates_of, day
from sarcd_xr.view.timeline import draw_dates, pixel_area

_SIGNATURE = b'<meta name="generator" content="sarcd-xr">'
#: A longer value is a table of the fit, and tells a reader nothing.
_LONGEST_VALUE = 160


def report(
    result: xr.Dataset | xr.DataTree,
    path: str | PathLike[str],
    *,
    title: str | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write one HTML page: a map that zooms, the largest changes, their timeline, and the call.

    A scene of over 2,048 x 2,048 pixels is averaged, and keeps its full resolution around its 300
    largest regions. A tree gives an overview, and a page for each site in a folder beside it.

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
    target = Store(path, storage_options)
    if not (isinstance(result, xr.DataTree) and trees.is_tree(result)):
        _write_site(result, target, title, overwrite)
        return
    _check(target, overwrite)
    recipes, folder, sites = trees.recipes_of(result), target.with_suffix(""), []
    files = catalog.file_names(recipes)
    for site, own in catalog.each_site(recipes, "Writing pages", None):
        name, file = "/".join(map(trees.site_name, site)), f"{files[site]}.html"
        told = _write_site(own, folder.inside(file), name, overwrite)
        sites.append(told | {"name": name, "link": quote(f"{PurePath(folder.path).name}/{file}")})
    with guard.held_file(target, True):
        facts = {"sites": sites, "folder": PurePath(folder.path).name}
        _render("sites.html", target, title=title or "Changes by site", **facts)


def _check(target: Store, overwrite: bool, *inputs: Any) -> None:
    guard.require_suffix(target, "A report is a web page", ".html", ".htm")
    guard.check_file(target, True, *inputs)
    in_the_way = not overwrite and target.fs.isfile(target.path)
    if in_the_way and _SIGNATURE not in target.fs.cat_file(target.path, 0, 500):
        raise StoreError(f"{target} is not a report. To replace it, pass overwrite=True.")


def _render(name: str, target: Store, **facts: Any) -> None:
    loader = jinja2.PackageLoader("sarcd_xr.view.page", "")
    template = jinja2.Environment(loader=loader, autoescape=True).get_template(name)
    with guard.replacing(target) as file:
        file.write_text(template.render(**facts), "utf-8", errors="replace")


def _write_site(result: Any, target: Store, title: str | None, overwrite: bool) -> dict[str, Any]:
    """Write the page of one result, and give what it says first."""
    record = read_record(result)
    if not isinstance(result, xr.Dataset) or not {"change", "before", "after"} <= set(result):
        raise InputError(
            "A report needs a detector's whole result, with change, before and after. For less, "
            "use .sarcd.plot()."
        )
    result = one_map(result)
    _check(target, overwrite, result)
    with guard.held_file(target, True), computed(result) as result:
        counts = words.counted(result)
        found = words.found(counts, pixel_area(result))
        told = {"compared": words.compared(result), "found": found}
        head = told | {"warnings": warnings_of(result)}
        title = title or f"Changes found by {record['method']}"
        _render("report.html", target, title=title, **head, **_facts(result, counts))
    return head


def _timeline(result: xr.Dataset, changed: int) -> list[str]:
    """For a wide window and for a phone."""
    figure = Figure(dpi=130, layout="constrained")
    draw_dates(figure.subplots(), result, changed)
    urls = []
    for width in (10, 4.2):
        figure.set_size_inches(width, 2.8)
        urls.append(png.drawn(figure))
    return urls


def _facts(result: xr.Dataset, counts: words.Counts) -> dict[str, Any]:
    seen = whole_picture(result)
    record = read_record(result)
    regions = largest_regions(result, MOST_REGIONS)
    viewer = viewer_data(seen, regions)
    fitted = _texts(json.loads(json.dumps(record["fitted"]), parse_float=_rounded))
    return {
        "record": record,
        "shape": (result.sizes["y"], result.sizes["x"]),
        "dates": dates_of(result),
        "changed": counts.changed,
        "valid": counts.valid,
        "layers": {name: viewer["images"].pop(name) for name in ("before", "after", "change")},
        "viewer": viewer,
        "titles": {name: seen.title(name) for name in ("before", "after")},
        "most_regions": MOST_REGIONS,
        "most_pixels": f"{MOST_PIXELS / 1e6:.1f} million",
        "legend": dict(list(seen.legend.items())[number] for number in shown_classes(seen)),
        "areas": seen.areas,
        "stays": bool(coming_and_going(result)),
        "timeline": _timeline(result, counts.changed),
        "regions": [_row(region, result) for region in regions],
        "call": reproducing_call(record, seen.fit),
        "given": _texts(record["given"]),
        "fitted": {name: text for name, text in fitted.items() if _tells(text)},
    }


def _rounded(text: str) -> float:
    number = float(text)
    return round(number, 4) if abs(number) >= 1 else float(f"{number:.4g}")


def _tells(text: str) -> bool:
    return text not in ("[]", "{}") and len(text) <= _LONGEST_VALUE


def _texts(values: Mapping[str, Any]) -> dict[str, str]:
    return {name: json.dumps(value) for name, value in values.items() if value is not None}


def _row(region: Region, result: xr.Dataset) -> dict[str, Any]:
    y, x = (
        float(np.interp(at - 0.5, np.arange(result.sizes[dim]), result[dim].values))
        for dim, at in zip(("y", "x"), region.centroid, strict=True)
    )
    ends = region.first_date, region.last_date
    is_dated = "change_time" in result or isinstance(region.date, np.datetime64)
    digits = 5 if crs_wkt(result).startswith("GEOG") else 0
    return {
        "size": area_text(region.pixels, region.area_m2 and region.area_m2 / region.pixels),
        "kind": region.class_name,
        "date": " to ".join(dict.fromkeys(map(day, ends))) if is_dated else "",
        "arrived": day(region.arrived),
        "departed": day(region.left),
        "db": "" if region.change_db is None else f"{region.change_db:+.1f}",
        "place": f"{x:.{digits}f}, {y:.{digits}f}",
    }
