"""NRRD, MetaImage and MRC: a header that places a grid in space, and then its samples as one array."""
