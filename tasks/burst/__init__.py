"""Fusing a burst, after Lou, "Local, Non-local and Global Methods in Image Reconstruction", 5."""
