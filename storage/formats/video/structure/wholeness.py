"""Refusing a video that is cut off, or that has zeros where a copy never wrote its data.

Opening looks at the two ends of the file. The rest is checked in step with decoding, which reads it anyway.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from clearstack.storage.formats.video.structure.flaws import HOLE, ZEROS, Flaw, Flaws, is_yuv
from clearstack.storage.formats.video.structure.framing import (
    BrokenFramingError,
    Framing,
    MissingFramesError,
    ends_in_payload,
    framing_of,
)
from clearstack.storage.formats.video.structure.transport import Continuity
from clearstack.storage.model.errors import DamagedVideoError
from clearstack.storage.places.zeros import zero_tail

_AGAIN = "copy or download it again"
_PADDED_STREAMS = ("mpegvideo", "m4v")
_END_OF_GIF = b";"
_TAIL = _AHEAD = 1 << 20
_LONGEST_PAGE = 1 << 16  # of Ogg, whose checksum does not say where in a page the fault is
_SLACK_SECONDS = 1
_LONGEST_TRAILER = 4096  # bytes of something else, such as a tag, that may follow a file of no stated size


def refuse_incomplete(path: Path, demuxer: str = "") -> Framing | None:
    """Check the size and the end of a file, which need not be one that opens."""
    size = path.stat().st_size
    with path.open("rb") as file:
        framing = framing_of(file, size, demuxer)
        if framing and zero_tail(path, _TAIL) >= len(ZEROS):
            for _ in _checked_units(path, file, framing):
                pass
    if framing and framing.size > size:
        raise _truncated(path, size, framing.size)
    return framing


def is_broken_before(path: Path, demuxer: str, offset: int) -> bool:
    """Whether the framing breaks ahead of this byte."""
    with path.open("rb") as file:
        framing = framing_of(file, path.stat().st_size, demuxer)
        try:
            next((end for end in (framing.units if framing else ()) if end > offset), None)
        except BrokenFramingError as error:
            return error.offset < offset
        except MissingFramesError:
            pass
    return False


def is_broken_between(path: Path, demuxer: str, pid: int, start: int, stop: int) -> bool:
    """For an MPEG stream. In a program stream nothing is known after the first break, so that counts."""
    if demuxer != "mpegts":
        return demuxer == "mpeg" and is_broken_before(path, demuxer, stop)
    with path.open("rb") as file:
        return any(loss.offset <= stop for loss in Continuity(file, pid, start).losses_before(stop + 1))


def lacks_index(path: Path) -> bool:
    """Whether it is an MP4 with frames, and without the box that says where they lie."""
    with path.open("rb") as file:
        framing = framing_of(file, path.stat().st_size)
    return bool(framing and framing.lacks_index)


def refuse_unwritten_end(path: Path) -> None:
    """For a file that has nothing else to account for zeros at its end."""
    if (zeros := zero_tail(path, _TAIL)) >= len(HOLE):
        raise _unwritten(path, path.stat().st_size - zeros if zeros < _TAIL else None)


def doubts(path: Path, container: Any, stream: Any) -> list[str]:
    """Warnings of why an open video may be incomplete. Raises where it is known to be."""
    demuxer, size = container.format.name, path.stat().st_size
    framing = refuse_incomplete(path, demuxer)
    if demuxer == "gif" and _last_byte(path) == _END_OF_GIF:
        return []
    if framing is None:
        if stream.codec_context.name != "rawvideo" and demuxer not in _PADDED_STREAMS:
            refuse_unwritten_end(path)
        return [f"{path} has no length that can be checked, so frames may be missing"]
    if framing.doubt:
        return [f"{path} {framing.doubt}, so frames may be missing at its end"]
    if demuxer == "mpegts" and stream.codec_context.name == "hevc" and ends_in_payload(path, stream.id):
        return [f"{path} seems to end within a frame, so that one may be wrong and others missing"]
    frames_end = size if demuxer == "yuv4mpegpipe" and is_yuv(stream.codec_context) else 0
    if demuxer.startswith("mov") and (count := len(stream.index_entries)):
        last = stream.index_entries[count - 1]
        if last.pos + last.size > size:
            raise _truncated(path, size, last.pos + last.size)
        frames_end = last.pos + last.size if stream.codec_context.name == "rawvideo" else 0
    if frames_end - (size - zero_tail(path, _TAIL)) >= len(HOLE):
        return [f"{path} ends in zeros, which are its picture or were never written: check its last frames"]
    return []


def packets_in(container: Any, *streams: Any) -> Iterator[Any]:
    """Garbage can start a new stream, on which PyAV may trip once it has given the last packet."""
    with suppress(IndexError):
        yield from container.demux(*streams)


@contextmanager
def whole_packets(path: Path, container: Any, stream: Any, *, from_start: bool) -> Iterator[Iterator[Any]]:
    """The packets of a stream, up to the first sign that some are missing or hollow."""
    with path.open("rb") as file:
        framing = framing_of(file, path.stat().st_size, container.format.name) if from_start else None
        packets = _framed(path, file, framing, container) if framing else packets_in(container, stream)
        own: Iterator[Any] = (packet for packet in packets if packet.stream.index == stream.index)
        if from_start and container.format.name == "mpegts":
            own = _continuous(path, Continuity(file, stream.id), own)
        yield _flawless(path, Flaws(stream.codec_context, container.format.name), own)


def _framed(path: Path, file: BinaryIO, framing: Framing, container: Any) -> Iterator[Any]:
    """The packets of all streams. The framing is followed ahead, since a decoder names no cause."""
    units, checked, reached = _checked_units(path, file, framing), 0, 0.0
    for packet in packets_in(container):
        while packet.pos is not None and checked <= packet.pos + packet.size + _AHEAD:
            checked = next(units, 1 << 63)
        if framing.seconds and packet.pts is not None:
            reached = max(reached, float((packet.pts + (packet.duration or 0)) * packet.time_base))
        yield packet
    for _ in units:
        pass
    if reached + _SLACK_SECONDS < framing.seconds:
        raise DamagedVideoError(
            f"{path} is truncated, at {reached:.1f} of {framing.seconds:.1f} seconds", _AGAIN
        )


def _checked_units(path: Path, file: BinaryIO, framing: Framing) -> Iterator[int]:
    size = path.stat().st_size
    try:
        for end in framing.units:
            if end > size and not framing.doubt:
                raise _truncated(path, size, end)
            yield end
    except MissingFramesError as error:
        raise DamagedVideoError(
            f"{path} is truncated, at {error.found:,} of {error.stated:,} frames", _AGAIN
        ) from None
    except BrokenFramingError as error:
        file.seek(error.offset)
        found = file.read(_LONGEST_PAGE)
        if ZEROS in found[: 4 * len(ZEROS)] or HOLE in found or not any(found):
            raise _unwritten(path, error.offset + max(found.find(ZEROS), 0)) from None
        if error.offset < framing.size or size - error.offset > _LONGEST_TRAILER:
            raise DamagedVideoError(f"{path} is damaged at byte {error.offset:,}") from None


def _continuous(path: Path, continuity: Continuity, packets: Iterator[Any]) -> Iterator[Any]:
    """What a broadcast loses before its first key frame is not missed."""
    start = None
    for packet in packets:
        if start is None and packet.is_keyframe:
            start = packet.pos
        if start is not None and packet.pos is not None:
            for loss in continuity.losses_before(packet.pos + packet.size + _AHEAD):
                if loss.offset > start:
                    raise DamagedVideoError(f"{path} has lost or damaged packets near byte {loss.offset:,}")
        yield packet


def _flawless(path: Path, flaws: Flaws, packets: Iterator[Any]) -> Iterator[Any]:
    for packet in packets:
        if (flaw := flaws.of(packet)) is Flaw.HOLLOW:
            raise _unwritten(path, packet.pos)
        if flaw:
            raise DamagedVideoError(f"{path} is truncated or damaged within a frame", _AGAIN)
        yield packet


def _last_byte(path: Path) -> bytes:
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read()


def _truncated(path: Path, size: int, stated: int) -> DamagedVideoError:
    return DamagedVideoError(f"{path} is truncated, at {size:,} of {stated:,} bytes or more", _AGAIN)


def _unwritten(path: Path, offset: int | None) -> DamagedVideoError:
    place = "" if offset is None else f" near byte {offset:,}"
    return DamagedVideoError(
        f"{path} is incomplete, with zeros in place of its data{place}, as a copy that has not finished "
        f"leaves them",
        f"wait for it, or {_AGAIN}",
    )
