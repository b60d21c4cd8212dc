"""What the bytes of a picture file say of it, before any decoder runs."""

import mmap
import re
import struct
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from clearstack.storage.model.errors import FileError

Content = bytes | mmap.mmap

JPEG, PNG = b"\xff\xd8\xff", b"\x89PNG"
DPX = b"SDPX", b"XPDS"  # with the high byte first, and last
JPEG_LS = 0xF7  # as a coding
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")  # but those with no segment, which may lie in a scan
_HUFFMAN, _END, _SCAN = 0xC4, 0xD9, 0xDA
_LUMA_DETAIL, _END_OF_BLOCK = 0x10, b"\0"  # a Huffman table, and one of its symbols
_CODINGS = {*range(0xC0, 0xD0), JPEG_LS} - {_HUFFMAN, 0xC8, 0xCC}
_NUMBER = rb"(?:\s|#[^\r\n]*[\r\n])+(\d+)"
_BINARY_PNM = re.compile(rb"P([56])" + 3 * _NUMBER + rb"\s")
_ANIMATED = 2  # among the flags of a WebP

_PHOTOMETRIC, _MAKE, _SUB_DIRECTORIES, _DNG_VERSION = 262, 271, 330, 50706
_UNDEVELOPED = {32803, 34892}  # a colour filter array, and linear RAW


class Jpeg(NamedTuple):
    """One of the JPEG pictures in a file."""

    coding: int  # the marker of its frame header
    bits: int
    size: tuple[int, int]
    end: int | None  # the offset after its last byte; None if the file ends first


def truncated(path: Path) -> FileError:
    return FileError(f"{path} is truncated, or a part of it was never written: copy it again")


def several(path: Path) -> FileError:
    return FileError(f"{path} holds several pictures: save each frame as a file of its own")


def mapped(path: Path) -> mmap.mmap:
    """The content of a file that is not empty. Only what is looked at is read."""
    with path.open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def jpeg_segments(content: Content, start: int = 0) -> Iterator[tuple[int, slice]]:
    """Each marker of one picture, and where its data lies. A thumbnail inside a segment is passed over."""
    while found := _MARKER.search(content, start):
        marker, start = content[found.end() - 1], found.end()
        if marker == _END:
            yield marker, slice(start, start)
            return
        stop = start + int.from_bytes(content[start : start + 2])
        yield marker, slice(start + 2, stop)
        start = stop


def jpeg_at(content: Content, start: int = 0) -> Jpeg:
    picture = Jpeg(0, 8, (0, 0), None)
    for marker, span in jpeg_segments(content, start):
        if marker in _CODINGS and not picture.coding and len(header := content[span]) >= 5:
            bits, height, width = struct.unpack_from(">BHH", header)
            picture = Jpeg(marker, bits, (height, width), None)
        elif marker == _END:
            picture = picture._replace(end=span.stop)
    return picture


def later_jpegs(content: Content, first: Jpeg) -> Iterator[Jpeg]:
    """The whole pictures after the first: previews and gain maps, other views, or the frames of a stream."""
    end = first.end
    while end and (start := content.find(JPEG, end)) >= 0:
        picture = jpeg_at(content, start)
        if (end := picture.end) and picture.coding:
            yield picture


def first_scan(content: Content) -> tuple[bytes, dict[int, bytes]]:
    """The coded data of a JPEG's first scan, and its Huffman tables."""
    tables: dict[int, bytes] = {}
    segments = jpeg_segments(content)
    for marker, span in segments:
        if marker == _SCAN:
            _, following = next(segments, (_END, span))
            return content[span.stop : following.start], tables
        if marker == _HUFFMAN:
            tables.update(huffman_tables(content[span]))
    return b"", tables


def huffman_tables(segment: bytes) -> Iterator[tuple[int, bytes]]:
    """The number of each table in a JPEG's segment, and its symbols, shortest code first."""
    while segment:
        stop = 17 + sum(segment[1:17])
        yield segment[0], segment[17:stop]
        segment = segment[stop:]


