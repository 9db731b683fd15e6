"""How a state carries on under ``mask=``, so that inside it the alerts are those without one.

A pixel's alert depends on its neighbours, and each date's weather is measured on windows all over
the scene. So the state is kept there too. Alerts outside the mask are not shown: they wait in
``beyond``. The mask itself is kept as ``watched``, and no update can change it.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr
from scipy import ndimage

from sarcd_xr.detectors.common import masking
from sarcd_xr.detectors.monitor import MonitorFit
from sarcd_xr.errors import InputError
from sarcd_xr.tiling.grid import Tile
from sarcd_xr.tiling.region import Region
from sarcd_xr.tiling.sources import Array

State = dict[str, np.ndarray]


def check_mask(state: xr.Dataset) -> None:
    """Raise if the call has a mask that is not the state's."""
    if (region := masking.region_of(state, [state["status"].data])) is None:
        return
    if "watched" not in state or (region.mask != state["watched"].data).any():
        had = "another mask, which it remembers" if "watched" in state else "no mask"
        raise InputError(f"The state was begun with {had}. Leave out mask=, or begin a new state.")


def region_of(
    frame: xr.Dataset,
    inputs: Sequence[Array],
    state: xr.Dataset | None,
    fit: MonitorFit,
    reach: int,
) -> Region | None:
    """Where the state is kept, if not everywhere."""
    if state is None:
        region = masking.region_of(frame, inputs)
    else:
        region = Region(state["watched"].data) if "watched" in state else None
    return region and Region(region.mask, partial(kept, fit.boxes, reach), reach)


def kept(boxes: Sequence[Sequence[int]], reach: int, tile: Tile, watched: np.ndarray) -> np.ndarray:
    """In a tile's window: the mask and the sampled boxes, with all that is within reach of them."""
    # With no boxes yet, a later update may choose any.
    needed, corner = watched | (not boxes), np.repeat(tile.origin, 2)
    for top, bottom, left, right in np.maximum(np.reshape(boxes, (-1, 4)) - corner, 0):
        needed[top:bottom, left:right] = True
    return np.asarray(ndimage.maximum_filter(needed, 2 * reach + 1, mode="constant"))


def restored(state: State, blank: State, watched: np.ndarray, beyond: State) -> State:
    """A stored state with its alerts outside the mask, and ``blank`` where none was kept."""
    is_kept = watched | ~np.isnan(beyond["status"])
    whole = state | {name: np.where(watched, state[name], own) for name, own in beyond.items()}
    return {n: np.where(is_kept, whole[n], blank[n]).astype(blank[n].dtype) for n in blank}


def options_of(state: xr.Dataset) -> dict[str, xr.DataArray]:
    """The ``mask`` that makes a state again, whatever has become of its file."""
    return {"mask": state["watched"]} if "watched" in state else {}
