"""Register ``.sarcd`` as soon as xarray is imported, by whoever imports it, and likewise
adapt ``.rio`` once rioxarray is.

Importing xarray takes longer than ``sarcd --help`` may, so the package itself does not.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: A library, and the module of ours that follows it.
_FOLLOWERS = {"xarray": "sarcd_xr.accessor", "rioxarray": "sarcd_xr.results.rio"}


class _AfterLibrary:
    """A finder that lets the others find a library, and runs our import right after its own."""

    def find_spec(self, name: str, *where: Any) -> ModuleSpec | None:
        if name not in _FOLLOWERS:
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, _AfterLibrary))
        spec = next(filter(None, (finder.find_spec(name, *where) for finder in others)), None)
        if spec is not None and spec.loader is not None:
            spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
        return spec


class _Loader:
    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        module.__loader__ = module.__spec__.loader = self._loader  # type: ignore[union-attr]
        self._loader.exec_module(module)
        import_module(_FOLLOWERS[module.__name__])


def register_accessor() -> None:
    sys.meta_path.insert(0, _AfterLibrary())
    for library, follower in _FOLLOWERS.items():
        if library in sys.modules:
            import_module(follower)
