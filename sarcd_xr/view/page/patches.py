"""Windows of a result at full resolution around its regions, within a fixed number of pixels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.base import compute

from sarcd_xr.io.export.regions import Region
from sarcd_xr.results.classes import classes_of, coming_and_going
from sarcd_xr.results.regularized import layers_of
from sarcd_xr.tiling.grid import Box
from sarcd_xr.view.picture import facts_of

MOST_PIXELS = 2048**2
#: The margin around a region and the longest side of its window, from generous to spare.
_SIZES = ((192, 512), (96, 384), (48, 256), (32, 160), (32, 112))
#: At the sparest size, so many windows always fit.
MOST_REGIONS = 300


class Patch(NamedTuple):
    box: Box
    #: As in a `Picture`. Empty if they were not asked for.
    layers: dict[str, np.ndarray]
    #: For a stay, ``before`` and ``after`` on the two dates between which it came or went.
    own: dict[str, np.ndarray]


def _span(region: Region, axis: int, size: int, margin: int, longest: int) -> slice:
    start, stop = region.bounds[axis], region.bounds[axis + 2]
    side = min(stop - start + 2 * margin, longest, size)
    centre = (start + stop) / 2 if stop - start <= side else region.centroid[axis]
    first = int(np.clip(centre - side / 2, 0, size - side))
    return slice(first, first + side)


def windows(regions: Sequence[Region], height: int, width: int) -> list[Box]:
    """One for each region. Together they are no larger than the scene, if they can be."""
    for size in _SIZES:
        boxes = [(_span(r, 0, height, *size), _span(r, 1, width, *size)) for r in regions]
        pixels = sum((rows.stop - rows.start) * (cols.stop - cols.start) for rows, cols in boxes)
        if pixels <= min(MOST_PIXELS, height * width):
            break
    return boxes


def _on_own_dates(result: xr.Dataset, region: Region, box: Box) -> dict[str, Any]:
    if not coming_and_going(result):
        return {}
    under, above = (layer.transpose(..., "y", "x").data for layer in layers_of(result))
    days = {"before": region.last_unchanged, "after": region.date}
    found = {name: np.flatnonzero(result["time"].values == day) for name, day in days.items()}
    if not all(len(at) for at in found.values()):
        return {}
    return {name: under[box] + above[(int(at[0]), *box)] for name, at in found.items()}


def patches(result: xr.Dataset, regions: Sequence[Region], with_layers: bool) -> list[Patch]:
    """The patch of each region. Only the chunks under them are read, in one pass."""
    classes = classes_of(result).values.where(result["valid"])
    layers = {"before": result["before"], "after": result["after"], "classes": classes}
    layers |= facts_of(result, with_db=with_layers)
    arrays = {n: layer.transpose("y", "x").data for n, layer in layers.items() if with_layers}
    boxes = windows(regions, result.sizes["y"], result.sizes["x"])
    lazy = [
        ({name: array[box] for name, array in arrays.items()}, _on_own_dates(result, region, box))
        for region, box in zip(regions, boxes, strict=True)
    ]
    return [Patch(box, *parts) for box, parts in zip(boxes, compute(*lazy), strict=True)]
