"""What the readers of zarr, HDF5, NIfTI and .npy share."""
