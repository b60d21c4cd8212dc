"""The headers of an EXR file, and its table of chunks.

The library turns attributes into Python's types, and not all come back as they were. Here they stay bytes.
"""

import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from clearstack.storage.formats.film.windows import Window
from clearstack.storage.formats.pictures.structure import Content, several, truncated
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Array

_MAGIC = b"v/1\x01"
_TILED, _LONG_NAMES, _DEEP, _PARTS = 0x200, 0x400, 0x800, 0x1000
_LONGEST_SHORT_NAME, _LONGEST_NAME = 31, 255
_DTYPES = {0: "uint32", 1: "float16", 2: "float32"}
_OFFSET = np.dtype("<u8")
# The attributes that say how the pixels are stored.
STRUCTURE = ("channels", "chunkCount", "compression", "dataWindow", "lineOrder", "tiles", "type")


class Attribute(NamedTuple):
    kind: str
    value: bytes


class Channel(NamedTuple):
    dtype: str
    is_subsampled: bool


class Part(dict[str, Attribute]):
    """The attributes of one part of a file, by name."""

    def numbers(self, name: str, kind: str, form: str) -> tuple[Any, ...] | None:
        found = self.get(name)
        fits = found and found.kind == kind and len(found.value) == struct.calcsize(form)
        return struct.unpack(form, found.value) if found and fits else None

    def window(self, name: str) -> Window:
        left, top, right, bottom = struct.unpack("<4i", self[name].value)
        return Window(top, left, bottom + 1, right + 1)

    def set_window(self, name: str, window: Window) -> None:
        top, left, bottom, right = window
        self[name] = Attribute("box2i", struct.pack("<4i", left, top, right - 1, bottom - 1))

    @property
    def name(self) -> str:
        return self["name"].value.decode(errors="replace") if "name" in self else ""

    @property
    def channels(self) -> dict[str, Channel]:
        listed, found, position = self["channels"].value, {}, 0
        while listed[position]:
            name, position = _text(listed, position)
            kind, across, down = struct.unpack_from("<i4xii", listed, position)
            found[name], position = Channel(_DTYPES[kind], (across, down) != (1, 1)), position + 16
        return found


class Header(NamedTuple):
    flags: int
    parts: list[Part]
    end: int  # where the table of chunks starts

    @classmethod
    def of(cls, content: Content) -> "Header":
        (flags,), position = struct.unpack_from("<I", content, 4), 8
        parts: list[Part] = []
        while not parts or (flags & _PARTS and content[position]):
            parts.append(part := Part())
            while content[position]:
                name, position = _text(content, position)
                kind, position = _text(content, position)
                start = position + 4
                position = start + struct.unpack_from("<I", content, position)[0]
                part[name] = Attribute(kind, content[start:position])
            position += 1
        return cls(flags, parts, position + bool(flags & _PARTS))

    def is_tiled(self, part: Part) -> bool:
        return part["type"].value == b"tiledimage" if self.flags & _PARTS else bool(self.flags & _TILED)


def checked_header(path: Path, content: Content) -> Header:
    """Refuses a file that is not whole, or whose pixels are no plain grid."""
    if content[:4] != _MAGIC:
        raise FileError(f"{path} is damaged, or is not OpenEXR: replace or remove it")
    try:
        header = Header.of(content)
        if header.flags & _DEEP:
            raise FileError(f"{path} is deep OpenEXR, with many samples in a pixel: flatten it first")
        if (end := _end_of_last_chunk(header, content)) > len(content):
            raise truncated(path)
        if content[end : end + 4] == _MAGIC:
            raise several(path)
        for part in header.parts:
            if any(channel.is_subsampled for channel in part.channels.values()):
                raise FileError(f"{path} is OpenEXR with subsampled channels: save it as RGB")
            if not _is_complete(header, part):
                raise ValueError("an attribute is amiss")
    except (IndexError, struct.error) as error:
        raise truncated(path) from error
    except (KeyError, ValueError) as error:
        raise FileError(f"{path} is OpenEXR with a damaged header: replace or remove it") from error
    return header


def _is_complete(header: Header, part: Part) -> bool:
    sides = *part.window("dataWindow").shape, *part.window("displayWindow").shape
    has_tiles = part.numbers("tiles", "tiledesc", "<IIB") or not header.is_tiled(part)
    return bool(min(sides) > 0 and has_tiles and part.numbers("compression", "compression", "B"))


def with_parts(content: bytes, parts: Sequence[Part]) -> bytes:
    """The same file under other attributes, which must describe the same chunks."""
    header, pieces = Header.of(content), []
    flags = header.flags
    for part in parts:
        for name, (kind, value) in part.items():
            texts = [text.encode(errors="surrogateescape") for text in (name, kind)]
            flags |= _LONG_NAMES * (max(map(len, texts)) > _LONGEST_SHORT_NAME)
            pieces += [texts[0], b"\0", texts[1], b"\0", struct.pack("<I", len(value)), value]
        pieces.append(b"\0")
    head = b"".join([_MAGIC, struct.pack("<I", flags), *pieces, b"\0" * bool(flags & _PARTS)])
    offsets = _offsets(header, content) + len(head) - header.end
    chunks = memoryview(content)[header.end + offsets.nbytes :]
    return b"".join([head, offsets.astype(_OFFSET).tobytes(), chunks])


def _text(content: Content, position: int) -> tuple[str, int]:
    """A text that ends in a zero, and the position after that."""
    text, end, _ = (stretch := content[position : position + _LONGEST_NAME + 1]).partition(b"\0")
    if not end:
        raise ValueError("a name has no end") if len(stretch) > _LONGEST_NAME else IndexError(position)
    return text.decode(errors="surrogateescape"), position + len(text) + 1


def _offsets(header: Header, content: Content) -> Array:
    """The table ends where the first chunk starts."""
    count = 1024
    while True:
        stretch = content[header.end : header.end + count * _OFFSET.itemsize]
        offsets = np.frombuffer(stretch, _OFFSET, len(stretch) // _OFFSET.itemsize)
        ends = header.end + _OFFSET.itemsize * np.arange(1, len(offsets) + 1)
        if len(last := np.flatnonzero(np.minimum.accumulate(offsets) <= ends)):
            return offsets[: last[0] + 1]
        if len(offsets) < count:
            raise IndexError("the table has no end")
        count *= 8


def _end_of_last_chunk(header: Header, content: Content) -> int:
    offsets = _offsets(header, content)
    if offsets.min() < header.end + offsets.nbytes or offsets.max() > len(content):
        raise IndexError("a chunk is missing")  # a writer fills the table in last
    position, part = int(offsets.max()), header.parts[0]
    if header.flags & _PARTS:
        part, position = header.parts[struct.unpack_from("<I", content, position)[0]], position + 4
    position += 16 if header.is_tiled(part) else 4
    if not (size := int(struct.unpack_from("<I", content, position)[0])):
        raise IndexError("a chunk is empty")
    return position + 4 + size
