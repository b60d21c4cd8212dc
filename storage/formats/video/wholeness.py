"""Refusing a video that is cut off, or that has zeros where a copy never wrote its data.

Opening looks at the two ends of the file. The rest is checked in step with decoding, which reads it anyway.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from clearstack.storage.formats.pictures.structure import huffman_tables, zeros_are_flat
from clearstack.storage.formats.video import reads_pictures
from clearstack.storage.formats.video.bitstreams import length_bytes
from clearstack.storage.formats.video.framing import (
    BrokenFramingError,
    Framing,
    MissingFramesError,
    ends_in_payload,
    framing_of,
)
from clearstack.storage.model.errors import FileError
from clearstack.storage.places.zeros import tail_warnings, zero_tail

_AGAIN = "copy or download it again"
_ZEROS = bytes(16)  # no framing has as many
_HOLE = bytes(256)  # half of the least that a disk writes
_LONG_HOLE = bytes(2048)
# The run of zeros that each codec never has within a frame. In others, any run can be a flat picture.
_WITH_START_CODES = ("h264", "hevc", "vvc", "mpeg1video", "mpeg2video", "mpeg4", "vc1")
_NEVER_PADDED = ("ffv1", "dvvideo", "huffyuv", "ffvhuff")
_HOLES = dict.fromkeys(("prores", "mjpeg", *_WITH_START_CODES, *_NEVER_PADDED), _HOLE)
_HOLES |= dict.fromkeys(("vp9", "av1"), _LONG_HOLE)
_PADDED_STREAMS = ("mpegvideo", "m4v")
_STREAMED = ("mjpeg", "png", "bmp", "pgm", "ppm", "webp")  # of which one picture has a reader of its own
_END_OF_JPEG, _END_OF_GIF = b"\xff\xd9", b";"
_TAIL = _AHEAD = 1 << 20
_LONGEST_PAGE = 1 << 16  # of Ogg, whose checksum does not say where in a page the fault is
_SLACK_SECONDS = 1
_LONGEST_TRAILER = 4096  # bytes of something else, such as a tag, that may follow a file of no stated size


def refuse_incomplete(path: Path, demuxer: str = "") -> Framing | None:
    """Check the size and the end of a file, which need not be one that opens."""
    size = path.stat().st_size
    with path.open("rb") as file:
        framing = framing_of(file, size, demuxer)
        if framing and zero_tail(path, _TAIL) >= len(_ZEROS):
            for _ in _checked_units(path, file, framing):
                pass
    if framing and framing.size > size:
        raise _truncated(path, size, framing.size)
    return framing


def refuse_unwritten_end(path: Path) -> None:
    """For a file that has nothing else to account for zeros at its end."""
    if (zeros := zero_tail(path, _TAIL)) >= len(_HOLE):
        raise _unwritten(path, path.stat().st_size - zeros if zeros < _TAIL else None)


def doubts(path: Path, container: Any, stream: Any) -> list[str]:
    """Warnings of why an open video may be incomplete. Raises where it is known to be."""
    demuxer, size = container.format.name, path.stat().st_size
    framing = refuse_incomplete(path, demuxer)
    if reads_pictures(demuxer) and stream.codec_context.name not in _STREAMED:
        return tail_warnings([path])  # of a still picture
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
    frames_end = size if demuxer == "yuv4mpegpipe" and _is_yuv(stream.codec_context) else 0
    if demuxer.startswith("mov") and (count := len(stream.index_entries)):
        last = stream.index_entries[count - 1]
        if last.pos + last.size > size:
            raise _truncated(path, size, last.pos + last.size)
        frames_end = last.pos + last.size if stream.codec_context.name == "rawvideo" else 0
    if frames_end - (size - zero_tail(path, _TAIL)) >= len(_HOLE):
        return [f"{path} ends in zeros, which are its picture or were never written: check its last frames"]
    return []


@contextmanager
def whole_packets(path: Path, container: Any, stream: Any, *, from_start: bool) -> Iterator[Iterator[Any]]:
    """The packets of a stream, up to the first sign that some are missing or hollow."""
    with path.open("rb") as file:
        framing = framing_of(file, path.stat().st_size, container.format.name) if from_start else None
        packets = _framed(path, file, framing, container) if framing else container.demux(stream)
        index, context, demuxer = stream.index, stream.codec_context, container.format.name
        yield (_filled(path, packet, context, demuxer) for packet in packets if packet.stream.index == index)


def _framed(path: Path, file: BinaryIO, framing: Framing, container: Any) -> Iterator[Any]:
    """The packets of all streams. The framing is followed ahead, since a decoder names no cause."""
    units, checked, reached = _checked_units(path, file, framing), 0, 0.0
    for packet in container.demux():
        while packet.pos is not None and checked <= packet.pos + packet.size + _AHEAD:
            checked = next(units, 1 << 63)
        if framing.seconds and packet.pts is not None:
            reached = max(reached, float((packet.pts + (packet.duration or 0)) * packet.time_base))
        yield packet
    for _ in units:
        pass
    if reached + _SLACK_SECONDS < framing.seconds:
        raise FileError(f"{path} is truncated, at {reached:.1f} of {framing.seconds:.1f} seconds: {_AGAIN}")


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
        found = file.read(_LONGEST_PAGE)
        if _ZEROS in found[: 4 * len(_ZEROS)] or _HOLE in found or not any(found):
            raise _unwritten(path, error.offset + max(found.find(_ZEROS), 0)) from None
        if error.offset < framing.size or size - error.offset > _LONGEST_TRAILER:
            raise FileError(
                f"{path} is damaged at byte {error.offset:,}: repair it or copy it again"
            ) from None


def _filled(path: Path, packet: Any, context: Any, demuxer: str) -> Any:
    """The packet, unless it is cut short, or has zeros that its codec cannot have made."""
    if not packet.size:
        return packet
    content = bytes(packet)
    if _is_hollow(content, context, demuxer):
        raise _unwritten(path, packet.pos)
    # A broadcast marks packets as corrupt wherever recordings were joined.
    cut = packet.is_corrupt and demuxer not in ("mpegts", "mpeg", "hls")
    if cut or (demuxer in ("mjpeg", "jpeg_pipe") and _END_OF_JPEG not in content):
        raise FileError(f"{path} is truncated or damaged within a frame: {_AGAIN}")
    return packet


def _is_yuv(context: Any) -> bool:
    return bool(context.format and len(context.format.components) > 2 and not context.format.is_rgb)


def _is_hollow(content: bytes, context: Any, demuxer: str) -> bool:
    codec = context.codec.canonical_name
    if len(content) >= len(_ZEROS) // 2 and not content.lstrip(b"\0"):
        if context.codec.lossy or not context.codec.intra_only:
            return True
        # Zeros are black in RGB and grey. Only an MP4 lacks framing that would show a hole of whole frames.
        return _is_yuv(context) and demuxer.startswith("mov")
    if codec == "mjpeg" and content.endswith(_ZEROS) and _END_OF_JPEG not in content:
        return True
    if (hole := _HOLES.get(codec)) is None or hole not in content:
        return False
    if codec in _NEVER_PADDED:
        return True
    if codec in ("h264", "hevc") and (context.extradata or b"").startswith(b"\1"):
        return _has_hollow_unit(content, codec, context.extradata)
    if codec == "mjpeg":
        return _has_hollow_scan(content)
    # Encoders that keep a constant rate pad with zeros, up to a start code or to the end of the frame.
    while (start := content.find(hole)) >= 0:
        content = content[start:].lstrip(b"\0")
        if len(content) > len(_ZEROS) and not (codec in _WITH_START_CODES and content[0] == 1):
            return True
    return False


def _has_hollow_scan(content: bytes) -> bool:
    """For a JPEG. Zeros in place of its headers count too, so the walk stops at them."""
    start = 2
    while content[start : start + 1] == b"\xff" and content[start + 1 : start + 2] != b"\xda":
        kind, end = content[start + 1 : start + 2], start + 2 + int.from_bytes(content[start + 2 : start + 4])
        if kind in (b"\xc2", b"\xc3"):  # progressive, or lossless
            return False
        if kind == b"\xc4" and zeros_are_flat(huffman_tables(content[start + 4 : end])):
            return False
        start = end
    return _HOLE in content[start:].partition(_END_OF_JPEG)[0]


def _has_hollow_unit(content: bytes, codec: str, configuration: bytes) -> bool:
    """For H.264 and HEVC with a length before each unit. AVC-Intra pads its units with zeros."""
    width, start = length_bytes(codec, configuration), 0
    while start < len(content):
        end = start + width + int.from_bytes(content[start : start + width])
        unit = content[start + width : end]
        if not unit:
            return codec != "h264" or any(content[end:])
        if _HOLE in (unit.rstrip(b"\0") if codec == "h264" else unit):
            return True
        start = end
    return False


def _last_byte(path: Path) -> bytes:
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read()


def _truncated(path: Path, size: int, stated: int) -> FileError:
    return FileError(f"{path} is truncated, at {size:,} of {stated:,} bytes or more: {_AGAIN}")


def _unwritten(path: Path, offset: int | None) -> FileError:
    place = "" if offset is None else f" near byte {offset:,}"
    return FileError(
        f"{path} is incomplete, with zeros in place of its data{place}, as a copy that has not finished "
        f"leaves them: wait for it, or {_AGAIN}"
    )
