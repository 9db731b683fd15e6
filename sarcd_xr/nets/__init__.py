"""The networks. Only this package imports torch."""

from importlib.util import find_spec

from sarcd_xr._install import how_to_install
from sarcd_xr.errors import MissingExtraError

if not (find_spec("torch") and find_spec("safetensors")):
    raise MissingExtraError(f"This method needs torch and safetensors. {how_to_install('deep')}")
