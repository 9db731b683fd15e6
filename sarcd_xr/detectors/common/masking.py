"""``mask=``: where a detector decides. No fit ever sees it."""

import os
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import xarray as xr

from sarcd_xr.detectors.common.fitting import Fitting
from sarcd_xr.errors import InputError, redact
from sarcd_xr.geo.align import template_of
from sarcd_xr.io.clean.layout import find_layers
from sarcd_xr.io.read.training import open_mask, placed_mask
from sarcd_xr.tiling.engine import is_eager
from sarcd_xr.tiling.region import Region
from sarcd_xr.tiling.sources import Array


def opened(mask: Any, images: Any) -> Any:
    """The mask, opened before the fit so that a mistake in it costs no time."""
    if isinstance(images, xr.Dataset | xr.DataArray):
        try:
            find_layers(images)
        except InputError:
            raise InputError(
                f"mask= needs images with dimensions y and x, and these have {tuple(images.dims)}. "
                "Rename them, or leave out mask= and choose the series of a table with .sel."
            ) from None
    return open_mask(mask, "mask=", colours=False)


def in_record(mask: Any) -> str:
    """What a record keeps of a mask: its path, without any secret, or else what it was."""
    if isinstance(mask, str | os.PathLike):
        return redact(os.fspath(mask))
    return "<array>" if isinstance(mask, xr.DataArray | np.ndarray) else "<object>"


def region_of(images: xr.Dataset | xr.DataArray, inputs: Sequence[Array]) -> Region | None:
    """The running detector's mask on the grid of its images. It is in memory if ``inputs`` are."""
    fitting = Fitting.current()
    if fitting.mask is None:
        return None
    fitting.is_masked = True
    mask = placed_mask(fitting.mask, template_of(images, cast(xr.DataArray, images)))
    return Region(np.asarray(mask) if is_eager(inputs) else mask)
