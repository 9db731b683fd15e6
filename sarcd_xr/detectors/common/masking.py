"""``mask=``: where a detector decides. No fit ever sees it."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr

from sarcd_xr.detectors.common.fitting import Fitting
from sarcd_xr.errors import InputError, redact
from sarcd_xr.geo.align import template_of
from sarcd_xr.geo.georef import SITE_OUTLINE, placement
from sarcd_xr.io.clean.layout import find_layers
from sarcd_xr.io.read.training import open_mask, placed_mask
from sarcd_xr.tiling.engine import is_eager
from sarcd_xr.tiling.region import Region
from sarcd_xr.tiling.sources import Array, positionwise


class Opened(NamedTuple):
    mask: Any
    #: What a record keeps of it: its path, without any secret, or else what it was.
    in_record: str


def opened(mask: Any, images: Any) -> Opened:
    """The mask, opened before the fit so that a mistake in it costs no time."""
    if isinstance(mask, Opened):
        return mask
    if isinstance(images, xr.Dataset | xr.DataArray):
        try:
            find_layers(images)
        except InputError:
            raise InputError(
                f"mask= needs images with dimensions y and x, and these have {tuple(images.dims)}. "
                "Rename them, or leave out mask= and choose the series of a table with .sel."
            ) from None
    name = "<array>" if isinstance(mask, xr.DataArray | np.ndarray) else "<object>"
    name = redact(os.fspath(mask)) if isinstance(mask, str | os.PathLike) else name
    return Opened(open_mask(mask, "mask=", colours=False), name)


def site_of(images: Any) -> Any:
    """The outline of a stack from `open_sites`. Only such a stack waits for Shapely."""
    if SITE_OUTLINE not in getattr(images, "coords", ()):
        return None
    from sarcd_xr.geo.sites import outline_of

    return outline_of(images)


def on_site(images: Any, site: Any) -> Any:
    if site is None or not hasattr(images, "coords"):
        return images
    from sarcd_xr.geo.sites import with_outline

    return with_outline(images, site)


def region_of(images: xr.Dataset | xr.DataArray, inputs: Sequence[Array]) -> Region | None:
    """Where the running detector decides: in its mask, and in its site.

    The region is on the grid of the images, and in memory if ``inputs`` are.
    """
    fitting = Fitting.current()
    if not (given := [mask for mask in (fitting.mask, fitting.site) if mask is not None]):
        return None
    fitting.is_masked, template = True, template_of(images, cast(xr.DataArray, images))
    mask = placed_mask(given[0], template)
    for site in given[1:]:
        outline = site.on(*placement(template.to_dataset(name="image"), template))
        mask = positionwise(mask, partial(_inside, outline))
    return Region(np.asarray(mask) if is_eager(inputs) else mask)


def _inside(outline: Any, marked: np.ndarray, corner: tuple[int, ...]) -> np.ndarray:
    rows, columns = (range(at, at + n) for at, n in zip(corner[1:], marked.shape[1:], strict=True))
    return marked & outline.mask(rows, columns) if marked.any() else marked
