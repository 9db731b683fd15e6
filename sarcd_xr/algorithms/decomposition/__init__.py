"""A series as a smooth background plus sparse scatterers (Lobry, Denis and Tupin)."""

from sarcd_xr.algorithms.decomposition.model import Model, check_model
from sarcd_xr.algorithms.decomposition.solve import decompose

__all__ = ["Model", "check_model", "decompose"]
