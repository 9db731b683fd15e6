"""``offset``: how far images lie from each other."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

from sarcd_xr.detectors.common import options
from sarcd_xr.detectors.common.declaration import checked
from sarcd_xr.detectors.common.options import Option

if TYPE_CHECKING:
    import xarray as xr

_SENSORS = options.sensors("optical sar")


@checked
def offset(
    obj: "xr.Dataset | xr.DataArray",
    other: Any = None,
    *,
    sensors: Annotated[options.Sensor | Sequence[options.Sensor] | None, _SENSORS] = None,
    max_shift: Annotated[int, Option("Largest shift to look for, in pixels.", 4, 256)] = 32,
    orbit: options.Orbit = None,
    var: options.Var = None,
    unit: options.Unit = None,
) -> "xr.Dataset":
    """Measure how far the content of another image, or of each date, lies from the first image's.

    The shift is one translation for the whole scene, measured on a bounded sample.

    Parameters
    ----------
    other
        The second image. If both are georeferenced, it is first put on the grid of the first.
        Without it, each date of a radar series is compared with the first date of its orbit.
    sensors
        ``"optical"`` or ``"sar"`` for each of two images, by default ``("optical", "sar")``.
    max_shift
        The largest shift to look for along each axis, in pixels. The search also ends at about
        half the side of the image.
    orbit, var, unit
        As for `decompose`. ``unit`` is that of the radar images.

    Returns
    -------
    xarray.Dataset
        ``dy`` and ``dx`` in pixels, positive towards larger row and column numbers, and a
        ``confidence`` from 0 to 1. For a series they lie along ``time``. Under a confidence of 0.5
        the shift is only a guess, and there is a warning. With no data it is NaN.

    References
    ----------
    - Prendes, Chabert, Pascal, Giros and Tourneret (2015). A new multivariate statistical model for
      change detection in images acquired by homogeneous and heterogeneous sensors. IEEE TIP 24(3),
      799-812. They register by a similarity measure; ours is a correlation of texture or of edges.

    Examples
    --------
    >>> import sarcd_xr
    >>> pair, truth = sarcd_xr.simulate.optical_sar_pair()
    >>> found = pair.optical.sarcd.offset(pair.sar.shift(x=5), sensors=("optical", "sar"))
    >>> round(float(found.dy)), round(float(found.dx))
    (0, 5)
    """
    from sarcd_xr.detectors.offset import displacement

    if other is None:
        return displacement.of_series(obj, sensors, max_shift, orbit, var, unit)
    return displacement.of_pair(obj, other, sensors, max_shift, orbit, var, unit)
