"""`reconstruct`: how its input is laid out, and its recipe."""
