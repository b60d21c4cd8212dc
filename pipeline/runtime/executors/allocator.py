"""Letting a tile reuse the memory of the one before, which spares the system clearing it again."""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3  # of glibc's mallopt
_LARGEST = 32 << 20  # block that it can keep
_KEEPING = {_MMAP_THRESHOLD: _LARGEST, _TOP_PAD: 2 * _LARGEST, _TRIM_THRESHOLD: 1 << 30}
_VARIABLES = {_MMAP_THRESHOLD: "MMAP_THRESHOLD", _TOP_PAD: "TOP_PAD", _TRIM_THRESHOLD: "TRIM_THRESHOLD"}
# The same, for a process that is yet to start.
KEEPING_ENVIRONMENT = {f"MALLOC_{_VARIABLES[option]}_": str(size) for option, size in _KEEPING.items()}


@contextmanager
def keeping_freed_memory() -> Iterator[None]:
    """Keep freed memory in the process. That is for a budget with room to spare, since it never shrinks."""
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    for option, size in _KEEPING.items():
        libc.mallopt(option, size)
    try:
        yield
    finally:  # as glibc would have set them by itself
        libc.mallopt(_TOP_PAD, 128 << 10)
        libc.mallopt(_TRIM_THRESHOLD, 2 * _LARGEST)
        libc.malloc_trim(0)
