"""A run on a NumPy, dask or xarray array."""
