"""A clip as every format offers and takes it: a description, and frames in order."""

import itertools
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from clearstack.storage.model.acquisition import Acquisition, Exposures
from clearstack.storage.model.geometry import Geometry
from clearstack.storage.model.layout import Array, Box, Layout, Planes
from clearstack.storage.model.packing import Packing
from clearstack.storage.model.stack import Stack

STAMP = "clearstack:"
SPACING_ATTRIBUTES = ("spacing", "element_size_um")
LEFT = 1  # where players take the chroma to lie, unless they are told
_BATCH_BYTES = 32 << 20


class Frame(NamedTuple):
    """One picture of a video, or one slice of a volume, with its time."""

    planes: Planes  # each (y, x)
    start: int  # in ticks of the time base, or the frame's number if the clip has none
    duration: int = 1
    interlaced: bool = False
    concealed: bool = False  # whether it is, in part or in whole, a guess in place of damaged data


class Hdr(NamedTuple):
    """HDR10's static metadata. Luminances are in cd/m²."""

    primaries: Sequence[float] | None = None  # x and y of the mastering display's red, green, blue and white
    luminance: Sequence[float] | None = None  # its least and its most
    light: Sequence[int] | None = None  # of the content's brightest pixel, and of its brightest frame


class Timecode(NamedTuple):
    """Of a clip's first frame."""

    frames: int  # since midnight
    drops: bool = False  # whether its labels skip some numbers, to keep up with a rate such as 29.97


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
    chroma_location: int = 0
    hdr: Hdr = Hdr()  # noqa: RUF009
    timecode: Timecode | None = None

    @property
    def period(self) -> int:
        """The ticks that a frame usually lasts."""
        return max(round(1 / (self.rate * self.time_base)), 1)

    def skipping(self, frames: int) -> "Playback":
        """For a clip that starts so many frames later."""
        timecode = self.timecode
        return replace(self, timecode=timecode and timecode._replace(frames=timecode.frames + frames))


class Coding(NamedTuple):
    """What a change of depth must know of a file, besides the layout."""

    shifted: bool = False  # its planes are a video's own, which change depth by a shift
    stored_bits: int | None = None  # as in a clip


class Photo(NamedTuple):
    """The tags of a photograph, as the bytes that its file had."""

    exif: bytes | None = None
    profile: bytes | None = None  # ICC


class Originals(NamedTuple):
    """The file that each frame came from, whose header an output of the same format keeps."""

    format: str
    paths: Sequence[Path]
    extras: Sequence[str] = ()  # what they hold that no other format keeps, for a note
    corner: tuple[int, int] = (0, 0)  # their row and column at which the frames start
    factor: int = 1  # by which the frames have been enlarged since

    def of_frame(self, number: int) -> "Originals":
        return self._replace(paths=[self.paths[number]])

    def within(self, box: Box) -> "Originals":
        (top, left), (frames, rows, columns) = self.corner, box
        return self._replace(paths=self.paths[frames], corner=(top + rows.start, left + columns.start))


class Concealing(NamedTuple):
    """Of a video that is read past its damage."""

    predicted: bool  # whether its codec predicts frames from others, which then carry their damage
    starts: Callable[[], Array | None] | None = None  # of all frames, lost ones too, where it knows them


class Index(NamedTuple):
    """Where decoding can enter a video. It is found from the packets alone, and can be sent to a worker."""

    length: int | None  # None if only decoding tells it
    entries: Sequence[int]  # the numbers of the frames that decoding can start at, from 0 on
    frames_from: Callable[[int], Iterator[Frame]]  # one of those. It may raise an `InexactEntryError`.
    overlap: int = 0  # how many frames from an entry on must equal those of a decoding that started earlier
    obstacle: str = ""  # why it can be entered only at its start


