"""TIFF pictures and stacks, through tifffile."""
