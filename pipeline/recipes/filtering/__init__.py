"""Denoising by groups of patches: the chains of passes, and running one on a shot."""