def zeros_are_flat(tables: Iterable[tuple[int, bytes]]) -> bool:
    """Zeros in a scan repeat the shortest code. That is a flat area only if this code ends a luma block."""
    return any(number == _LUMA_DETAIL and symbols.startswith(_END_OF_BLOCK) for number, symbols in tables)


def png_chunk(kind: bytes, data: bytes) -> bytes:
    return len(data).to_bytes(4) + kind + data + zlib.crc32(kind + data).to_bytes(4)


def png_chunks(content: Content) -> Iterator[tuple[bytes, slice]]:
    """Each chunk's type, and where its data lies, as far as the file is sound."""
    start = 8
    while (kind := content[start + 4 : start + 8]).isalpha():
        stop = start + 8 + int.from_bytes(content[start : start + 4])
        yield kind, slice(start + 8, stop)
        if kind == b"IEND":
            return
        start = stop + 4


def is_animation(content: Content) -> bool:
    """Whether this is a PNG or a WebP of several frames."""
    if content[8:16] == b"WEBPVP8X":
        return bool(int.from_bytes(content[20:21]) & _ANIMATED)
    for kind, span in png_chunks(content) if content[:4] == PNG else ():
        if kind in (b"acTL", b"IDAT"):
            return kind == b"acTL" and int.from_bytes(content[span][:4]) > 1
    return False


def is_stream(content: Content) -> bool:
    """Whether a like picture follows the first, as cameras and pipes write their frames."""
    if content[:3] == JPEG:
        first = jpeg_at(content)
        following = next(later_jpegs(content, first), None)
        return following is not None and following.size == first.size
    if content[:4] == PNG:
        end = max((span.stop + 4 for _, span in png_chunks(content)), default=0)
    elif content[:4] in DPX:
        end = int.from_bytes(content[16:20], "big" if content[:4] == DPX[0] else "little")
        return end > 0 and content[end : end + 4] == content[:4]
    elif header := _BINARY_PNM.match(content):
        kind, width, height, white = map(int, header.groups())
        end = header.end() + width * height * (3 if kind == 6 else 1) * (2 if white > 255 else 1)
    else:
        end = int.from_bytes(content[2:6], "little") if content[:2] == b"BM" else 0
    return end > 0 and content[end : end + 2] == content[:2]


def is_camera_raw(content: Content, *, named_so: bool) -> bool:
    """Whether a TIFF is a camera's RAW, whose first page is mostly a small preview."""
    if content[8:11] == b"CR\2":
        return True
    order = "<" if content[:2] == b"II" else ">"
    try:
        version, offset = struct.unpack_from(order + "HI", content, 2)
        first = _tiff_tags(content, order, offset) if version == 42 else {}
        if _MAKE not in first and _DNG_VERSION not in first:
            return False
        others = (_tiff_tags(content, order, offset) for offset in first.get(_SUB_DIRECTORIES, ()))
        return named_so or any(_UNDEVELOPED & set(tags.get(_PHOTOMETRIC, ())) for tags in (first, *others))
    except struct.error:  # its reader names the damage
        return named_so


def _tiff_tags(content: Content, order: str, offset: int) -> dict[int, tuple[int, ...]]:
    """The tags of one directory, with their values where those are a few whole numbers."""
    tags = {}
    (count,) = struct.unpack_from(order + "H", content, offset)
    for entry in range(offset + 2, offset + 2 + 12 * count, 12):
        tag, kind, length, pointer = struct.unpack_from(order + "HHII", content, entry)
        code = {3: "H", 4: "I", 13: "I"}.get(kind, "") if length <= 8 else ""
        numbers = struct.Struct(order + code * length)
        tags[tag] = numbers.unpack_from(content, entry + 8 if numbers.size <= 4 else pointer)
    return tags
