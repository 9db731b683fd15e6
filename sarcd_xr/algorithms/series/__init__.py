"""Changes of level in long series."""

from sarcd_xr.algorithms.series.breaks import Settings, pixel_breaks, pixel_levels

__all__ = ["Settings", "pixel_breaks", "pixel_levels"]
