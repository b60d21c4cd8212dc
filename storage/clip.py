"""A clip as every format offers and takes it: a description, and frames in order."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from clearstack.storage.layout import Array, Layout, Planes
from clearstack.storage.stack import Stack

_BATCH_BYTES = 32 << 20


class Frame(NamedTuple):
    planes: Planes  # each (y, x)
    start: int  # in ticks of the time base, or the frame's number if the clip has none
    duration: int = 1
    interlaced: bool = False


@dataclass(frozen=True)
class Playback:
    """What a player needs besides the pixels. The tags are FFmpeg's numbers, which follow H.273."""

    pixel_format: str
    time_base: Fraction
    rate: Fraction
    aspect: Fraction | None = None
    color_range: int = 0
    colorspace: int = 2
    color_primaries: int = 2
    color_trc: int = 2
    field_order: int = 0
    display_matrix: Sequence[int] | None = None


@dataclass(frozen=True)
class Encoding:
    """What the user asks of a video output."""

    codec: str | None = None
    crf: float | None = None
    rate: Fraction | None = None  # for frames that bring no timing


@dataclass(frozen=True)
class Clip:
    layout: Layout  # the length is an estimate until `frames` has run, unless there is a `stack`
    frames: Callable[[], Iterator[Frame]]
    stack: Stack | None = None  # if any box can be read in place
    playback: Playback | None = None
    times: Array | None = None  # each frame's start and duration, where there is a stack and a playback
    container: Path | None = None  # the video file whose other streams belong with these frames
    streams: Sequence[str] = ()  # a line on each stream of that file
    names: Sequence[str] = ()  # of the pictures that the frames came from
    attributes: dict[str, Any] = field(default_factory=dict)  # of the zarr array that they came from
    notes: Sequence[str] = ()  # what the user should know about the reading
    lossy: bool = False  # whether a codec may have changed the values
    seek: Callable[[int], Iterator[Frame]] | None = None  # quickly, to about this frame

    def frames_from(self, first: int) -> Iterator[Frame]:
        return self.seek(first) if self.seek else itertools.islice(self.frames(), first, None)

    def held_by(self, stack: Stack) -> "Clip":
        """The same clip with other pixels."""
        return replace(self, stack=stack, frames=partial(_frames, stack, self.times))


def batch_length(layout: Layout, most: int = 8) -> int:
    """How many whole frames to hold at once: a power of 2."""
    while most > 1 and most * layout.bytes_per_frame > _BATCH_BYTES:
        most //= 2
    return most


def stacked(stack: Stack, times: Array | None = None, **description: Any) -> Clip:
    """The clip that a stack holds."""
    return Clip(stack.layout, partial(_frames, stack, times), stack, times=times, **description)


def _frames(stack: Stack, times: Array | None) -> Iterator[Frame]:
    layout = stack.layout
    step = batch_length(layout)
    for first in range(0, layout.length, step):
        span = slice(first, min(first + step, layout.length))
        planes = stack.read((span, *layout.box[1:]))
        for t in range(span.start, span.stop):
            start, duration = (t, 1) if times is None else times[t]
            yield Frame([plane[t - first] for plane in planes], int(start), int(duration), layout.interlaced)
