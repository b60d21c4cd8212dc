"""Inverse problems: the forward operators, and the methods that undo them."""
