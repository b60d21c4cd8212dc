"""What can go wrong with a file."""

from pathlib import Path


class FileError(Exception):
    """A file cannot be read or written. The message names the cause, and what to do."""


class DamagedChunkError(FileError):
    def __init__(self, store: Path, cause: str) -> None:
        super().__init__(store, cause)
        self.store, self.cause = store, cause

    def __str__(self) -> str:
        return f"{self.store} has a damaged or missing chunk ({self.cause}): put it back, and run this again"


class ChangedInputError(FileError):
    """An input changed during a run, so the work on it is worth nothing."""
