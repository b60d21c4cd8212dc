"""The noise model, and what a tile makes of it: the stabilizing transform, and maps of the noise."""
