"""What the report's viewer draws: the whole scene, and each region with its patch."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.geo.georef import crs_wkt
from sarcd_xr.io.export.regions import Region
from sarcd_xr.view import png
from sarcd_xr.view.patches import MOST_PIXELS, Patch, patches
from sarcd_xr.view.picture import Picture, picture

_OVERVIEW = 1400
#: Some browsers draw no longer image.
_LONGEST = 8192
_IMAGES = ("before", "after")

Ranges = dict[str, tuple[float, float]]


def whole_picture(result: xr.Dataset) -> Picture:
    """At full resolution if that takes no more pixels than patches may, else reduced."""
    height, width = result.sizes["y"], result.sizes["x"]
    return picture(result, _LONGEST if height * width <= MOST_PIXELS else _OVERVIEW, whole=True)


def shown_classes(seen: Picture) -> tuple[int, ...]:
    return tuple(range(1, len(seen.legend))) if seen.areas else seen.changes


def viewer_data(seen: Picture, regions: Sequence[Region]) -> dict[str, Any]:
    """Boxes are left, top, width and height, in the result's pixels. With a CRS, north is up."""
    result, (rows, columns) = seen.result, seen.layers["classes"].shape
    height, width = result.sizes["y"], result.sizes["x"]
    flipped = bool(crs_wkt(result) and result["y"].values[0] < result["y"].values[-1])
    found = patches(result, regions, with_layers=seen.factor > 1)
    ranges = _ranges(seen, found)

    def box(top: float, left: float, bottom: float, right: float) -> list[float]:
        return [left, height - bottom if flipped else top, right - left, bottom - top]

    def images(layers: dict[str, np.ndarray]) -> dict[str, str]:
        upright = {name: values[::-1] if flipped else values for name, values in layers.items()}
        return _images(replace(seen, layers=upright), ranges)

    def entry(region: Region, patch: Patch) -> dict[str, Any]:
        (y, x), (down, across) = region.centroid, patch.box
        return {
            "bounds": box(*region.bounds),
            "centre": box(y, x, y, x)[:2],
            "box": box(down.start, across.start, down.stop, across.stop),
            "images": images(patch.layers),
            "own": images(patch.own),
            "days": [str(day)[:10] for day in (region.last_unchanged, region.date)],
        }

    return {
        "width": width,
        "height": height,
        "factor": seen.factor,
        # A reduced picture is padded to whole cells.
        "box": box(0, 0, rows * seen.factor, columns * seen.factor),
        "images": images(seen.layers),
        "regions": [entry(*both) for both in zip(regions, found, strict=True)],
    }


def _ranges(seen: Picture, found: Sequence[Patch]) -> Ranges:
    """One display range for an image and its patches. Averaging narrows that of the image."""
    pictures = [seen]
    if parts := [part for patch in found for part in (patch.layers, patch.own) if part]:
        pooled = {name: np.concatenate([part[name].ravel() for part in parts]) for name in _IMAGES}
        if all(np.isfinite(values).any() for values in pooled.values()):
            pictures.append(replace(seen, layers=pooled))
    limits = {name: [one.image(name)[1:3] for one in pictures] for name in _IMAGES}
    return {name: (float(np.min(ends)), float(np.max(ends))) for name, ends in limits.items()}


def _images(seen: Picture, ranges: Ranges) -> dict[str, str]:
    urls = {n: png.grey(seen.shown(n), *ranges[n]) for n in _IMAGES if n in seen.layers}
    if "classes" in seen.layers:
        shown = shown_classes(seen)
        colours = [c if n in shown else "none" for n, c in enumerate(seen.legend.values())]
        urls["change"] = png.coloured(seen.layers["classes"], colours)
    return urls
