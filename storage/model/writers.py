"""What a format answers once it has agreed to hold a clip."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from clearstack.storage.model.clip import Clip


class Extent(NamedTuple):
    """Bytes of a file."""

    path: Path
    start: int
    size: int


class Parts(NamedTuple):
    """An output that is written a run of frames at a time: in any order, at once, and by any process."""

    # Takes the description of the whole result, whose `frames` yields only those of the part. It returns all
    # that it wrote, which is on the disk by then. A part that is written again gets the same bytes.
    write: Callable[[Clip, range], list[Extent]]
    # Takes the description, with its final record and no frames, and all parts. Returns the checked output.
    join: Callable[[Clip, Sequence[range]], Path]


# Takes the description, and a folder for all its files, which keeps those of an earlier run.
InParts = Callable[[Clip, Path], Parts]


@dataclass(frozen=True)
class Writer:
    """Writes a clip to a working path, and says what that needs."""

    write: Callable[[Clip, Path], None]
    notes: list[str] = field(default_factory=list)
    memory: int = 0  # the bytes that it needs besides the frames
    needs_length: bool = False  # which a video file tells only once it is read
    in_place: bool = False  # whether tiles can write the output itself
    in_parts: InParts | None = None
    open_ended: bool = False  # whether parts can be written before the length is known, as a video's can
    piped: bool = False  # whether it takes the frames once, in their order, and in this process alone
