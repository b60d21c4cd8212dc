"""The command line."""

from clearstack.cli.process import main

__all__ = ["main"]
