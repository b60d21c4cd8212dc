"""Leaving out the damaged packets of a video's sound, which would end its copying or its conversion."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import av

from clearstack.storage.formats.video.decoding import offering_to_conceal
from clearstack.storage.formats.video.salvaging import frames_or_none
from clearstack.storage.formats.video.structure.demuxing import demuxed, is_of_disk, open_container
from clearstack.storage.model.errors import DamagedVideoError, FileError

_OVERLAP = 0.25  # seconds. A clock that goes back further, and stays there, is another recording's.


class SoundError(FileError):
    """A stream cannot be carried over, for a cause that may be damage."""


def without_damage(path: Path, packets: Iterable[Any]) -> Iterator[Any]:
    """Those of a file's packets that are not damaged sound. They keep their times."""
    return (packet for packet, damaged in _judged(path, packets) if not damaged)


@contextmanager
def blaming_sound(path: Path | None) -> Iterator[None]:
    """If the block fails to carry the sound of this file over, look whether that is damaged."""
    try:
        yield
    except (av.FFmpegError, SoundError) as error:
        of_disk = isinstance(error, av.FFmpegError) and is_of_disk(error)
        if path is None or of_disk or (seconds := _first_damage(path)) is None:
            raise
        with offering_to_conceal(False):
            raise DamagedVideoError(f"{path} has damaged sound near {seconds:.1f} s") from error


def blaming_input(path: Path, packets: Iterable[Any]) -> Iterator[Any]:
    """A demuxer's error would else pass for the encoder's or the muxer's."""
    place = 0
    try:
        for packet in packets:
            place = packet.pos or place
            yield packet
    except av.FFmpegError as error:
        if is_of_disk(error):
            raise FileError(f"{path} cannot be read ({error.strerror}): check its disk") from error
        with offering_to_conceal(False):  # with which a demuxer's errors are passed over
            raise DamagedVideoError(f"{path} is damaged after byte {place:,}") from error


def _first_damage(path: Path) -> float | None:
    with open_container(path, damaged=True) as source:
        sounds = source.streams.audio
        for packet, damaged in _judged(path, demuxed(source, *sounds, damaged=True) if sounds else ()):
            if damaged:
                return float((packet.dts or 0) * packet.time_base)
    return None


def _judged(path: Path, packets: Iterable[Any]) -> Iterator[tuple[Any, bool]]:
    """Each packet, and whether it is damaged."""
    with open_container(path) as twin:  # for decoders of its own
        judges = {one.index: _Judge(one) for one in twin.streams.audio}
        for packet in packets:
            judge = judges.get(packet.stream.index)
            yield from judge.take(packet) if judge else [(packet, False)]


class _Judge:
    """Of one stream. It holds each packet until the next shows whether its time is out of line."""

    def __init__(self, stream: Any) -> None:
        context = stream.codec_context
        self._decoder = context if context and context.format else None  # else not even probing decoded it
        self._held: Any = None
        self._last: int | None = None

    def take(self, packet: Any) -> list[tuple[Any, bool]]:
        """An empty packet ends the stream."""
        if packet.size and self._decoder and frames_or_none(self._decoder, packet) is None:
            return [(packet, True)]
        held, self._held = self._held, packet if packet.size else None
        judged = [] if held is None else [(held, self._strays(held, packet.dts))]
        return judged + [(packet, False)] * (not packet.size)

    def _strays(self, packet: Any, following: int | None) -> bool:
        time, last = packet.dts, self._last
        if time is not None and last is not None:
            if following is not None and last < following and not last <= time <= following:
                return True
            if 0 < (last - time) * packet.time_base < _OVERLAP:
                return True
        self._last = time
        return False
