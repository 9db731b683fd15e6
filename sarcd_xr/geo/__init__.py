"""Grids, CRS, alignment, area and selection. Nothing here knows a file or a unit."""
