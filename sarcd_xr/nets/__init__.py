"""The networks. Only this package imports torch."""

from importlib.util import find_spec

from sarcd_xr.errors import MissingExtraError

if not (find_spec("torch") and find_spec("safetensors")):
    raise MissingExtraError(
        'This method needs torch and safetensors. Install them: pip install "sarcd-xr[deep]"'
    )
