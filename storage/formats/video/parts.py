"""Encoded parts of a video, kept until all are there: their packets, and a checksum."""

import struct
import zlib
from collections.abc import Iterable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import av

from clearstack.storage.model.errors import FileError
from clearstack.storage.places.paths import sync

_PACKET = struct.Struct("<qqqqq?I")  # pts, dts, duration, time base, whether a key frame, size
_END = struct.Struct("<II")  # frames, checksum
_BLOCK = 1 << 20


def write_part(packets: Iterable[Any], frames: int, path: Path) -> None:
    unfinished, checksum = path.parent.with_name("part"), frames
    with unfinished.open("wb") as file:
        for p in packets:
            base = p.time_base
            content = _PACKET.pack(
                p.pts, p.dts, p.duration, base.numerator, base.denominator, p.is_keyframe, p.size
            )
            file.write(content := content + bytes(p))
            checksum = zlib.crc32(content, checksum)
        file.write(_END.pack(frames, checksum))
    sync(unfinished)
    unfinished.replace(path)


def frames_in(path: Path) -> int:
    """The number of frames in an encoded part, or 0 if it is missing or damaged."""
    if not path.is_file() or (size := path.stat().st_size - _END.size) < 0:
        return 0
    with path.open("rb") as file:
        file.seek(size)
        frames, expected = _END.unpack(file.read())
        checksum = frames
        for start in range(file.seek(0), size, _BLOCK):
            checksum = zlib.crc32(file.read(min(_BLOCK, size - start)), checksum)
    return int(frames) if checksum == expected else 0


def read_parts(paths: Iterable[Path], stream: Any) -> Iterator[Any]:
    """Yield the packets of all parts as one stream, with decoding times that always rise."""
    last = None
    for path in paths:
        if not frames_in(path):
            raise FileError(f"the encoded part {path} is damaged: run this again, which makes it anew")
        with path.open("rb") as file:
            while len(head := file.read(_PACKET.size)) == _PACKET.size:
                pts, dts, duration, numerator, denominator, key, size = _PACKET.unpack(head)
                packet = av.Packet(file.read(size))
                packet.stream, packet.time_base = stream, Fraction(numerator, denominator)
                packet.pts, packet.duration, packet.is_keyframe = pts, duration, key
                packet.dts = last = dts if last is None else max(dts, last + 1)
                yield packet
