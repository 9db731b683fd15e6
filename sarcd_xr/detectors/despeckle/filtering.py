"""How ``despeckle`` fits a scene and works on a tile."""

from functools import partial

import numpy as np
import xarray as xr

from sarcd_xr.detectors.common import base
from sarcd_xr.detectors.common.despeckling.despecklers import Despeckler, despeckler
from sarcd_xr.detectors.common.despeckling.recentring import recentred, require_complex
from sarcd_xr.detectors.common.masking import region_of
from sarcd_xr.detectors.common.networks import Network
from sarcd_xr.detectors.common.orbits import orbit_groups
from sarcd_xr.detectors.despeckle import DespeckleFit
from sarcd_xr.io.clean.layout import DIMS, find_layers
from sarcd_xr.io.clean.normalize import assemble
from sarcd_xr.results.conventions import conventional
from sarcd_xr.tiling.engine import Output, map_tiles
from sarcd_xr.tiling.grid import Grid, Tile


def filtered(
    stack: xr.Dataset,
    fit: DespeckleFit,
    size: int | None,
    network: Network | None,
    tile: int | None,
    halo: int | None,
) -> tuple[xr.Dataset, Grid]:
    dates, arrays = stack.sizes["time"], {}
    region = region_of(stack, [series.data for series in stack.values()])
    for name, series in stack.items():
        data, speckle = series.data, fit.speckle.get(str(name), {"looks": 1.0})
        filter_ = despeckler(fit.method, dates=dates, size=size, network=network, **speckle)
        if fit.method == "merlin":
            require_complex(series, "method='merlin'", "use method='sar2sar'")
            data = recentred(data)
        grid = base.tile_grid(series, tile, halo, layers=dates, largest=512, margin=filter_.halo)
        task = partial(_despeckle_tile, filter_, orbit_groups(stack))
        outputs = {"image": Output(np.float32, (dates,))}
        arrays[str(name)] = map_tiles(task, [data], outputs, grid, region)["image"]
    units = {name: stack[name].attrs["source_unit"] for name in arrays}
    coords = {str(name): coord.variable for name, coord in stack.coords.items()}
    return conventional(assemble(arrays, units, coords)), grid


def _despeckle_tile(
    filter_: Despeckler, groups: list[np.ndarray], tile: Tile, stack: np.ndarray
) -> dict[str, np.ndarray]:
    out = np.empty(stack.shape, np.float32)
    for dates in groups:
        out[dates] = filter_.apply(stack[dates], tile.origin)
    return {"image": out}


def shaped_like(obj: base.Images, stack: xr.Dataset) -> base.Images:
    """The stack in the container of the input, with no time dimension that it did not have."""
    dated = any("time" in layer.dims for layer in find_layers(obj).values())
    if not dated:
        stack = stack.squeeze("time", drop="time" not in obj.coords)
    if isinstance(obj, xr.Dataset):
        return stack
    images = list(stack.values())
    image = images[0] if len(images) == 1 else _as_bands(obj, stack)
    if len(images) == 1:
        for dim in [dim for dim in obj.dims if obj.sizes[dim] == 1 and image.ndim < obj.ndim]:
            if dim not in image.dims:
                labels = {dim: obj[dim].variable} if dim in obj.coords else {}
                image = image.expand_dims(dim).assign_coords(labels)
        image.name = None if obj.name is None else image.name
    image.encoding = dict(images[0].encoding)
    return image.transpose(*obj.dims) if set(image.dims) == set(obj.dims) else image


def _as_bands(obj: xr.DataArray, stack: xr.Dataset) -> xr.DataArray:
    """The polarisations of a DataArray, back along one dimension."""
    named = (d for d in obj.dims if d not in DIMS and obj.sizes[d] == len(stack.data_vars))
    bands = stack.to_dataarray(next(named, "band"))
    bands.attrs = dict(next(iter(stack.values())).attrs)
    return bands
