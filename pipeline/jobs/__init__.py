"""Carrying out requests: one at a time, or all that a job file makes."""
