"""``despeckle``: the images with their speckle filtered out."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any

from sarcd_xr.detectors.common import options
from sarcd_xr.detectors.common.declaration import declare
from sarcd_xr.detectors.common.fitting import Fitting
from sarcd_xr.detectors.common.options import Option
from sarcd_xr.results.fit import Fit, learnt

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, kw_only=True)
class DespeckleFit(Fit):
    #: The filter that ran, also if ``"auto"`` chose it.
    method: str
    #: The ``looks`` and the ``correlation`` of each variable.
    speckle: dict[str, dict[str, float]] = learnt(by_variable=True)
    weights: dict[str, str] = field(default_factory=dict)


@declare(
    DespeckleFit,
    {},
    examples=("scenes/ --method multitemporal -o clean.zarr",),
    combines_orbits=True,
)
def despeckle(
    obj: "xr.Dataset | xr.DataArray",
    *,
    method: Annotated[options.Despeckler, Option("Speckle filter.", model=True)] = "auto",
    looks: options.Looks = None,
    size: Annotated[
        int | None, Option("Side of the boxcar, in pixels.", 1, 1001, model=True)
    ] = None,
    weights: options.Weights = None,
    device: options.Device = "cpu",
    orbit: options.Orbit = None,
    var: options.Var = None,
    unit: options.Unit = None,
    mask: options.Mask = None,
    like: options.Like = None,
    tile: options.Tile = None,
    halo: options.Halo = None,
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
    mask
        Where to filter: polygons, or a raster on any grid that is not 0 there. The rest is NaN.
        Inside, the images are those without it.
    like
        An earlier result. Its options are the defaults, and what it learnt is reused where it
        still holds.
    tile, halo
        Side of a tile and of its overlap, in pixels. The default overlap leaves no seam.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        What was given, as float32 intensity with NaN for no data. Lazy if the input is.

    References
    ----------
    - Dalsasso et al. (2022). As if by magic: self-supervised training of deep despeckling networks
      with MERLIN. IEEE TGRS.
    - Dalsasso, Denis and Tupin (2020). SAR2SAR: a self-supervised despeckling algorithm for SAR
      images. arXiv:2006.15037.

    Examples
    --------
    >>> import sarcd_xr
    >>> stack, truth = sarcd_xr.simulate.scatterer_series(shape=(64, 64))
    >>> stack.sarcd.despeckle().sizes == stack.sizes
    True
    """
    from sarcd_xr.detectors.common import base, networks, orbits
    from sarcd_xr.detectors.common.despeckling import despecklers
    from sarcd_xr.detectors.common.speckle import fit_speckle
    from sarcd_xr.detectors.despeckle import filtering

    fitting, stack = Fitting.current(), base.clean_stack(obj, var, unit, orbit)
    chosen = despecklers.choose_method(method, max(map(len, orbits.orbit_groups(stack))), size)
    if chosen == "multitemporal":
        base.require_dates(stack, "method='multitemporal'")
    loaded = networks.load_networks([chosen], weights, device)
    names = [] if chosen in ("boxcar", "merlin") else [str(name) for name in stack]
    speckle = fitting.each("speckle", names, lambda name: fit_speckle(stack[name], looks))
    speckle = {name: own | {"looks": looks or own["looks"]} for name, own in speckle.items()}
    fit = fitting.fit(method=chosen, speckle=speckle, weights=networks.digests(loaded))
    filtered, grid = filtering.filtered(stack, fit, size, loaded.get(chosen), tile, halo)
    result = filtering.shaped_like(obj, filtered)
    base.record_fit(result, fit, stack, grid)
    return result
