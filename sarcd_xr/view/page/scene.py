"""What the report's viewer draws: the whole scene, and each region with its patch."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.geo.georef import crs_wkt
from sarcd_xr.io.export.regions import Region
from sarcd_xr.results.classes import coming_and_going
from sarcd_xr.results.regularized import layers_of
from sarcd_xr.view import png
from sarcd_xr.view.overview import mean, overview
from sarcd_xr.view.page.patches import MOST_PIXELS, Patch, patches
from sarcd_xr.view.picture import Picture, day, picture

_OVERVIEW = 1400
#: Some browsers draw no longer image.
_LONGEST = 8192
_IMAGES = ("before", "after")

Ranges = dict[str, tuple[float, float]]


def whole_picture(result: xr.Dataset) -> Picture:
    """At full resolution if that takes no more pixels than patches may, else reduced."""
    height, width = result.sizes["y"], result.sizes["x"]
    size = _LONGEST if height * width <= MOST_PIXELS else _OVERVIEW
    return picture(result, size, whole=True, with_db=True)


def shown_classes(seen: Picture) -> tuple[int, ...]:
    return tuple(range(1, len(seen.legend))) if seen.areas else seen.changes


def viewer_data(seen: Picture, regions: Sequence[Region]) -> dict[str, Any]:
    """Boxes are left, top, width and height, in the result's pixels. With a CRS, north is up."""
    result, (rows, columns) = seen.result, seen.layers["classes"].shape
    height, width = result.sizes["y"], result.sizes["x"]
    flipped = bool(crs_wkt(result) and result["y"].values[0] < result["y"].values[-1])
    found = patches(result, regions, with_layers=seen.factor > 1)
    ranges = _ranges(seen, found)
    whens = [
        layers["when"] for layers in (seen.layers, *(p.layers for p in found)) if "when" in layers
    ]
    days = np.unique(np.concatenate([np.empty(0), *(w[np.isfinite(w)] for w in whens)]))
    is_dated = "change_time" in result and result["change_time"].dtype.kind == "M"
    series, cell = _series(result)

    def box(top: float, left: float, bottom: float, right: float) -> list[float]:
        return [left, height - bottom if flipped else top, right - left, bottom - top]

    def images(layers: dict[str, np.ndarray]) -> dict[str, str]:
        upright = {name: values[::-1] if flipped else values for name, values in layers.items()}
        facts = {"facts": _facts(upright, days)} if "classes" in layers else {}
        return _images(replace(seen, layers=upright), ranges) | facts

    def entry(region: Region, patch: Patch) -> dict[str, Any]:
        (y, x), (down, across) = region.centroid, patch.box
        return {
            "bounds": box(*region.bounds),
            "centre": box(y, x, y, x)[:2],
            "box": box(down.start, across.start, down.stop, across.stop),
            "images": images(patch.layers),
            "own": images(patch.own),
            "days": [day(time) for time in (region.last_unchanged, region.date)],
        }

    return {
        "width": width,
        "height": height,
        "factor": seen.factor,
        # A reduced picture is padded to whole cells.
        "box": box(0, 0, rows * seen.factor, columns * seen.factor),
        "images": images(seen.layers),
        "classes": ["no change" if name == "none" else name for name in seen.legend],
        "days": [day(np.datetime64(int(n), "D") if is_dated else n) for n in days],
        "series": [
            {
                "day": day(time),
                "image": images({"after": image})["after"],
                "box": box(0, 0, *(side * cell for side in image.shape)),
                "cell": cell,
            }
            for time, image in zip(result["time"].values if series else (), series, strict=True)
        ],
        "regions": [entry(*both) for both in zip(regions, found, strict=True)],
    }


def _series(result: xr.Dataset) -> tuple[list[np.ndarray], int]:
    """Where targets come and go: the image of each date, and the factor that reduced them."""
    if not coming_and_going(result):
        return [], 1
    under, above = layers_of(result)
    shape = sorted(under.shape)
    side = (2 * MOST_PIXELS / result.sizes["time"] * shape[1] / shape[0]) ** 0.5
    layers = {str(n): (under + above.isel(time=n), mean) for n in range(result.sizes["time"])}
    images, factor = overview(layers, int(min(side, _LONGEST)))
    return list(images.values()), factor


def _facts(layers: dict[str, np.ndarray], days: np.ndarray) -> str:
    """Red and green hold a pixel's class and the number of its day, and blue its half decibels.

    Each is 0 if it is not known.
    """
    unknown = np.full(layers["classes"].shape, np.nan)
    when, db = layers.get("when", unknown), layers.get("db", unknown)
    number = np.where(np.isfinite(when), np.searchsorted(days, when) + 1, 0).clip(0, 4095)
    kind = np.nan_to_num(layers["classes"] + 1.0).clip(0, 15).astype(int)
    level = np.nan_to_num(np.rint(2 * db).clip(-127, 127) + 128)
    return png.rgb(np.stack([kind << 4 | number >> 8, number & 255, level], axis=-1))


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
