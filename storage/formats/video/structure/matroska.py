"""The elements of Matroska and WebM files, and the display size that PyAV cannot give to their muxer."""

import zlib
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO, NamedTuple

MAGIC = b"\x1a\x45\xdf\xa3"
SEGMENT, TRACKS, CLUSTER, GROUP, BLOCKS = 0x18538067, 0x1654AE6B, 0x1F43B675, 0xA0, (0xA1, 0xA3)
TRACK, _NUMBER, _NAME, VIDEO, _CHECKSUM, _VOID = 0xAE, 0xD7, 0x536E, 0xE0, 0xBF, 0xEC
_DISPLAY_WIDTH, _DISPLAY_HEIGHT, _DISPLAY_UNIT = 0x54B0, 0x54BA, 0x54B2
_TALLEST_DISPLAY = 10_000

ROOM = "<room for the display size of this video track>"  # ends a track's title until the size is set


class Element(NamedTuple):
    kind: int
    start: int
    content: int  # where that starts
    end: int | None  # a live recording leaves it open


def element_at(file: BinaryIO, start: int) -> Element | None:
    """None where the bytes are no element's header. One that the file's end cuts off ends beyond that."""
    file.seek(start)
    header = file.read(12).ljust(12, b"\x80")
    if (kind_bytes := 9 - header[0].bit_length()) > 4 or not header[kind_bytes]:
        return None
    size_bytes = 9 - header[kind_bytes].bit_length()
    every_bit, content = (1 << 7 * size_bytes) - 1, start + kind_bytes + size_bytes
    size = int.from_bytes(header[kind_bytes : kind_bytes + size_bytes]) & every_bit
    end = None if size == every_bit else content + size
    return Element(int.from_bytes(header[:kind_bytes]), start, content, end)


def segment_of(file: BinaryIO) -> Element | None:
    """The element that holds all but the file's header."""
    return _next_of_kind(file, SEGMENT, 0)


def first_cluster(file: BinaryIO) -> Element | None:
    """The element that holds the first frames."""
    segment = segment_of(file)
    return segment and _next_of_kind(file, CLUSTER, segment.content)


def track_numbers(file: BinaryIO, tracks: Element) -> set[int]:
    entries = [entry for entry in _children(file, tracks) if entry.kind == TRACK]
    fields = [field for entry in entries for field in _children(file, entry)]
    return {int.from_bytes(_content(file, field)) for field in fields if field.kind == _NUMBER}


def track_of(file: BinaryIO, block: Element) -> int:
    """The number that a block starts with. It is 0 if that is none."""
    file.seek(block.content)
    code = file.read(8).ljust(8, b"\0")
    width = 9 - code[0].bit_length()
    return int.from_bytes(code[:width]) & ((1 << 7 * width) - 1) if code[0] else 0


def _next_of_kind(file: BinaryIO, kind: int, start: int) -> Element | None:
    element = element_at(file, start)
    while element and element.kind != kind:
        element = element_at(file, element.end) if element.end and element.kind != 0x80 else None
    return element


def padding_header(length: int) -> bytes:
    """What makes the next `length` bytes, with itself, an element that means nothing. Empty if too few."""
    return _VOID.to_bytes() + (1 << 56 | length - 9).to_bytes(8) if length >= 9 else b""


def set_display_size(path: Path, shape: Fraction, height: int) -> None:
    """Give the track whose title ends in `ROOM` a display of this width over height.

    The size takes the place of that text, so that nothing else in the file moves.
    """
    shape = shape.limit_denominator(max(height, _TALLEST_DISPLAY))
    scale = -(-height // shape.denominator)  # WebM has only pixels as a unit, and players show that many
    size = encoded(_DISPLAY_WIDTH, (scale * shape.numerator).to_bytes(4))
    size += encoded(_DISPLAY_HEIGHT, (scale * shape.denominator).to_bytes(4))
    with path.open("r+b") as file:
        segment = segment_of(file)
        assert segment
        tracks = next(child for child in _children(file, segment) if child.kind == TRACKS)
        entries = [
            _sized(file, child, size) if _has_room(file, child) else _whole(file, child)
            for child in _children(file, tracks)
            if child.kind != _CHECKSUM
        ]
        content = b"".join(entries)
        if (first := next(_children(file, tracks))).kind == _CHECKSUM:
            content = zlib.crc32(content).to_bytes(4, "little") + content
        file.seek(first.content if first.kind == _CHECKSUM else first.start)
        file.write(content)


def _has_room(file: BinaryIO, track: Element) -> bool:
    return track.kind == TRACK and ROOM.encode() in _content(file, track)


def _sized(file: BinaryIO, track: Element, display_size: bytes) -> bytes:
    """A track's entry with the display size, and as long as before."""
    content = b""
    for child in _children(file, track):
        if child.kind == _NAME:
            title = _content(file, child).removesuffix(ROOM.encode())
            content += encoded(_NAME, title) if title else b""
        elif child.kind == VIDEO:
            stale = _DISPLAY_WIDTH, _DISPLAY_HEIGHT, _DISPLAY_UNIT
            kept = b"".join(_whole(file, one) for one in _children(file, child) if one.kind not in stale)
            content += encoded(VIDEO, kept + display_size)
        else:
            content += _whole(file, child)
    before = _whole(file, track)
    header = before[: track.content - track.start]
    spare = len(before) - len(header) - len(content) - len(encoded(_VOID, b""))
    return header + content + encoded(_VOID, bytes(spare))


def _children(file: BinaryIO, parent: Element) -> Iterator[Element]:
    start = parent.content
    while parent.end and start < parent.end and (child := element_at(file, start)) and child.end:
        yield child
        start = child.end


def _whole(file: BinaryIO, element: Element) -> bytes:
    file.seek(element.start)
    return file.read((element.end or element.content) - element.start)


def _content(file: BinaryIO, element: Element) -> bytes:
    return _whole(file, element)[element.content - element.start :]


def encoded(kind: int, content: bytes) -> bytes:
    size = (1 << 28 | len(content)).to_bytes(4)
    return kind.to_bytes(-(-kind.bit_length() // 8)) + size + content
