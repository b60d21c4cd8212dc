"""NRRD, as teem defines it and as 3D Slicer and ITK write it."""
