"""Refusing a video that is cut off, or that has zeros where a copy never wrote its data.

Opening looks at the two ends of the file. The rest is checked in step with decoding, which reads it anyway.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO

import av

from clearstack.storage.formats.video.framing import (
    BrokenFramingError,
    Framing,
    MissingFramesError,
    end_of_zeros,
    framing_of,
)
from clearstack.storage.model.errors import FileError

_AGAIN = "copy or download it again"
_ZEROS = bytes(16)  # no framing has as many
_HOLE = bytes(256)  # half of the least that a disk writes
# Codecs that never have a hole's zeros within a frame. In others they can be a flat picture.
_WITH_START_CODES = ("h264", "hevc", "vvc", "mpeg1video", "mpeg2video", "mpeg4", "vc1")
_DENSE = ("prores", "dvvideo", *_WITH_START_CODES)
_RAW_STREAMS = ("h264", "hevc", "vvc", "m4v", "obu", "av1", "mjpeg", "jpeg_pipe", "dv", "dnxhd", "nut")
_STATING_DURATION = ("matroska,webm", "flv", "mxf")
_SLACK_SECONDS = 1
_LONGEST_TRAILER = 4096  # bytes of something else, such as a tag, that may follow a file of no stated size


def refuse_incomplete(path: Path, demuxer: str = "") -> list[str]:
    """Check the size and the end of a file. Returns a warning where they cannot tell that it is whole."""
    size = path.stat().st_size
    with path.open("rb") as file:
        framing, zeros = framing_of(file, size, demuxer), _zeros_at_end(file, size)
        if framing and framing.size > size:
            raise _truncated(path, size, framing.size)
        if framing and zeros >= len(_ZEROS):
            for _ in _checked_units(path, file, framing):
                pass
    if framing is None and zeros >= len(_HOLE):
        if demuxer in _RAW_STREAMS:
            raise _unwritten(path, size - zeros)
        return [f"{path} ends in zeros, which are padding or were never written: check its last frames"]
    doubts = [framing.doubt] if framing and framing.doubt else []
    return [f"{path} {doubt}, so frames may be missing at its end" for doubt in doubts]


def refuse_missing_samples(path: Path, container: Any, stream: Any) -> None:
    """MP4 and QuickTime have an index of where each frame lies."""
    if container.format.name.startswith("mov") and (count := len(stream.index_entries)):
        last, size = stream.index_entries[count - 1], path.stat().st_size
        if last.pos + last.size > size:
            raise _truncated(path, size, last.pos + last.size)


@contextmanager
def whole_packets(path: Path, container: Any, stream: Any, *, from_start: bool) -> Iterator[Iterator[Any]]:
    """The packets of a stream, up to the first sign that some are missing or hollow."""
    with path.open("rb") as file:
        framing = framing_of(file, path.stat().st_size, container.format.name) if from_start else None
        packets = _framed(path, file, framing, container) if framing else container.demux(stream)
        yield (_filled(path, packet) for packet in packets if packet.stream.index == stream.index)


def _framed(path: Path, file: BinaryIO, framing: Framing, container: Any) -> Iterator[Any]:
    """The packets of all streams, each once the framing has been followed past it."""
    units, checked = _checked_units(path, file, framing), 0
    ends, longest_step = dict[int, int](), Fraction(0)
    try:
        for packet in container.demux():
            while packet.pos is not None and checked <= packet.pos + packet.size:
                checked = next(units, 1 << 63)
            if (start := packet.dts if packet.pts is None else packet.pts) is not None:
                index, end = packet.stream.index, start + (packet.duration or 0)
                if packet.stream.type == "video":
                    longest_step = max(longest_step, (end - ends.get(index, end)) * packet.time_base)
                ends[index] = max(end, ends.get(index, end))
            yield packet
    except av.FFmpegError:
        next(units, None)  # which may know the cause
        raise
    for _ in units:
        pass
    if container.format.name in _STATING_DURATION and container.duration and not framing.doubt:
        reached = max((end * container.streams[index].time_base for index, end in ends.items()), default=0)
        stated = container.duration / av.time_base
        if reached + longest_step + _SLACK_SECONDS < stated:  # the last frame may not say how long it lasts
            raise FileError(f"{path} is truncated, at {float(reached):.1f} of {stated:.1f} seconds: {_AGAIN}")


def _checked_units(path: Path, file: BinaryIO, framing: Framing) -> Iterator[int]:
    size = path.stat().st_size
    try:
        for end in framing.units:
            if end > size and not framing.doubt:
                raise _truncated(path, size, end)
            yield end
    except MissingFramesError as error:
        raise FileError(
            f"{path} is truncated, at {error.found:,} of {error.stated:,} frames: {_AGAIN}"
        ) from None
    except BrokenFramingError as error:
        file.seek(error.offset)
        if _ZEROS in (found := file.read(4 * len(_ZEROS))) or end_of_zeros(file, error.offset) >= size:
            raise _unwritten(path, error.offset + max(found.find(_ZEROS), 0)) from None
        if error.offset < framing.size or size - error.offset > _LONGEST_TRAILER:
            raise FileError(
                f"{path} is damaged at byte {error.offset:,}: repair it or copy it again"
            ) from None


def _filled(path: Path, packet: Any) -> Any:
    """The packet, unless it has zeros that its codec cannot have made."""
    if packet.size and _is_hollow(bytes(packet), packet.stream.codec_context, packet.stream.container):
        raise _unwritten(path, packet.pos)
    return packet


def _is_hollow(content: bytes, context: Any, container: Any) -> bool:
    codec = context.codec.canonical_name
    if len(content) >= len(_ZEROS) // 2 and not content.lstrip(b"\0"):
        # Zeros are black in RGB and grey. Only an MP4 lacks framing that would show a hole of whole frames.
        coloured = context.format and len(context.format.components) > 2 and not context.format.is_rgb
        return codec in _DENSE or bool(coloured and container.format.name.startswith("mov"))
    if codec == "mjpeg":
        return content.endswith(_ZEROS) and b"\xff\xd9" not in content.rstrip(b"\0")[-len(_HOLE) :]
    if codec not in _DENSE or _HOLE not in content:
        return False
    if codec in ("h264", "hevc") and (context.extradata or b"").startswith(b"\1"):
        return _has_hollow_unit(content, codec, context.extradata)
    # Encoders that keep a constant rate pad with zeros, up to a start code or to the end of the frame.
    return bool(re.search(_HOLE + (b"[^\0\1]" if codec in _WITH_START_CODES else b"[^\0]"), content))


def _has_hollow_unit(content: bytes, codec: str, configuration: bytes) -> bool:
    """For H.264 and HEVC with a length before each unit. AVC-Intra pads its units with zeros."""
    width, start = (
        1 + (int.from_bytes(configuration[4:5] if codec == "h264" else configuration[21:22]) & 3),
        0,
    )
    while start < len(content):
        end = start + width + int.from_bytes(content[start : start + width])
        unit = content[start + width : end]
        if not unit:
            return codec != "h264" or any(content[end:])
        if _HOLE in (unit.rstrip(b"\0") if codec == "h264" else unit):
            return True
        start = end
    return False


def _zeros_at_end(file: BinaryIO, size: int) -> int:
    """As far as the last mebibyte."""
    file.seek(max(size - (1 << 20), 0))
    tail = file.read()
    return len(tail) - len(tail.rstrip(b"\0"))


def _truncated(path: Path, size: int, stated: int) -> FileError:
    return FileError(f"{path} is truncated, at {size:,} of {stated:,} bytes or more: {_AGAIN}")


def _unwritten(path: Path, offset: int | None) -> FileError:
    place = "" if offset is None else f" near byte {offset:,}"
    return FileError(
        f"{path} is incomplete, with zeros in place of its data{place}, as a copy that has not finished "
        f"leaves them: wait for it, or {_AGAIN}"
    )