@dataclass(frozen=True)
class Clip:
    """A video, a volume or a picture: its layout, a way to read its frames, and what else its file held."""

    layout: Layout  # the length is an estimate until `frames` has run, unless there is a `stack`
    frames: Callable[[], Iterator[Frame]]
    stack: Stack | None = None  # if any box can be read in place
    playback: Playback | None = None
    times: Array | None = None  # each frame's start and duration, where there is a stack and a playback
    container: Path | None = None  # the video file whose other streams belong with these frames
    streams: Sequence[str] = ()  # a line on each stream of that file
    names: Sequence[str] = ()  # of the pictures that the frames came from
    numbers: Sequence[int] = ()  # in those names, if they rise
    originals: Originals | None = None
    aspect: Fraction | None = None  # of a pixel that is not square, where there is no playback to say it
    attributes: dict[str, Any] = field(default_factory=dict)  # of the zarr array that they came from
    notes: Sequence[str] = ()  # what the user should know about the reading
    warnings: Sequence[str] = ()  # why the pixels may be wrong or incomplete, where that cannot be known
    lossy: bool = False  # whether a codec may have changed the values
    seek: Callable[[int], Iterator[Frame]] | None = None  # quickly, to about this frame
    index: Callable[[], Index] | None = None  # of a video, which reads the whole file
    geometry: Geometry = field(default_factory=Geometry)
    packing: Packing = field(default_factory=Packing)  # how the values were stored, if in one way
    header: Any = None  # what only an output in the input's own format can keep
    record: dict[str, Any] = field(default_factory=dict)  # of the run that made it
    photo: Photo = field(default_factory=Photo)
    files: Sequence[Path] = ()  # that it is read from, if they are not simply its path
    stored_bits: int | None = None  # in use, as its header declares; 0 if a slope leaves it no full scale
    gain: float | None = None  # where the user chose its depth: its values over those that `header` describes
    piped: bool = False  # whether its frames come once, to this process alone, and their number is unknown
    acquisition: Acquisition | None = None  # if it was opened as a tomographic scan
    concealing: Concealing | None = None

    @property
    def coding(self) -> Coding:
        return Coding(self.playback is not None, self.stored_bits)

    @property
    def seeks_exactly(self) -> bool:
        """Whether it can be read from any frame on. A video's `seek` goes by the time."""
        return bool(self.seek) and not self.playback

    @property
    def stamp(self) -> str:
        """The record, as formats with a place for text hold it. Empty if there is none."""
        if not self.record.keys() & {"settings", "notes"}:
            return ""
        return STAMP + json.dumps(_rounded(self.record), separators=(",", ":"))

    @property
    def interval(self) -> float | None:
        """The seconds from one frame or volume to the next, if they are known."""
        return float(1 / self.playback.rate) if self.playback else self.geometry.interval

    def frames_at(self, numbers: Sequence[int]) -> Iterator[Frame]:
        """The frames with these rising numbers, which may repeat. The last stands in for any beyond it."""
        frames, last = enumerate(self.frames()), None
        for number in numbers:
            if not last or last[0] != number:
                found = ((number, frame) for frame in self.frames_from(number)) if self.stack else frames
                last = next((pair for pair in found if pair[0] == number), last)
            if last:
                yield last[1]

    def frames_from(self, first: int) -> Iterator[Frame]:
        return self.seek(first) if self.seek else itertools.islice(self.frames(), first, None)

    def enlarged(self, factor: int) -> "Clip":
        """The description of the same field of view, with `factor` times the rows and columns."""
        attributes = {k: v for k, v in self.attributes.items() if factor == 1 or k not in SPACING_ATTRIBUTES}
        layout, geometry = self.layout.enlarged(factor), self.geometry.enlarged(factor)
        originals = self.originals and self.originals._replace(factor=self.originals.factor * factor)
        return replace(self, layout=layout, geometry=geometry, attributes=attributes, originals=originals)

    def held_by(self, stack: Stack) -> "Clip":
        """The same description, with the pixels of this stack."""
        frames = partial(stack_frames, stack, self.times)
        return replace(self, stack=stack, frames=frames, seek=None, index=None)


def _rounded(record: dict[str, Any]) -> Any:
    """The record with short numbers, and without a given noise model, so that it fits in any header."""
    if settings := record.get("settings"):
        record = record | {"settings": settings | {"noise_model": bool(settings.get("noise_model"))}}
    return json.loads(json.dumps(record), parse_float=lambda text: float(f"{float(text):.6g}"))


def batch_length(layout: Layout, most: int = 8) -> int:
    """How many whole frames to hold at once: a power of 2."""
    while most > 1 and most * layout.bytes_per_frame > _BATCH_BYTES:
        most //= 2
    return most


def stacked(stack: Stack, times: Array | None = None, **description: Any) -> Clip:
    """The clip that a stack holds."""
    frames = partial(stack_frames, stack, times)
    return Clip(stack.layout, frames, stack, times=times, seek=frames, **description)


def streamed(stack: Stack, **description: Any) -> Clip:
    """The clip of a stack that is too slow for tiles to read in place."""
    return replace(stacked(stack, **description), stack=None)


def batched(clip: Clip, most: int = 8) -> Iterator[tuple[slice, Planes, list[Frame]]]:
    """Yield a few frames of one volume at a time: their numbers, their planes, and the frames."""
    frames, step, slices, start = clip.frames(), batch_length(clip.layout, most), clip.layout.slices, 0
    while batch := list(itertools.islice(frames, min(step, slices - start % slices) if slices else step)):
        yield slice(start, start := start + len(batch)), planes_of(batch), batch


def pictures_of(*clips: Clip) -> Exposures:
    """The first channel of all their frames."""
    return partial(_first_planes, [clip.frames for clip in clips])


def _first_planes(sources: Sequence[Callable[[], Iterator[Frame]]]) -> Iterator[Array]:
    return (frame.planes[0] for frames in sources for frame in frames())


def planes_of(frames: Sequence[Frame]) -> Planes:
    return [np.stack(plane) for plane in zip(*(frame.planes for frame in frames), strict=True)]


def stack_frames(
    stack: Stack, times: Array | None, first: int = 0, box: Box | None = None
) -> Iterator[Frame]:
    """The frames of a stack from the `first` on, up to the end of a `box` and cropped to it."""
    layout, (frames, rows, columns) = stack.layout, box or stack.layout.box
    for span in layout.spans(batch_length(layout), first, frames.stop):
        for t, planes in enumerate(zip(*stack.read((span, rows, columns)), strict=True), span.start):
            start, duration = (t, 1) if times is None else times[t]
            yield Frame(list(planes), int(start), int(duration), layout.interlaced)
