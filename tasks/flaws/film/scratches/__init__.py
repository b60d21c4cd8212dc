"""Scratches: thin, near-vertical lines that last, and that do not move with the scene."""
