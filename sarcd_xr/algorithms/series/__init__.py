"""Changes of level in long series, pixel by pixel."""

from sarcd_xr.algorithms.series.breaks import Settings, find_breaks, pixel_breaks, pixel_levels

__all__ = ["Settings", "find_breaks", "pixel_breaks", "pixel_levels"]
