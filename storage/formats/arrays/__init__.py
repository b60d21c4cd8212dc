"""What the readers of arrays share: zarr, HDF5, NIfTI, TIFF and .npy."""
