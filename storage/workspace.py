"""Where an output is made, and how it takes its name only when it is whole."""

import fcntl
import hashlib
import json
import os
import shutil
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from clearstack.storage.errors import FileError
from clearstack.storage.layout import Box, Planes
from clearstack.storage.paths import PARTIAL
from clearstack.storage.stack import Stack


def digest(identity: Any) -> str:
    """A folder's name for whatever decides its content."""
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Workspace:
    target: Path
    folder: Path  # beside the target, so that publishing is a rename
    scratch: Path

    def staging(self) -> Path:
        """A free place to write the output."""
        _remove(self.folder / "unfinished")
        return self.folder / "unfinished"

    def publish(self, finished: Path) -> None:
        for path in finished.rglob("*") if finished.is_dir() else [finished]:
            _sync(path)
        if self.target.exists() and (self.target.is_dir() or finished.is_dir()):
            _remove(self.folder / "replaced")
            self.target.rename(self.folder / "replaced")
        finished.replace(self.target)
        _sync(self.target.parent)


@contextmanager
def workspace(target: Path, scratch: Path | None = None) -> Iterator[Workspace]:
    """Locks the target. The folders stay after a failure only if they hold finished tiles."""
    real = target.resolve()
    folder = real.with_name(real.name + PARTIAL)
    spare = scratch.resolve() / f"{digest(str(real))}{PARTIAL}" if scratch else folder
    with ExitStack() as resources:
        try:
            folder.mkdir(exist_ok=True)
            lock = resources.enter_context((folder / "lock").open("w"))
        except OSError as error:
            raise FileError(
                f"cannot write in {target.parent} ({error.strerror}): choose another output"
            ) from error
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise FileError(
                f"another run is writing {target}: wait for it, or choose another output"
            ) from error
        except OSError:
            pass  # some cluster file systems have no locks
        succeeded = False
        try:
            _make_scratch(spare)
            yield Workspace(real, folder, spare)
            succeeded = True
        finally:
            if succeeded or not any(next(place.glob("*/done/*"), None) for place in (folder, spare)):
                shutil.rmtree(spare, ignore_errors=True)
                shutil.rmtree(folder, ignore_errors=True)


@dataclass(frozen=True)
class Ledger:
    """The record of finished tiles: a file for each, with a checksum of its pixels.

    Chunk files cannot be that record, since a tile has several, and a half-written one looks whole.
    """

    folder: Path

    def record(self, box: Box, planes: Planes) -> None:
        self.folder.mkdir(exist_ok=True)
        self._entry(box).write_text(_checksum(planes))

    def holds(self, box: Box, stack: Stack) -> bool:
        """Whether a tile is recorded and reads back as it was written, which a power cut may undo."""
        try:
            return self._entry(box).read_text() == _checksum(stack.read(box))
        except (OSError, RuntimeError, ValueError):
            return False

    def _entry(self, box: Box) -> Path:
        return self.folder / "-".join(str(side.start) for side in box)


def _checksum(planes: Planes) -> str:
    value = 0
    for plane in planes:
        value = zlib.crc32(np.ascontiguousarray(plane).data, value)
    return f"{value:08x}\n"


def _make_scratch(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(
            f"cannot write in {folder.parent} ({error.strerror}): choose another --scratch"
        ) from error


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
