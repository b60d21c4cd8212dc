"""The record of finished work: a file for each tile, with a checksum of its pixels, and notes on slabs.

Chunk files cannot be that record, since a tile has several, and a half-written one looks whole.
"""

import json
import uuid
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from clearstack.storage.model.errors import DamagedChunkError
from clearstack.storage.model.layout import Box, Planes
from clearstack.storage.model.stack import Stack
from clearstack.storage.places.documents import text_if_any
from clearstack.storage.places.paths import is_remote, sync
from clearstack.storage.store.arrays import chunk_files


@dataclass(frozen=True)
class Ledger:
    """The folder in which a run's tasks record their tiles."""

    folder: Path
    lasting: bool = False  # whether they are the output itself, and are read back and brought to the disk

    def record(self, box: Box, planes: Planes, stack: Stack) -> None:
        if self.lasting:
            for file in chunk_files(stack, box):
                sync(file)
            stack.read(box)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.entry(box).write_text(checksum_of(planes))

    def holds(self, box: Box, stack: Stack) -> bool:
        """Whether a tile is recorded and reads back as it was written, which a power cut may undo."""
        try:
            return self.entry(box).read_text() == checksum_of(stack.read(box))
        except (FileNotFoundError, UnicodeError, DamagedChunkError):
            return False

    def is_untouched(self, box: Box, stack: Stack) -> bool:
        """Whether a tile's chunks are there, and no newer than its record. Nothing is read."""
        if is_remote(self.folder):
            return True
        try:
            recorded = self.entry(box).stat().st_mtime_ns
            return all(file.stat().st_mtime_ns <= recorded for file in chunk_files(stack, box))
        except FileNotFoundError:
            return False

    def entry(self, box: Box) -> Path:
        return self.folder / "-".join(str(side.start) for side in box)


@dataclass(frozen=True)
class Notes:
    """A folder with a small JSON document, and its checksum, for each of some frames."""

    folder: Path

    def write(self, frame: int, document: Any) -> None:
        """A retried task may write it again while it is read."""
        text, path = json.dumps(document), self.entry(frame)
        self.folder.mkdir(parents=True, exist_ok=True)
        unfinished = path if is_remote(path) else path.with_suffix(f".{uuid.uuid4().hex}")
        unfinished.write_text(f"{zlib.crc32(text.encode()):08x}{text}")
        if unfinished != path:
            unfinished.replace(path)

    def read(self, frame: int) -> Any:
        """None if it is missing or damaged."""
        text = text_if_any(self.entry(frame))
        return json.loads(text[8:]) if text[:8] == f"{zlib.crc32(text[8:].encode()):08x}" else None

    def entry(self, frame: int) -> Path:
        return self.folder / str(frame)


def names_in(folder: Path) -> set[str]:
    """One listing, which spares a fresh run a look for each tile or note."""
    return {entry.name for entry in folder.iterdir()} if folder.is_dir() else set()


def checksum_of(planes: Planes) -> str:
    value = 0
    for plane in planes:
        value = zlib.crc32(np.ascontiguousarray(plane).data, value)
    return f"{value:08x}\n"
