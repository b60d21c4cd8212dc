"""What can go wrong with a file."""

import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

_MOST_LISTED = 5
_FILTERS = threading.RLock()


class FileError(Exception):
    """A file cannot be read or written. The message names the cause, and what to do."""


class DamagedChunkError(FileError):
    def __init__(self, store: Path, cause: str) -> None:
        super().__init__(store, cause)
        self.store, self.cause = store, cause

    def __str__(self) -> str:
        return f"{self.store} has a damaged or missing chunk ({self.cause}): put it back, and run this again"


class DamagedVideoError(FileError):
    """A video has bad or missing data, which concealing may get past."""

    def __init__(self, cause: str, advice: str = "repair it or copy it again") -> None:
        super().__init__(cause, advice)
        self.cause, self.advice = cause, advice

    def __str__(self) -> str:
        return f"{self.cause}: {self.advice}"


class ChangedInputError(FileError):
    """An input changed during a run, so the work on it is worth nothing."""


class InexactEntryError(FileError):
    """A video gives other frames from a key frame on than from its start, or others than its index has."""


@contextmanager
def warnings_ignored(category: type[Warning] = Warning) -> Iterator[None]:
    """All threads share Python's filters, so they take turns: else one puts back those of another."""
    with _FILTERS, warnings.catch_warnings(action="ignore", category=category):
        yield


def some(names: Sequence[str]) -> str:
    """The first few, for a message."""
    return ", ".join(names[:_MOST_LISTED]) + " and more" * (len(names) > _MOST_LISTED)


def listed(names: Sequence[str], conjunction: str = "and") -> str:
    """All of them, for a message."""
    return f" {conjunction} ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
