"""The speckle filters by name, for ``despeckle`` and for the detectors that start with one."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from sarcd_xr.algorithms.speckle import multitemporal, nonlocal_means
from sarcd_xr.detectors.common import base
from sarcd_xr.detectors.common.networks import Network, load_networks
from sarcd_xr.errors import InputError
from sarcd_xr.stats.windows import window_mean

LEARNED = ("merlin", "sar2sar")
_BOXCAR_SIZE = 5
#: The mean of fewer dates is too noisy to help.
_FEWEST_DATES = 4

#: Where a window's first pixel lies in the scene.
Origin = tuple[int, int]


class Despeckler(NamedTuple):
    """A filter, ready to run on tiles. It can be pickled."""

    #: Takes a stack and its origin; for MERLIN a recentred stack.
    function: Callable[[np.ndarray, Origin], np.ndarray]
    #: With this overlap, tiles give the same values as the whole image.
    halo: int

    def apply(self, stack: np.ndarray, origin: Origin = (0, 0)) -> np.ndarray:
        """From clean (time, y, x) intensity or complex values to intensity."""
        return self.function(stack, origin)


def choose_method(method: str, dates: int, size: int | None = None) -> str:
    """Check the options, and name the filter that ``"auto"`` stands for."""
    if size is not None and method != "boxcar":
        raise InputError(f"size={size} is the side of a boxcar. Add method='boxcar', or drop it.")
    if size is not None and size % 2 == 0:
        raise InputError(f"size={size} would shift the image by half a pixel. Use an odd size.")
    if method != "auto":
        return method
    return "multitemporal" if dates >= _FEWEST_DATES else "nonlocal"


def despeckler(
    method: str,
    *,
    looks: float,
    dates: int,
    size: int | None = None,
    correlation: float = 0.0,
    network: Network | None = None,
) -> Despeckler:
    """The filter for ``dates`` images, whose adjacent pixels' speckle has this ``correlation``."""
    method = choose_method(method, dates, size)
    if method == "boxcar":
        side = _BOXCAR_SIZE if size is None else int(size)
        return Despeckler(partial(each_date, partial(window_mean, window=side)), side // 2)
    looks, correlation = float(looks), float(correlation)
    if method in LEARNED:
        return _learned(method, looks, network or load_networks([method])[method])
    if method == "nonlocal":
        one_image = partial(nonlocal_means.nonlocal_means, looks=looks, correlation=correlation)
        return Despeckler(partial(each_date, one_image), nonlocal_means.REACH)
    series = partial(multitemporal.ratio_filter, looks=looks, correlation=correlation)
    return Despeckler(partial(_all_dates, series), multitemporal.REACH)


def _learned(method: str, looks: float, network: Network) -> Despeckler:
    from sarcd_xr.nets.despeckler import REACH

    function = (
        partial(_merlin, network) if method == "merlin" else partial(_sar2sar, network, looks)
    )
    return Despeckler(function, REACH)


def _merlin(network: Network, stack: np.ndarray, origin: Origin) -> np.ndarray:
    from sarcd_xr.nets.inference import merlin_parts

    return np.stack([np.exp(merlin_parts(*network, z, origin).mean(axis=0)) for z in stack])


def _sar2sar(network: Network, looks: float, stack: np.ndarray, origin: Origin) -> np.ndarray:
    from sarcd_xr.nets.inference import sar2sar

    return np.stack([sar2sar(*network, looks, base.intensity(image), origin) for image in stack])


def each_date(filter_: Callable[..., np.ndarray], stack: np.ndarray, _: Origin) -> np.ndarray:
    return np.stack([filter_(base.intensity(image)) for image in stack])


def _all_dates(filter_: Callable[..., np.ndarray], stack: np.ndarray, _: Origin) -> np.ndarray:
    return filter_(base.intensity(stack))
