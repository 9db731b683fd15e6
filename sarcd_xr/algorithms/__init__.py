"""Array functions: NumPy in, NumPy out, with no xarray and no dask."""
