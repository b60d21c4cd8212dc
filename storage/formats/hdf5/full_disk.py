"""The HDF5 library crashes as it closes a file after a failed write, so it is never told of one."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py


class _SilentFile(io.FileIO):
    """Keeps the first failure for later, and writes nothing after it."""

    failure: OSError | None = None

    def write(self, content: Any) -> int:
        whole = left = memoryview(content).cast("B")
        while left and not self.failure:
            try:
                left = left[super().write(left) :]
            except OSError as error:
                self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0

    def check(self) -> None:
        if self.failure:
            raise self.failure


@contextmanager
def opened_to_write(path: Path) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """The file, which is made if need be, and a function that raises if a write has failed."""
    exists = path.exists()
    with _SilentFile(path, "r+" if exists else "w+") as raw:
        try:
            with h5py.File(raw, "r+" if exists else "w") as file:
                yield file, raw.check
        finally:
            raw.check()  # the cause of whatever else went wrong
