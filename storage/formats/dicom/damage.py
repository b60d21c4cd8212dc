"""Whether a DICOM file holds the pixels that its header describes. Decoders take whatever is there."""

import io
import struct
from typing import Any, BinaryIO

from pydicom import uid
from pydicom.pixels.utils import get_expected_length

from clearstack.storage.formats.dicom import frame_count

_PIXELS, _ITEMS = 0x7FE0, 0xFFFE  # groups of tags
_ITEM, _LAST_ITEM = 0xE000, 0xE0DD
_IN_FRAGMENTS = 0xFFFFFFFF  # in place of a length
_PADDING = 1 / 32  # of a frame: as much as some writers add


def damage_of(header: Any, stream: BinaryIO) -> str | None:
    """What is wrong with the pixels, if anything. The stream stands where the header ends."""
    if header.file_meta.get("TransferSyntaxUID") == uid.DeflatedExplicitVRLittleEndian:
        return None  # it was inflated whole
    start, size = stream.tell(), stream.seek(0, io.SEEK_END)
    stream.seek(start)
    head, order = stream.read(12), "<" if header.original_encoding[1] else ">"
    if len(head) < 12 or struct.unpack_from(order + "H", head)[0] != _PIXELS:
        return "it ends before its pixels"
    start += 12 if head[4:6] in (b"OB", b"OW", b"OF", b"OD", b"UN") and head[6:8] == b"\0\0" else 8
    stream.seek(start - 4)
    (length,) = struct.unpack(order + "I", stream.read(4))
    if length == _IN_FRAGMENTS:
        return _damage_of_fragments(stream, size)
    needed = get_expected_length(header)
    if start + min(length, needed) > size:
        return "it ends within its pixels"
    if not 0 <= length - needed <= 1 + _PADDING * needed / frame_count(header):
        return f"it holds {length} bytes of pixels, but its header describes {needed}"
    return None


def _damage_of_fragments(stream: BinaryIO, size: int) -> str | None:
    while len(head := stream.read(8)) == 8:
        group, element, length = struct.unpack("<HHI", head)
        if (group, element) == (_ITEMS, _LAST_ITEM):
            return None
        if (group, element) != (_ITEMS, _ITEM):
            return "its pixels were not written to their end"
        stream.seek(length, io.SEEK_CUR)
    return "it ends within its pixels" if stream.tell() > size else None
