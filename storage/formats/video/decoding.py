"""From a video's packets to frames, in their own planes and bit depth and with times that always rise."""

from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import av

from clearstack.storage.formats.video.demuxing import main_stream, open_container
from clearstack.storage.formats.video.pixels import planar_views
from clearstack.storage.formats.video.timing.clock import Clock
from clearstack.storage.formats.video.timing.joins import Recording, recordings_of
from clearstack.storage.formats.video.wholeness import whole_packets
from clearstack.storage.model.clip import Frame, Playback
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Layout

Pictures = Generator[av.VideoFrame, None, None]  # which hold their file open

THREADS = 2
_EDITED = ("mov", "matroska", "avi", "mxf")  # containers whose first key frame must decode


def decoded(packets: Iterable[Any], threads: int = 0) -> Iterator[av.VideoFrame]:
    """A broadcast recording may start in mid-stream, so errors count only from the first frame on."""
    started = False
    for packet in packets:
        if threads and not (context := packet.stream.codec_context).is_open:
            context.thread_type, context.thread_count = "AUTO", threads
        try:
            frames = packet.decode()
        except av.InvalidDataError:
            if started or (packet.is_keyframe and packet.stream.container.format.name.startswith(_EDITED)):
                raise
            continue
        started = started or bool(frames)
        yield from frames


def damaged(path: Path, number: int, error: av.FFmpegError | None = None) -> FileError:
    cause = f" ({error.strerror})" if error else ""
    return FileError(f"{path} is damaged at frame {number}{cause}: repair it or copy it again")


@dataclass(frozen=True)
class Video:
    """What opening a file has found, and all that decoding it needs. Times are the stream's own."""

    path: Path
    layout: Layout
    playback: Playback
    first_pts: int | None  # of the first frame that decodes
    end: int  # as the file states it
    origin: int | None  # of an AVI, which stamps packets in the order of decoding and not of showing

    def frames(self, first: int = 0) -> Iterator[Frame]:
        """From the start, or from about this frame on."""
        return self.frames_of(self._pictures(first), first)

    def frames_of(self, pictures: Pictures, first: int) -> Generator[Frame, None, None]:
        """A frame lasts until the next at most. An MP4 gives a pause to whichever is decoded before it."""
        held = None
        with closing(pictures):
            for frame in self._stamped(pictures, first):
                if held:
                    yield held._replace(duration=min(held.duration, frame.start - held.start))
                held = frame
        if held:
            overshoots = held.start < self.end < held.start + held.duration // 2
            yield held._replace(duration=self.end - held.start) if overshoots else held

    def _pictures(self, first: int) -> Pictures:
        with open_container(self.path) as container:
            stream, playback = main_stream(container), self.playback
            begin = (stream.start_time or 0) + int((first - 0.5) / (playback.rate * playback.time_base))
            if first:
                container.seek(begin, stream=stream)
            with whole_packets(self.path, container, stream, from_start=not first) as packets:
                for picture in decoded(packets, THREADS):
                    if not first or picture.pts is None or picture.pts >= begin:
                        yield picture

    def _recordings(self) -> list[Recording]:
        with open_container(self.path) as container:
            return recordings_of(container, main_stream(container))

    def _stamped(self, pictures: Pictures, number: int) -> Iterator[Frame]:
        layout, clock = self.layout, Clock(self.playback, self.origin, self._recordings)
        shape = layout.height, layout.width, self.playback.pixel_format
        try:
            for picture in pictures:
                if picture.is_corrupt:
                    raise damaged(self.path, number)
                if (picture.height, picture.width, picture.format.name) != shape:
                    raise FileError(
                        f"{self.path} changes to {picture.width}x{picture.height} {picture.format.name} "
                        f"at frame {number}: split it there"
                    )
                planes = planar_views(picture, layout)
                yield Frame(planes, *clock.place(picture), bool(picture.interlaced_frame))
                number += 1
        except av.FFmpegError as error:
            raise damaged(self.path, number, error) from error
