"""The failures that a user can mend, and how each is put."""

from clearstack.storage.model.errors import FileError


class UnfitDataError(ValueError):
    """Only the pixels show that the data is not what the settings say."""


class ClusterError(Exception):
    """The cluster cannot be reached, or failed."""


class ClusterLostError(ClusterError):
    """The cluster can run no more tasks, for any input."""


class JobFileError(ValueError):
    """A job file has mistakes, each on a line of the message."""


EXPECTED = (FileError, ClusterError, ValueError, OSError, MemoryError)


def explain(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return "the machine ran out of memory: run this again with a smaller --memory"
    if isinstance(error, OSError):
        cause = f"{error.filename}: {error.strerror}" if error.filename else error
        return f"{cause}: mend that, and run this again"
    return str(error) if isinstance(error, EXPECTED) else f"{type(error).__name__}: {error}"
