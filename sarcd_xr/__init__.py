"""Change detection for radar imagery. Importing the package registers the ``.sarcd`` accessor."""

from importlib import import_module

from sarcd_xr._public import HOMES as _HOMES
from sarcd_xr._registration import register_accessor as _register_accessor

__all__ = [name for name in _HOMES if name not in ("accessor", "__version__")]

_register_accessor()


def __getattr__(name: str) -> object:
    """Names are loaded on first use, so that the import costs next to nothing."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if _HOMES[name] == __name__:
        return import_module(f"{__name__}.{name}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(_HOMES)
