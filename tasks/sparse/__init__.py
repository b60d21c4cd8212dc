"""Sparse coding, and the methods that stand on it."""
