"""Clearstack's own zarr: its chunks, finished stores, and the ledger of finished tiles."""
