"""One module per public method: xarray in, xarray out; fit, then map."""
