"""The energy's parameters, and the state that the kernels share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sarcd_xr.errors import InputError

NONE, CONSTANT, APPEARS, DISAPPEARS, SEVERAL = range(5)


@dataclass(frozen=True)
class Model:
    """Everything that defines the energy (Lobry et al., eq. 20).

    The paper writes ``target_penalty`` as lambda (eq. 13), ``change_penalty`` as eta (eq. 10) and
    ``smoothness`` as mu (eq. 17). A ``change_penalty`` of None depends on the date of the change
    and follows from ``pfa``.
    """

    looks: float
    levels: tuple[float, ...]
    smoothness: float
    target_penalty: float
    change_penalty: float | None = None
    pfa: float = 1e-3
    max_changes: int | None = 1
    likelihood: str = "gamma"
    variation: str = "log"
    #: The scene's prior on dispersion. With it, default change penalties grow on restless pixels.
    dispersion: tuple[float, ...] | None = None


def check_model(model: Model) -> None:
    """Refuse a combination of options that has no solver."""
    if model.likelihood == "rice" and model.max_changes != 1:
        raise InputError(
            f'likelihood="rice" allows one change per pixel; got max_changes={model.max_changes}. '
            'Use max_changes=1, or likelihood="gamma", which also finds steady scatterers.'
        )


class Terms(NamedTuple):
    """The data terms of a model, as kernels take them."""

    looks: float
    target_penalty: float
    #: ``change_penalty[n, k]``: one change in a pixel with n dates, k of them with the scatterer.
    change_penalty: np.ndarray
    #: ``several_penalty[n]``: each change in a pixel with n dates and two or more changes.
    several_penalty: np.ndarray
    max_changes: int
    #: (y, x): each pixel's factor on both change penalties.
    factor: np.ndarray


class Quantizer(NamedTuple):
    """Turns costs into integers, the same way in every tile, so that ties break alike."""

    scale: float
    #: A level that costs this much more than its pixel's best is in no optimum.
    cap: float


class Explanation(NamedTuple):
    """What the scatterers do, given the background."""

    #: (time, y, x) intensity above the background.
    scatterers: np.ndarray
    #: By how much the best explanation with a change beats the best without.
    score: np.ndarray
    kind: np.ndarray
    n_changes: np.ndarray
    #: Index of the first date of the new state, or -1.
    change_index: np.ndarray
