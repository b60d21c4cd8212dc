"""Encoded parts of a video, kept until all are there: their packets, some sketches, and a checksum."""

import json
import os
import struct
import uuid
import zlib
from collections.abc import Iterable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import av

from clearstack.storage.formats.video.output.confirming import Encoded, Sketch
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.writers import Extent
from clearstack.storage.places.fingerprints import crc_of
from clearstack.storage.places.paths import sync

_PACKET = struct.Struct("<qqqqq?II")  # pts, dts, duration, time base, whether a key frame, sizes
_OPACITY: Any = "matroska_block_additional"  # VP9 codes it apart from the picture, as side data of the packet
_SKETCHES = struct.Struct("<I")  # the size of their JSON, which it follows
_END = struct.Struct("<II")  # frames, checksum
_SEED = 0x50415232  # of the checksum, so that a part of another layout is made anew


class Part(NamedTuple):
    path: Path
    length: int  # in frames

    @staticmethod
    def of(folder: Path, frames: range) -> "Part":
        return Part(folder / "done" / f"part-{frames.start}", len(frames))


def write_part(packets: Iterable[Any], encoded: Encoded, path: Path) -> Extent:
    """`encoded` is complete once the packets have been drawn. Others may write the same part meanwhile."""
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished, checksum = path.parent.with_name(f"{path.name}-{uuid.uuid4().hex}"), _SEED
    try:
        with unfinished.open("wb") as file:
            for packet in packets:
                file.write(content := _packed(packet))
                checksum = zlib.crc32(content, checksum)
            content = json.dumps(list(encoded.sketches.items())).encode()
            file.write(content := content + _SKETCHES.pack(len(content)))
            file.write(_END.pack(encoded.count, zlib.crc32(content, checksum) ^ encoded.count))
            size = file.tell()
        sync(unfinished)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)
    sync(path.parent)
    return Extent(path, 0, size)


def frames_in(path: Path) -> int:
    """The number of frames in an encoded part, or 0 if it is missing or damaged."""
    if not path.is_file() or (size := path.stat().st_size - _END.size) < 0:
        return 0
    with path.open("rb") as file:
        file.seek(size)
        frames, expected = _END.unpack(file.read())
        checksum = crc_of(file, 0, size, _SEED)
    return int(frames) if checksum ^ frames == expected else 0


def read_parts(parts: Iterable[Part], stream: Any, encoded: Encoded) -> Iterator[Any]:
    """Yield the packets of all parts as one stream, with decoding times that always rise.

    Each part adds to `encoded` ahead of its packets.
    """
    last = None
    for path, frames in parts:
        if frames_in(path) != frames:
            raise FileError(f"the encoded part {path} is damaged: run this again, which makes it anew")
        encoded.count += frames
        with path.open("rb") as file:
            end = file.seek(-_END.size - _SKETCHES.size, os.SEEK_END)
            (length,) = _SKETCHES.unpack(file.read(_SKETCHES.size))
            end = file.seek(end - length)
            encoded.sketches |= {start: Sketch(*sketch) for start, sketch in json.loads(file.read(length))}
            file.seek(0)
            while file.tell() < end:
                packet = _unpacked(file)
                packet.stream = stream
                packet.dts = last = packet.dts if last is None else max(packet.dts, last + 1)
                yield packet


def _packed(packet: Any) -> bytes:
    opacity = bytes(packet.get_sidedata(_OPACITY)) if packet.has_sidedata(_OPACITY) else b""
    times = packet.pts, packet.dts, packet.duration, packet.time_base.numerator, packet.time_base.denominator
    return _PACKET.pack(*times, packet.is_keyframe, packet.size, len(opacity)) + bytes(packet) + opacity


def _unpacked(file: BinaryIO) -> Any:
    pts, dts, duration, numerator, denominator, key, size, opacity = _PACKET.unpack(file.read(_PACKET.size))
    packet = av.Packet(file.read(size))
    packet.pts, packet.dts, packet.duration, packet.is_keyframe = pts, dts, duration, key
    packet.time_base = Fraction(numerator, denominator)
    if opacity:
        kind = av.packet.packet_sidedata_type_from_literal(_OPACITY)
        side_data = av.packet.PacketSideData(kind, opacity)  # type: ignore[call-arg]
        side_data.update(file.read(opacity))
        packet.set_sidedata(side_data)
    return packet
