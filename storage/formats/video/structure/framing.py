"""How each container frames its data, and how long it says that it is.

Demuxers skip what they cannot parse and stop quietly, so a cut or a hole shows only in the framing.
"""

import re
import struct
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

from clearstack.storage.formats.video.structure import matroska, y4m

_BOXES = (b"ftyp", b"moov", b"mdat", b"moof", b"free", b"wide", b"skip", b"sidx", b"styp", b"mfra", b"uuid")
_FIRST_BOXES = (*_BOXES, b"pnot")
_ASF = bytes.fromhex("3026b2758e66cf11a6d900aa0062ce6c")
_ASF_PROPERTIES = bytes.fromhex("a1dcab8c47a9cf118ee400c00c205365")
_SMPTE_KEY = b"\x06\x0e\x2b\x34"
_MXF_HEADER = _SMPTE_KEY + b"\x02\x05\x01\x01\x0d\x01\x02\x01\x01\x02"
_START_CODE = b"\0\0\1"
_OPEN_LENGTHS = (0, 0xFFFFFFFF)
_LONGEST_TRANSPORT_PACKET = 204
_OPENING_PACKETS = 8
_VCD_SECTOR = 2324
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_UNFINISHED = "states no length, as a recording that is live or was broken off"
_HEAD, _BLOCK = 1 << 16, 1 << 20


class BrokenFramingError(Exception):
    def __init__(self, offset: int) -> None:
        self.offset = offset


class MissingFramesError(Exception):
    def __init__(self, found: int, stated: int) -> None:
        self.found, self.stated = found, stated


class Framing(NamedTuple):
    """What the start of a file says of the rest."""

    # Yields where each unit ends, which for the last of a cut file is beyond the file. May raise the above.
    units: Iterator[int]
    size: int = 0  # the least that it can have
    doubt: str = ""  # why it may have been longer
    seconds: float = 0  # how long it lasts, if it states that and no size
    lacks_index: bool = False  # without which no frame can be found


def framing_of(file: BinaryIO, size: int, demuxer: str = "") -> Framing | None:
    """None for a raw stream, or a framing that is not known here. `demuxer` is the one that FFmpeg chose."""
    if demuxer == "mpegts":  # which may start with any bytes
        return _transport_stream(file, size)
    head = _read(file, 0, _HEAD)
    for signature, framing in _BY_SIGNATURE:
        if re.match(signature, head, re.DOTALL):
            return framing(file, size, head)
    return None


def end_of_zeros(file: BinaryIO, start: int) -> int:
    while (block := _read(file, start, _BLOCK)) and not block.lstrip(b"\0"):
        start += len(block)
    return start + len(block) - len(block.lstrip(b"\0"))


def _read(file: BinaryIO, start: int, count: int) -> bytes:
    file.seek(start)
    return file.read(count)


def _little(field: bytes) -> int:
    return int.from_bytes(field, "little")


def _chain(start: int, stop: int, end_of: Callable[[int], int | None]) -> Iterator[int]:
    """The ends of units that follow each other. `end_of` gives None where no unit starts."""
    while start < stop:
        if (end := end_of(start)) is None:
            raise BrokenFramingError(start)
        yield (start := end)


def _matroska(file: BinaryIO, size: int, _head: bytes) -> Framing:
    if not (segment := matroska.segment_of(file)):
        return Framing(iter(()))

    tracks = set[int]()

    def end_of(start: int) -> int | None:
        if not (element := matroska.element_at(file, start)):
            return None
        if element.kind == matroska.TRACKS:
            tracks.update(matroska.track_numbers(file, element))
        # At a block of no track, the demuxer drops the rest of the cluster.
        is_block = element.kind in matroska.BLOCKS and element.content < size
        if is_block and tracks and matroska.track_of(file, element) not in tracks:
            return None
        holds_blocks = element.kind in (matroska.GROUP, matroska.CLUSTER, matroska.SEGMENT)
        return element.content if holds_blocks else element.end

    if segment.end is None or segment.end == segment.content:
        return Framing(_chain(segment.content, size, end_of), doubt=_UNFINISHED)
    return Framing(_chain(segment.content, segment.end, end_of), segment.end)


