"""HDF5 and NeXus, through h5py."""
