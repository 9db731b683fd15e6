"""Bands become one stack: arranged into passes, placed on one grid, and read as a mosaic."""