def _quicktime(file: BinaryIO, size: int, _head: bytes) -> Framing:
    """Only fragments need framing. Other files have an index of their frames, and any bytes may follow."""
    end, stated, seen = 0, 0, set[bytes]()
    for kind, start, end in _boxes(file, 0, size):
        if kind == b"moov":
            seen |= {inner for inner, _, _ in _boxes(file, start + 8, min(end, size))}
        if kind == b"sidx":  # which tells nothing of the whole if each fragment has its own
            indexed = end + _indexed_bytes(_read(file, start, min(end - start, _BLOCK)))
            stated = 0 if b"moof" in seen else max(stated, indexed)
        seen.add(kind)
    nothing_follows = _chain(end, size, lambda _: None)
    if b"moov" not in seen:
        index_to_follow = b"mdat" in seen and not seen & {b"meta", b"moof"} and end <= size
        return Framing(nothing_follows, size + 8 if index_to_follow else end, lacks_index=b"mdat" in seen)
    if b"mvex" in seen and b"mfra" not in seen:  # in fragments, and without the index that closes them
        return Framing(nothing_follows, max(end, stated), "" if stated else _UNFINISHED)
    return Framing(iter(()), end)


def _boxes(file: BinaryIO, start: int, stop: int) -> Iterator[tuple[bytes, int, int]]:
    """The kind, start and end of each box, up to bytes that are none."""
    while start < stop:
        header = _read(file, start, 16)
        length, kind = int.from_bytes(header[:4]), header[4:8]
        length = {0: stop - start, 1: int.from_bytes(header[8:])}.get(length, length)
        if length < 8 or not (kind in _BOXES or (kind.isalnum() and start + length <= stop)):
            return
        yield kind, start, (start := start + length)


def _indexed_bytes(box: bytes) -> int:
    """How much follows a segment index, by its own account."""
    width = 8 if box[8:9] == b"\1" else 4
    gap, references = box[20 + width : 20 + 2 * width], box[24 + 2 * width :]
    sizes = (int.from_bytes(references[at : at + 4]) & 0x7FFFFFFF for at in range(0, len(references), 12))
    return int.from_bytes(gap) + sum(sizes)


def _avi(file: BinaryIO, size: int, head: bytes) -> Framing:
    if (length := _little(head[4:8])) in _OPEN_LENGTHS:
        return Framing(_avi_chunks(file, size), doubt=_UNFINISHED)
    end = length + 8
    while (header := _read(file, end + end % 2, 12))[:4] == b"RIFF" and header[8:] == b"AVIX":
        length = _little(header[4:8])  # a long file goes on in further parts
        end = size if length in _OPEN_LENGTHS else end + end % 2 + length + 8
    streams = re.findall(b"strlstrh....(....).{28}(....)", head, re.DOTALL)
    return Framing(
        _avi_chunks(file, end, [_little(frames) * (kind == b"vids") for kind, frames in streams]), end
    )


def _avi_chunks(file: BinaryIO, stop: int, stated: Sequence[int] = ()) -> Iterator[int]:
    """`stated` is the number of frames in each stream. A dropped frame counts, and is an empty chunk."""
    found = Counter[bytes]()

    def end_of(start: int) -> int | None:
        header = _read(file, start, 12)
        kind, length = header[:4], _little(header[4:8])
        if not re.fullmatch(rb"[ -~]+", kind):
            return None
        found[kind[:2]] += 1
        if kind == b"RIFF" or (kind == b"LIST" and header[8:] in (b"movi", b"rec ")):
            return start + 12
        return start + 8 + length + (length % 2 if start + 8 + length < stop else 0)

    yield from _chain(0, stop, end_of)
    for stream, frames in enumerate(stated):
        if (count := found[b"%02d" % stream]) < frames - 1:  # some cameras count one too many
            raise MissingFramesError(count, frames)


