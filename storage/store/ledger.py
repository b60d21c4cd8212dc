"""The record of finished work: a file for each tile, with a checksum of its pixels, and one for each survey.

Chunk files cannot be that record, since a tile has several, and a half-written one looks whole.
"""

import json
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from clearstack.storage.model.errors import DamagedChunkError
from clearstack.storage.model.layout import Box, Planes
from clearstack.storage.model.stack import Stack
from clearstack.storage.places.documents import text_if_any
from clearstack.storage.places.paths import remove


@dataclass(frozen=True)
class Ledger:
    """The folders in which a run's tasks record their tiles and surveys."""

    folder: Path
    surveys: Path

    def record(self, box: Box, planes: Planes) -> None:
        (self.folder / "done").mkdir(exist_ok=True)
        self._entry(box).write_text(_checksum(planes))

    def holds(self, box: Box, stack: Stack) -> bool:
        """Whether a tile is recorded and reads back as it was written, which a power cut may undo."""
        try:
            return self._entry(box).read_text() == _checksum(stack.read(box))
        except (FileNotFoundError, UnicodeError, DamagedChunkError):
            return False

    def forget(self, box: Box) -> None:
        remove(self._entry(box))

    def note(self, frame: int, findings: Any) -> None:
        """What the survey of the slab that starts at this frame found, as JSON."""
        text = json.dumps(findings)
        self.surveys.mkdir(exist_ok=True)
        (self.surveys / str(frame)).write_text(f"{zlib.crc32(text.encode()):08x}{text}")

    def noted(self, frame: int) -> Any:
        text = text_if_any(self.surveys / str(frame))
        return json.loads(text[8:]) if text[:8] == f"{zlib.crc32(text[8:].encode()):08x}" else None

    def _entry(self, box: Box) -> Path:
        return self.folder / "done" / "-".join(str(side.start) for side in box)


def _checksum(planes: Planes) -> str:
    value = 0
    for plane in planes:
        value = zlib.crc32(np.ascontiguousarray(plane).data, value)
    return f"{value:08x}\n"
