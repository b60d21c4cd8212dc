"""A file in memory, in which a library can lay out an output of any size."""

import io
import os
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

_PAGE = 4096


class SparseFile(io.RawIOBase):
    """What is skipped takes no room, and nor do zeros that are appended."""

    def __init__(self) -> None:
        self._pages: dict[int, bytearray] = {}
        self._position = 0
        self.size = 0

    def readable(self) -> bool:
        return True

    writable = seekable = readable

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        size = self._position if size is None else size
        for number, in_page, _ in _pages_of(size, self.size):
            if page := self._pages.get(number):
                page[in_page] = bytes(in_page.stop - in_page.start)
        self.size = size
        return size

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")[: max(self.size - self._position, 0)]
        for number, in_page, in_view in _pages_of(self._position, self._position + len(view)):
            view[in_view] = self._pages.get(number, bytes(_PAGE))[in_page]
        self._position += len(view)
        return len(view)

    def write(self, content: Any) -> int:
        view = memoryview(content).cast("B")
        if self._position < self.size or not _zeros(len(view)).startswith(view):
            for number, in_page, in_view in _pages_of(self._position, self._position + len(view)):
                self._pages.setdefault(number, bytearray(_PAGE))[in_page] = view[in_view]
        self._position += len(view)
        self.size = max(self.size, self._position)
        return len(view)


@lru_cache(maxsize=1)
def _zeros(size: int) -> bytes:
    return bytes(size)


def _pages_of(start: int, stop: int) -> Iterator[tuple[int, slice, slice]]:
    """Each page that these bytes touch: its number, their place in it, and its place in them."""
    position = start
    while position < stop:
        number, inside = divmod(position, _PAGE)
        size = min(_PAGE - inside, stop - position)
        yield number, slice(inside, inside + size), slice(position - start, position - start + size)
        position += size
