"""Affine transforms, in every release of affine."""

from typing import Any

from affine import Affine


def apply(transform: Any, to: Any) -> Any:
    """Map coordinates ``(x, y)``, or compose with another transform, which acts first."""
    # affine 2 has only `*`, and affine 3 deprecates it.
    return transform @ to if hasattr(Affine, "__matmul__") else transform * to
