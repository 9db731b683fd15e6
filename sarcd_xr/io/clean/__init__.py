"""From any xarray object to a clean stack: dimensions, dates, orbits, masks and units."""
