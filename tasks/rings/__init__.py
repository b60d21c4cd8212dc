"""Finding and removing the rings of reconstructed slices."""
