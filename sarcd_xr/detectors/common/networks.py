"""``weights=`` and ``device=``: the networks of a call. torch is imported only if there are any."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from sarcd_xr.detectors.common.fitting import Fitting
from sarcd_xr.errors import InputError

if TYPE_CHECKING:
    from sarcd_xr.nets.files import Weights

NAMES = ("merlin", "sar2sar", "uncertainty")


class Network(NamedTuple):
    weights: "Weights"
    device: str


def load_networks(
    methods: Sequence[Any], weights: Any = None, device: Any = "cpu"
) -> dict[str, Network]:
    """The given or else the shipped network of each learned method."""
    names = [method for method in methods if method in NAMES]
    if not names and not weights:
        return {}
    from sarcd_xr.nets import files, inference

    Fitting.current().require_again("weights")
    given = files.read_given(weights)
    if unused := sorted(set(given) - set(names)):
        raise InputError(
            f"weights= holds a {unused[0]} network, which this call would not use. "
            "Choose the method that goes with it, or leave it out."
        )
    chosen = {name: given.get(name) or files.shipped(name) for name in names}
    return {name: Network(w, inference.check_device(device)) for name, w in chosen.items()}


def digests(networks: Mapping[str, Network]) -> dict[str, str]:
    return {name: network.weights.digest for name, network in networks.items()}
