"""Zarr: any array or group is read in place, and an output is a store of Clearstack's own."""

from clearstack.storage.formats.zarrs.reader import open_zarr
from clearstack.storage.formats.zarrs.writer import store_writer

__all__ = ["open_zarr", "store_writer"]
