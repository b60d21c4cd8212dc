"""Finding where the streams of an MPEG-TS change, as where recordings of two channels were joined.

A demuxer keeps to the streams that it saw first. The tables of programmes at a few places tell of the others.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from clearstack.storage.formats.video.structure.framing import checksum_of
from clearstack.storage.model.errors import FileError

_PLACES, _STRETCH = 16, 1 << 19
# A packet that starts with a programme's table, up to the table's length.
_TABLE = re.compile(rb"G[\x40-\x5f].[\x10-\x1f]\x00(?=\x02\xb0(.))", re.DOTALL)
_TABLE_HEADER, _ENTRY, _CHECKSUM, _SEED = 12, 5, 4, 0xFFFFFFFF
_CODECS = {0x01: "MPEG-2", 0x02: "MPEG-2", 0x10: "MPEG-4", 0x1B: "H.264", 0x24: "HEVC"}
_CODECS |= {0x03: "MP2", 0x04: "MP2", 0x0F: "AAC", 0x11: "AAC in LATM", 0x81: "AC-3", 0x87: "E-AC-3"}
_PRIVATE, _DVB_SOUNDS = 0x06, {0x6A: "AC-3", 0x7A: "E-AC-3"}  # by their descriptors


class _Listed(NamedTuple):
    identifier: int
    codec: str
    offset: int  # of the first table that was seen to list it so


def refuse_changing_codec(path: Path, stream: Any) -> None:
    """Its later packets would be decoded or copied as those of the first codec."""
    own = [one for one in _streams(path, stream.container) if one.identifier == stream.id]
    if len(own) > 1:
        what = "picture" if stream.type == "video" else "sound"
        raise FileError(
            f"the {what} of {path} changes from {own[0].codec} to {own[1].codec} by byte "
            f"{own[1].offset:,}: split it where the recordings were joined"
        )


def later_streams(path: Path, container: Any) -> list[str]:
    """A warning of the pictures and sounds that opening the file has not come to know."""
    known = {
        stream.id
        for stream in container.streams
        if stream.type != "video" or (stream.codec_context and stream.codec_context.width)
    }
    listed = _streams(path, container)
    later = [one for one in listed if one.identifier not in known and one.offset > listed[0].offset]
    return [
        f"{path} has a stream of {one.codec} that its start lacks, and which is left out: "
        f"if recordings were joined by byte {one.offset:,}, split it there"
        for one in later
    ]


def _streams(path: Path, container: Any) -> list[_Listed]:
    """In the order of their first tables."""
    if container.format.name != "mpegts":
        return []
    found, size = dict[tuple[int, str], int](), path.stat().st_size
    step = max((size - _STRETCH) // _PLACES, _STRETCH)
    with path.open("rb") as file:
        for start in range(0, size, step):
            file.seek(start)
            stretch, tables = file.read(_STRETCH), dict[bytes, int]()
            for one in _TABLE.finditer(stretch):
                tables.setdefault(stretch[one.end() : one.end() + 3 + ord(one[1])], start + one.start())
            for table, offset in tables.items():
                for entry in _entries(table) if checksum_of(table, _SEED) == 0 else ():
                    found.setdefault(entry, offset)
    return [_Listed(*entry, offset) for entry, offset in found.items()]


def _entries(table: bytes) -> Iterator[tuple[int, str]]:
    """The identifier and the codec of each picture and sound."""
    at = _TABLE_HEADER + (int.from_bytes(table[_TABLE_HEADER - 2 : _TABLE_HEADER]) & 0xFFF)
    while at + _ENTRY <= len(table) - _CHECKSUM:
        kind, identifier = table[at], int.from_bytes(table[at + 1 : at + 3]) & 0x1FFF
        start, at = at + _ENTRY, at + _ENTRY + (int.from_bytes(table[at + 3 : at + _ENTRY]) & 0xFFF)
        if codec := _described(table[start:at]) if kind == _PRIVATE else _CODECS.get(kind):
            yield identifier, codec


def _described(descriptors: bytes) -> str | None:
    while len(descriptors) > 1 and descriptors[0] not in _DVB_SOUNDS:
        descriptors = descriptors[2 + descriptors[1] :]
    return _DVB_SOUNDS.get(descriptors[0]) if descriptors else None
