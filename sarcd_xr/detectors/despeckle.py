"""``despeckle``: the images with their speckle filtered out."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.detectors.common import base, options
from sarcd_xr.detectors.common.despecklers import Despeckler, choose_method, despeckler
from sarcd_xr.detectors.common.networks import load_networks
from sarcd_xr.detectors.common.orbits import orbit_groups, select_orbit
from sarcd_xr.detectors.common.recentring import recentred, require_complex
from sarcd_xr.detectors.common.speckle import fit_speckle
from sarcd_xr.io.clean.layout import DIMS, find_layers
from sarcd_xr.io.clean.normalize import assemble, normalize
from sarcd_xr.results.result import read_record, write_record
from sarcd_xr.tiling.engine import Output, map_tiles
from sarcd_xr.tiling.grid import Tile


@base.detector("method", "size")
def despeckle(
    obj: base.Images,
    *,
    method: str = "auto",
    looks: float | None = None,
    size: int | None = None,
    weights: Any = None,
    device: str = "cpu",
    orbit: str | int | None = None,
    var: str | None = None,
    unit: str | None = None,
    like: base.Images | None = None,
    tile: int | None = None,
    halo: int | None = None,
) -> Any:
    """Filter the speckle out of an image or a series, keeping its mean intensity.

    Parameters
    ----------
    method
        ``"boxcar"``, ``"nonlocal"`` (keeps edges and points), ``"multitemporal"`` (also borrows
        detail from the other dates), or ``"auto"``: multitemporal from four dates, else nonlocal.
        The networks ``"merlin"`` (complex data) and ``"sar2sar"`` need the ``deep`` extra.
    looks
        Equivalent number of looks; fewer smooth more. Estimated by default, for each variable.
    size
        Odd side of the boxcar, 5 by default.
    weights
        A file that `train` wrote, in place of the shipped network.
    device
        Where torch runs the network, such as ``"cuda"``.
    orbit
        The only orbit to keep. By default all, and none borrows from another.
    var
        The only variable to keep. By default all polarisations.
    unit
        ``"intensity"``, ``"amplitude"`` or ``"db"``. By default from the metadata.
    like
        An earlier result whose fitted values and method to reuse. No pixel is read at call time.
    tile, halo
        Side of a tile and of its overlap, in pixels. The default overlap leaves no seam.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        What was given, as float32 intensity with NaN for no data. Lazy if the input is.

    Examples
    --------
    >>> import sarcd_xr
    >>> stack, truth = sarcd_xr.simulate.scatterer_series(shape=(64, 64))
    >>> stack.sarcd.despeckle().sizes == stack.sizes
    True
    """
    options.check_looks(looks)
    earlier = {} if like is None else read_record(like)["fitted"]
    stack = normalize(obj, unit=unit, assumed_unit=earlier.get("unit"), var=var)
    stack = select_orbit(stack, orbit, required=False)
    dates, groups = stack.sizes["time"], orbit_groups(stack)
    method = choose_method(method, max(map(len, groups)), size)
    if method == "multitemporal":
        base.require_dates(stack, "method='multitemporal'")
    network = load_networks([method], weights, device, earlier).get(method)
    arrays, speckles = {}, {}
    for name, series in stack.items():
        known = base.fit_of(earlier.get("speckle", {}), name, len(stack)) or {}
        speckle = known | ({} if looks is None else {"looks": float(looks)})
        if method not in ("boxcar", "merlin"):
            speckle = speckles[name] = fit_speckle(series, speckle)
        filter_ = despeckler(
            method, dates=dates, size=size, network=network, **{"looks": 1.0} | speckle
        )
        data = series.data
        if method == "merlin":
            require_complex(series, "method='merlin'", "use method='sar2sar'")
            data = recentred(data, defer=like is not None)
        grid = base.tile_grid(series, tile, halo, layers=dates, largest=512, margin=filter_.halo)
        task, outputs = (
            partial(_despeckle_tile, filter_, groups),
            {"image": Output(np.float32, (dates,))},
        )
        arrays[str(name)] = map_tiles(task, [data], outputs, grid)["image"]
    units = {name: stack[name].attrs["source_unit"] for name in arrays}
    coords = {str(name): coord.variable for name, coord in stack.coords.items()}
    result = _shaped_like(obj, assemble(arrays, units, coords))
    fitted = {"method": method, "speckle": speckles, "unit": stack.attrs["source_unit"]}
    fitted |= {"weights": earlier["weights"]} if network else {}
    write_record(result, fitted=fitted | {"tile": grid.tile, "halo": grid.halo})  # type: ignore[arg-type]
    return result


def _despeckle_tile(
    filter_: Despeckler, groups: list[np.ndarray], tile: Tile, stack: np.ndarray
) -> dict[str, np.ndarray]:
    out = np.empty(stack.shape, np.float32)
    for dates in groups:
        out[dates] = filter_.apply(stack[dates], tile.origin)
    return {"image": out}


def _shaped_like(obj: base.Images, stack: xr.Dataset) -> base.Images:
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