def _flv(file: BinaryIO, size: int, head: bytes) -> Framing:
    def end_of(start: int) -> int | None:
        header = _read(file, start, 4)
        return start + 15 + int.from_bytes(header[1:]) if header[0] & 0x1F in (8, 9, 15, 18) else None

    def stated(name: bytes) -> float:
        found = re.search(b"\0\x08" + name + b"\0([\0-\x43].{7})", head, re.DOTALL)  # a number that is finite
        return struct.unpack(">d", found[1])[0] if found else 0

    units, length = _chain(int.from_bytes(head[5:9]) + 4, size, end_of), int(stated(b"filesize"))
    if length:
        return Framing(units, length)
    if seconds := stated(b"duration"):
        return Framing(units, seconds=seconds)
    return Framing(units, doubt=_UNFINISHED)


def _mxf(file: BinaryIO, size: int, _head: bytes) -> Framing:
    def value_of(start: int) -> tuple[int, int]:
        header = _read(file, start + 16, 9).ljust(9, b"\0")
        width = header[0] - 0x80 if header[0] > 0x80 else 0
        return start + 17 + width, int.from_bytes(header[1 : 1 + width]) if width else header[0]

    def end_of(start: int) -> int | None:
        return sum(value_of(start)) if _SMPTE_KEY.startswith(_read(file, start, 4)) else None

    footer = int.from_bytes(_read(file, value_of(0)[0] + 24, 8))
    ends_in_index = _read(file, max(size - int.from_bytes(_read(file, size - 4, 4)), 0), 4) == _SMPTE_KEY
    doubt = "" if footer or ends_in_index else _UNFINISHED
    return Framing(_chain(0, size, end_of), footer + len(_MXF_HEADER), doubt)


def _y4m(file: BinaryIO, size: int, head: bytes) -> Framing:
    first = head.find(b"\n") + 1
    y4m.refuse_misread(str(file.name), head[:first])
    if (frame_bytes := y4m.frame_bytes(head[:first])) is None:
        return Framing(iter(()))

    def end_of(start: int) -> int | None:
        header = _read(file, start, 256)
        return start + header.find(b"\n") + 1 + frame_bytes if b"FRAME".startswith(header[:5]) else None

    return Framing(_chain(first, size, end_of))


def _ivf(file: BinaryIO, size: int, head: bytes) -> Framing:
    def end_of(start: int) -> int | None:
        length = _little(_read(file, start, 4))
        return start + 12 + length if length else None

    return Framing(_chain(_little(head[6:8]), size, end_of))


def _ogg(file: BinaryIO, size: int, _head: bytes) -> Framing:
    def end_of(start: int) -> int | None:
        header = _read(file, start, 27 + 255).ljust(27, b"\0")
        length = 27 + header[26] + sum(header[27 : 27 + header[26]])
        if not header.startswith(b"OggS"):
            return None
        return start + length if start + length > size or _is_sound_page(_read(file, start, length)) else None

    tail = _read(file, max(size - _HEAD, 0), _HEAD)
    closed = re.search(b"OggS\0[\4-\7]", tail)  # a page that is marked as a stream's last
    return Framing(_chain(0, size, end_of), doubt="" if closed else _UNFINISHED)


def _is_sound_page(page: bytes) -> bool:
    return checksum_of(page[:22] + bytes(4) + page[26:]) == _little(page[22:26])


def checksum_of(content: bytes, seed: int = 0) -> int:
    """Ogg's and FFV1's is that of zlib with the bits in the other order, and without its two inversions."""

    def mirrored(number: int) -> int:
        return _little((number ^ 0xFFFFFFFF).to_bytes(4).translate(_REVERSED_BITS))

    return mirrored(zlib.crc32(content.translate(_REVERSED_BITS), mirrored(seed)))


