"""Measuring the noise."""
