"""Recovering samples that are missing, or are impulses."""
