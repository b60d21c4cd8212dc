"""Nonlocal methods, after Lou, "Local, Non-local and Global Methods in Image Reconstruction", chapter 4."""
