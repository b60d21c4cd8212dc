"""What the first bytes of a packet tell, where the flags of its container are not enough."""

import re
from collections.abc import Iterator
from typing import Any

_START_CODE = re.compile(b"\0\0\1")
_H264_SLICE, _H264_IDR, _H264_SETS, _H264_INTRA = 1, 5, (7, 8), (2, 4, 7, 9)
_HEVC_ENTRIES, _HEVC_SETS, _HEVC_FIRST_OTHER = range(16, 22), (33, 34), 32
_VP8_SHOWN = 0x10


def is_hidden_vp8(packet: Any) -> bool:
    """Whether it is a frame that is only predicted from. Later codecs pack those with one that is shown."""
    return not memoryview(packet)[0] & _VP8_SHOWN


def length_bytes(codec: str, configuration: bytes) -> int:
    """Of the length before each unit of H.264 or HEVC. 0 if start codes part the units."""
    at = 4 if codec == "h264" else 21
    return 1 + (int.from_bytes(configuration[at : at + 1]) & 3) if configuration.startswith(b"\1") else 0


def is_garbled(packet: Any, context: Any) -> bool:
    """Whether the lengths of its units of H.264 or HEVC reach beyond it."""
    codec, content, end = context.codec.canonical_name, memoryview(packet), 0
    if codec not in ("h264", "hevc") or not (width := length_bytes(codec, context.extradata or b"")):
        return False
    while end + width < len(content):
        end += width + int.from_bytes(content[end : end + width])
    return end > len(content)


class KeyFrames:
    """Judges the key frames of a stream, in their order."""

    def __init__(self, context: Any) -> None:
        self._codec, self._configuration = context.codec.canonical_name, context.extradata or b""
        self._length_bytes = length_bytes(self._codec, self._configuration)
        self._reconfigured = False

    def stands_alone(self, packet: Any) -> bool:
        """Whether a decoder that has seen only the file's header makes a whole picture of it.

        It does not where the picture is refreshed over many frames, or needs an earlier one's parameters.
        """
        if self._codec not in ("h264", "hevc"):
            return True
        sets, whole = (_h264_head if self._codec == "h264" else _hevc_head)(self._units(bytes(packet)))
        self._reconfigured |= any(unit not in self._configuration for unit in sets)
        return whole and (len(sets) > 1 or not self._reconfigured)

    def _units(self, content: bytes) -> Iterator[bytes]:
        start, width = 0, self._length_bytes
        if not width:
            yield from filter(None, (unit.rstrip(b"\0") for unit in _START_CODE.split(content)))
        while width and start < len(content):
            end = start + width + int.from_bytes(content[start : start + width])
            if unit := content[start + width : end]:
                yield unit
            start = end


def _h264_head(units: Iterator[bytes]) -> tuple[list[bytes], bool]:
    """The parameter sets ahead of a picture, and whether that is predicted from no other."""
    sets = list[bytes]()
    for unit in units:
        if (kind := unit[0] & 0x1F) in (_H264_SLICE, _H264_IDR):
            return sets, kind == _H264_IDR or _first_slice_type(unit) in _H264_INTRA
        sets += [unit] * (kind in _H264_SETS)
    return sets, False


def _first_slice_type(unit: bytes) -> int:
    """It follows the slice's address, which is one bit. Its code has a zero for each digit but the first."""
    bits = int.from_bytes(unit[1:2]) & 0x7F
    return (bits >> max(2 * bits.bit_length() - 8, 0)) - 1


def _hevc_head(units: Iterator[bytes]) -> tuple[list[bytes], bool]:
    sets = list[bytes]()
    for unit in units:
        if (kind := unit[0] >> 1 & 0x3F) < _HEVC_FIRST_OTHER:
            return sets, kind in _HEVC_ENTRIES
        sets += [unit] * (kind in _HEVC_SETS)
    return sets, False
