"""Seeded scenes with known truth. Each function returns the images and the truth."""

from sarcd_xr.simulate.complex import complex_pair
from sarcd_xr.simulate.pairs import flood_pair
from sarcd_xr.simulate.sensors import optical_sar_pair
from sarcd_xr.simulate.series import scatterer_series

__all__ = ["complex_pair", "flood_pair", "optical_sar_pair", "scatterer_series"]
