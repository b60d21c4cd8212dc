"""The version of Clearstack, which every output records."""

__version__ = "0.2.0"