def _asf(file: BinaryIO, size: int, head: bytes) -> Framing:
    """Its packets have one size, and none starts with zeros."""
    if (at := head.find(_ASF_PROPERTIES)) < 0 or not (packet := _little(head[at + 92 : at + 96])):
        return Framing(iter(()))
    first, live = _little(head[16:24]) + 50, _little(head[at + 88 : at + 92]) & 1
    stop = size if live else first + packet * _little(head[at + 56 : at + 64])
    units = _chain(first, stop, lambda start: start + packet if any(_read(file, start, 8)) else None)
    return Framing(units, doubt=_UNFINISHED) if live else Framing(units, stop)


def _program_stream(file: BinaryIO, size: int, _head: bytes) -> Framing:
    def end_of(start: int) -> int | None:
        header = _read(file, start, 14).ljust(14, b"\1")
        if not header.startswith(_START_CODE):  # a Video CD pads with 20 zeros, and with sectors of them
            end = end_of_zeros(file, start)
            end -= 2 * (_read(file, end, 1) == b"\1")
            padding = end - start == 20 or (start < end < size and (end - start) % _VCD_SECTOR in (0, 20))
            return end if padding else None
        if header[3] == 0xBA:
            return start + (14 + (header[13] & 7) if header[4] >> 6 == 1 else 12)
        return start + (4 if header[3] == 0xB9 else 6 + int.from_bytes(header[4:6]))

    return Framing(_chain(0, size, end_of))


def ends_in_payload(path: Path, pid: int) -> bool:
    """Whether the last packet of a stream in an MPEG-TS is full, as only one in 184 is that ends a frame."""
    with path.open("rb") as file:
        tail = _read(file, max(path.stat().st_size - _HEAD, 0), _HEAD)
    step = 188 if set(tail[-188::-188][:4]) == {0x47} else 192
    for start in range(len(tail) - 188, -1, -step):
        if tail[start] == 0x47 and int.from_bytes(tail[start + 1 : start + 3]) & 0x1FFF == pid:
            return not tail[start + 3] & 0x20
    return False


def _transport_stream(file: BinaryIO, size: int) -> Framing:
    """A broadcast may lose its framing, but no packet is all zeros."""

    def units() -> Iterator[int]:
        # Further on, the counters of packets show a loss. Here it would pass for a start in mid-stream.
        if lost_early := re.match(b"GG+(?=[^G])", _read(file, 0, _OPENING_PACKETS * 188)[::188]):
            raise BrokenFramingError(188 * lost_early.end())
        hole = bytes(_LONGEST_TRANSPORT_PACKET)
        for start in range(0, size, _BLOCK):
            if (at := _read(file, start, _BLOCK + len(hole)).find(hole)) >= 0:
                raise BrokenFramingError(start + at)
            yield min(start + _BLOCK, size)

    tail = _read(file, max(size - _HEAD, 0), _HEAD)
    # The bytes from a packet's mark to the next packet: Blu-ray puts its four extra ones in front.
    ends_whole = any(
        set(tail[-last::-length][:4]) == {0x47} for last, length in ((188, 188), (188, 192), (204, 204))
    )
    return Framing(units(), doubt="" if ends_whole else "ends within a packet")


_BY_SIGNATURE: tuple[tuple[bytes, Callable[[BinaryIO, int, bytes], Framing]], ...] = (
    (re.escape(matroska.MAGIC), _matroska),
    (b"....(" + b"|".join(_FIRST_BOXES) + b")", _quicktime),
    (b"RIFF....AVI ", _avi),
    (b"FLV\1", _flv),
    (re.escape(_MXF_HEADER), _mxf),
    (b"YUV4MPEG2 ", _y4m),
    (b"DKIF", _ivf),
    (b"OggS", _ogg),
    (re.escape(_ASF), _asf),
    (_START_CODE + b"\xba", _program_stream),
)
