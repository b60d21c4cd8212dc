"""What a format answers once it has agreed to hold a clip."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from clearstack.storage.model.clip import Clip


class PartWriter(NamedTuple):
    """For a format that can be encoded a part at a time."""

    write_part: Callable[[Clip, Path], None]
    frames_in: Callable[[Path], int]  # of a part, if it is whole
    join: Callable[[Clip, Path, list[Path]], None]  # the description, the output, and its parts


@dataclass(frozen=True)
class Writer:
    """Writes a clip to a working path, and says what that needs."""

    write: Callable[[Clip, Path], None]
    notes: list[str] = field(default_factory=list)
    memory: int = 0  # the bytes that it needs besides the frames
    needs_length: bool = False  # which a video file tells only once it is read
    in_place: bool = False  # whether tiles can write the output itself
    parts: PartWriter | None = None
