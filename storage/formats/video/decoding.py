"""From a video's packets to frames, in their own planes and bit depth and with times that always rise."""

import errno
import math
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import av
from av.video.frame import PictureType

from clearstack.storage.formats.video.pixels import planar_views
from clearstack.storage.formats.video.structure.demuxing import is_of_disk, main_stream, open_container
from clearstack.storage.formats.video.structure.wholeness import whole_packets
from clearstack.storage.formats.video.timing.clock import Clock
from clearstack.storage.formats.video.timing.joins import Joins, Recording, recordings_of
from clearstack.storage.model.clip import Frame, Playback
from clearstack.storage.model.errors import DamagedVideoError, FileError
from clearstack.storage.model.layout import Layout

_THREADS = 2
_RACING = ("h264", "hevc")  # whose threads may miss damage, and leave other pictures of it each time
EDITED = ("mov", "matroska", "avi", "mxf")  # containers whose first key frame must decode
PICKY = {"err_detect": "explode"}  # makes a decoder report what it would pass over
_MOST_HELD = 16  # B-frames in a row
_OFFER = "or give --on-damage conceal to go past it"


class Picture(NamedTuple):
    frame: av.VideoFrame
    concealed: bool = False


Pictures = Generator[Picture, None, None]  # which hold their file open


def decoded(
    packets: Iterable[Any], threads: int = 0, *, picky: bool = False, joins: Joins | None = None
) -> Iterator[av.VideoFrame]:
    """A broadcast recording may start in mid-stream, so errors count only from the first frame on."""
    started = False
    for packet in packets:
        if threads and not (context := packet.stream.codec_context).is_open:
            context.thread_type, context.thread_count = "AUTO", threads
            context.options = dict(PICKY) if picky else {}
        if joins and joins.at(packet):
            yield from packet.stream.codec_context.decode(None)
            packet.stream.codec_context.flush_buffers()
            started = False
        try:
            frames = packet.decode()
        except av.InvalidDataError:
            if started or (packet.is_keyframe and packet.stream.container.format.name.startswith(EDITED)):
                raise
            continue
        started = started or bool(frames)
        yield from frames


def intact(frames: Iterable[av.VideoFrame]) -> Iterator[Picture]:
    """Raises at damage. A B-frame waits for the later frame that it comes from, which may show some."""
    held = deque[av.VideoFrame]()
    for frame in frames:
        if frame.is_corrupt:
            raise bad_data()
        held.append(frame)
        while len(held) > _MOST_HELD * (frame.pict_type == PictureType.B):
            yield Picture(held.popleft())
    yield from map(Picture, held)


def bad_data() -> av.FFmpegError:
    """As a decoder raises it."""
    return av.InvalidDataError(errno.EILSEQ, "bad data")


def damaged_at(path: Path, number: int, error: av.FFmpegError) -> FileError:
    if is_of_disk(error):
        return FileError(f"{path} cannot be read at frame {number} ({error.strerror}): check its disk")
    return DamagedVideoError(f"{path} is damaged at frame {number} ({error.strerror})")


@contextmanager
def offering_to_conceal(conceal: bool | None) -> Iterator[None]:
    """Name the option in errors of damage, to a user who has it and has not given it."""
    try:
        yield
    except DamagedVideoError as error:
        if conceal is not False:
            raise
        raise DamagedVideoError(error.cause, f"{error.advice}, {_OFFER}") from error


@dataclass(frozen=True)
class Video:
    """What opening a file has found, and all that decoding it needs. Times are the stream's own."""

    path: Path
    codec: str
    layout: Layout
    playback: Playback
    first_pts: int | None  # of the first frame that decodes
    end: int  # as the file states it
    origin: int | None  # of an AVI, which stamps packets in the order of decoding and not of showing
    start: int  # as the file states it
    conceal: bool | None  # as in `Opening`
    damaged: bool  # whether opening has shown that
    incomplete: bool  # and whether it was by its size or its end

    @property
    def steady_threads(self) -> int:
        """With so many, the decoder finds the same damage each time."""
        return 1 if self.codec in _RACING else _THREADS

    @cached_property
    def recordings(self) -> list[Recording]:
        """It takes a pass through a file that may have been joined."""
        return recordings_of(self.path)

    def frames(self, first: int = 0) -> Iterator[Frame]:
        """From the start, or from about this frame on."""
        return self.frames_of(self.pictures(first), first)

    def frames_of(self, pictures: Pictures, first: int) -> Generator[Frame, None, None]:
        """A frame lasts until the next at most. An MP4 gives a pause to whichever is decoded before it."""
        held = None
        with closing(pictures), offering_to_conceal(self.conceal):
            for frame in self._stamped(pictures, first):
                if held:
                    yield held._replace(duration=min(held.duration, frame.start - held.start))
                held = frame
        if held:
            overshoots = held.start < self.end < held.start + held.duration // 2
            yield held._replace(duration=self.end - held.start) if overshoots else held

    def time_before(self, number: int) -> int:
        """Half a frame before this one, at the usual rate."""
        return self.start + math.ceil((number - 0.5) / (self.playback.rate * self.playback.time_base))

    def fits(self, frame: av.VideoFrame) -> bool:
        shape = self.layout.height, self.layout.width, self.playback.pixel_format
        return (frame.height, frame.width, frame.format.name) == shape

    def pictures(self, first: int) -> Pictures:
        with open_container(self.path) as container:
            stream, begin = main_stream(container), self.time_before(first)
            if first:
                container.seek(begin, stream=stream)
            with whole_packets(self.path, container, stream, from_start=not first) as packets:
                threads = self.steady_threads if self.conceal else _THREADS
                frames = decoded(packets, threads, joins=Joins(lambda: self.recordings))
                yield from intact(one for one in frames if not (first and self._is_before(one, begin)))

    def _is_before(self, frame: av.VideoFrame, time: int) -> bool:
        stamp = frame.pts if self.origin is None else frame.dts
        return stamp is not None and stamp - (self.origin or 0) < time

    def _stamped(self, pictures: Pictures, number: int) -> Iterator[Frame]:
        layout, clock = self.layout, Clock(self.playback, self.origin, lambda: self.recordings)
        try:
            for picture, concealed in pictures:
                if not self.fits(picture):
                    raise FileError(
                        f"{self.path} changes to {picture.width}x{picture.height} {picture.format.name} "
                        f"at frame {number}: split it there"
                    )
                planes = planar_views(picture, layout)
                yield Frame(planes, *clock.place(picture), bool(picture.interlaced_frame), concealed)
                number += 1
        except av.FFmpegError as error:
            raise damaged_at(self.path, number, error) from error
