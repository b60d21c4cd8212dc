"""Measuring a noise model blindly from a few frames, with a module for each kind of noise."""
