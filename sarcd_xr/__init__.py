"""Change detection for radar imagery. Importing the package registers the ``.sarcd`` accessor."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sarcd_xr import errors as errors
from sarcd_xr._registration import register_accessor as _register_accessor
from sarcd_xr._version import __version__ as __version__

if TYPE_CHECKING:
    from sarcd_xr import accessor as accessor
    from sarcd_xr import simulate as simulate
    from sarcd_xr.detectors.breaks import breaks as breaks
    from sarcd_xr.detectors.cfar import cfar as cfar
    from sarcd_xr.detectors.decompose import decompose as decompose
    from sarcd_xr.detectors.despeckle import despeckle as despeckle
    from sarcd_xr.detectors.manifold import manifold as manifold
    from sarcd_xr.detectors.threshold import threshold as threshold
    from sarcd_xr.detectors.train import train as train
    from sarcd_xr.io.ingest import ingest as ingest
    from sarcd_xr.io.read.image import open_image as open_image
    from sarcd_xr.io.read.stac import open_stac as open_stac
    from sarcd_xr.io.read.stack import open_stack as open_stack
    from sarcd_xr.io.store.opening import open_result as open_result
    from sarcd_xr.metrics import evaluate as evaluate
    from sarcd_xr.view.scores import plot_errors as plot_errors
    from sarcd_xr.view.scores import plot_roc as plot_roc

# Loaded on first use, so that the import costs next to nothing.
_HOMES = {
    "breaks": "detectors.breaks",
    "cfar": "detectors.cfar",
    "train": "detectors.train",
    "decompose": "detectors.decompose",
    "despeckle": "detectors.despeckle",
    "manifold": "detectors.manifold",
    "threshold": "detectors.threshold",
    "evaluate": "metrics",
    "ingest": "io.ingest",
    "open_stac": "io.read.stac",
    "open_image": "io.read.image",
    "open_result": "io.store.opening",
    "open_stack": "io.read.stack",
    "plot_errors": "view.scores",
    "plot_roc": "view.scores",
}
_MODULES = ("accessor", "simulate")
__all__ = ["errors", "simulate", *_HOMES]

_register_accessor()


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(["__version__", "errors", *_HOMES, *_MODULES])
