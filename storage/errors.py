"""The error that files raise."""


class FileError(Exception):
    """A file cannot be read or written. The message is one line, with the cause and the fix."""
