"""Two independent estimates of one complex image, from its real and its imaginary part."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from sarcd_xr.detectors.common import options
from sarcd_xr.detectors.common.despeckling import despecklers
from sarcd_xr.detectors.common.despeckling.despecklers import Despeckler, Origin
from sarcd_xr.detectors.common.networks import Network

METHODS = ("merlin", "sar2sar", "nonlocal", "boxcar")
#: How far a user's own filter is taken to reach.
_OWN_REACH = 32
#: A part's square has half a look, and the correlation of a typical sensor.
_SPECKLE = {"looks": 0.5, "correlation": 0.4}

#: A method's name, or a function from an intensity image (y, x) to its despeckled one.
Filter = str | Callable[[np.ndarray], np.ndarray]


class Parts(NamedTuple):
    #: From a recentred image (y, x) and its origin to log-reflectivities (2, y, x).
    estimate: Callable[[np.ndarray, Origin], np.ndarray]
    halo: int


def filter_name(despeckle: Filter) -> str:
    if callable(despeckle):
        return "function"
    options.check_choice("despeckle", despeckle, METHODS)
    return despeckle


def part_estimator(despeckle: Filter, networks: dict[str, Network]) -> Parts:
    if callable(despeckle):
        filter_ = Despeckler(partial(despecklers.each_date, despeckle), _OWN_REACH)
    else:
        network = networks.get(despeckle)
        filter_ = despecklers.despeckler(despeckle, dates=1, size=None, network=network, **_SPECKLE)
    if despeckle == "merlin":
        from sarcd_xr.nets.inference import merlin_parts

        return Parts(partial(merlin_parts, *networks["merlin"]), filter_.halo)
    return Parts(partial(_filter_parts, filter_), filter_.halo)


def _filter_parts(filter_: Despeckler, image: np.ndarray, origin: Origin) -> np.ndarray:
    tiny, valid = np.finfo(np.float32).tiny, np.isfinite(image)
    squares = np.maximum(2 * np.square([image.real, image.imag]), tiny)
    estimates = filter_.apply(np.where(valid, squares, np.nan), origin)
    return np.where(valid, np.log(np.maximum(estimates, tiny)), np.nan).astype(np.float32)
