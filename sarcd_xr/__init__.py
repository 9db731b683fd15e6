"""Change detection for radar imagery. Importing the package registers the ``.sarcd`` accessor."""

import lazy_loader as _lazy

from sarcd_xr._registration import register_accessor as _register_accessor

# The public names are those of __init__.pyi. Each is loaded on first use.
__getattr__, __dir__, _names = _lazy.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("accessor", "__version__")]

_register_accessor()
