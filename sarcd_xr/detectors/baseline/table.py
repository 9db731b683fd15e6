"""The methods of ``baseline``: one row and one module each. This module imports no NumPy.

A method's module is imported on first use, and has two functions.

``fit(sample, settings) -> dict``
    Measures what is scene-wide. ``sample`` is a list of windows. A small image is one window, and
    a large one gives about 64 of 96 pixels a side. The dict may hold numbers, text, lists, NumPy
    arrays and dicts of these. It is stored as JSON text in the result, so a small network's
    weights fit in it, as lists or as one string. Equal input and seed must give an equal dict.

``apply(fitted, settings, images) -> Found``
    Works on one tile with its halo. It is pure, reads no file and leaves ``images`` as they are.
    ``fitted`` is the dict as JSON gives it back, with tuples for lists and arrays.

A window, like ``images``, is a float32 array (2, y, x) of the image before and the image after, or
(time, y, x) for a method that takes a series. Radar is intensity above zero, and several bands or
dates of one image are averaged. NaN is no data, and in a pair both images have it in the same
places. An image may be as small as one pixel, and a tile may have no data at all.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol, cast

if TYPE_CHECKING:
    import numpy as np

Name = Literal[
    "pca-kmeans", "correlation", "mutual-information", "copula", "wilcoxon", "lombardo", "norcama",
    "safnet", "ffitn",
]  # fmt: skip
Fitted = dict[str, Any]


class Settings(NamedTuple):
    #: The side of the method's neighbourhood: the user's, or else that of its row.
    window: int
    seed: int = 0
    pfa: float = 0.01
    #: None unless the user gave it.
    looks: float | None = None
    sensors: tuple[str, ...] = ("sar", "sar")


class Found(NamedTuple):
    #: (y, x). It is positive where the method flags a change. Pixels without data are ignored.
    score: "np.ndarray"
    #: (y, x), for a method that dates: the index of the first date of the new state.
    date: "np.ndarray | None" = None


class Module(Protocol):
    def fit(self, sample: "list[np.ndarray]", settings: Settings) -> Fitted: ...

    def apply(self, fitted: Fitted, settings: Settings, images: "np.ndarray") -> Found: ...


class Method(NamedTuple):
    module: str
    #: Two images of one sensor, two of any sensors, or every date of a radar series.
    takes: Literal["pair", "mixed", "series"]
    #: The default side of its neighbourhood.
    window: int
    #: The halo that it needs beyond that side less one.
    margin: int = 0
    #: The fewest dates that it can judge.
    dates: int = 2
    #: Whether it learns from ``unchanged=``. Each window of its sample then has a third layer,
    #: which is 1 on the training area and 0 elsewhere.
    trains: bool = False

    def load(self) -> Module:
        return cast(Module, import_module(f"{__package__}.{self.module}"))


METHODS: dict[Name, Method] = {
    "pca-kmeans": Method("pca_kmeans", "pair", window=5),
    "correlation": Method("correlation", "mixed", window=21),
    "mutual-information": Method("mutual_information", "mixed", window=21),
    "copula": Method("copula", "mixed", window=9, trains=True),
    "wilcoxon": Method("wilcoxon", "series", window=5),
    "lombardo": Method("lombardo", "series", window=3),
    "norcama": Method("norcama", "series", window=7, margin=24),
    "safnet": Method("safnet", "pair", window=7, margin=8),
    "ffitn": Method("ffitn", "pair", window=7, margin=8),
}
