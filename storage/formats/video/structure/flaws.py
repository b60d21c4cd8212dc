"""What shows in a packet that its frame is damaged. Many decoders would make a picture of it all the same."""

from enum import Enum, auto
from typing import Any

from clearstack.storage.formats.pictures.structure import huffman_tables, zeros_are_flat
from clearstack.storage.formats.video.structure.bitstreams import is_garbled, length_bytes
from clearstack.storage.formats.video.structure.dv import has_stray_blocks
from clearstack.storage.formats.video.structure.framing import checksum_of

ZEROS = bytes(16)  # no framing has as many
HOLE = bytes(256)  # half of the least that a disk writes
_LONG_HOLE = bytes(2048)
# The run of zeros that each codec never has within a frame. In others, any run can be a flat picture.
_WITH_START_CODES = ("h264", "hevc", "vvc", "mpeg1video", "mpeg2video", "mpeg4", "vc1")
_NEVER_PADDED = ("ffv1", "dvvideo", "huffyuv", "ffvhuff")
_HOLES = dict.fromkeys(("prores", "mjpeg", *_WITH_START_CODES, *_NEVER_PADDED), HOLE)
_HOLES |= dict.fromkeys(("vp9", "av1"), _LONG_HOLE)
_START_OF_JPEG, _END_OF_JPEG = b"\xff\xd8", b"\xff\xd9"
_FFV1_SEEDS, _FFV1_FOOTER = (0, 0x7A8C4079), 8  # in versions 3 and 4; bytes that end a slice with a checksum


class Flaw(Enum):
    HOLLOW = auto()  # it has zeros that its codec cannot have made
    BROKEN = auto()  # it is cut short, or fails a check of its codec's


class Flaws:
    """Judges the packets of a stream, in their order."""

    def __init__(self, context: Any, demuxer: str) -> None:
        self._context, self._demuxer, self._codec = context, demuxer, context.codec.canonical_name
        self._count, self._has_checksums = 0, False

    def of(self, packet: Any) -> Flaw | None:
        if not packet.size:
            return None
        content, self._count = bytes(packet), self._count + 1
        if _is_hollow(content, self._context, self._demuxer):
            return Flaw.HOLLOW
        broken = (
            # A broadcast marks packets as corrupt wherever recordings were joined.
            (packet.is_corrupt and self._demuxer not in ("mpegts", "mpeg", "hls"))
            or (self._demuxer in ("mjpeg", "jpeg_pipe") and _END_OF_JPEG not in content)
            # A decoder's error there would pass for that of a stream that was cut.
            or (self._count == 1 and self._is_garbled(packet))
            or (self._codec == "mjpeg" and len(content) >= len(HOLE) and _START_OF_JPEG not in content)
            or (self._codec == "ffv1" and self._fails_checksums(content))
            or (self._codec == "dvvideo" and has_stray_blocks(content))
        )
        return Flaw.BROKEN if broken else None

    def _is_garbled(self, packet: Any) -> bool:
        """In an AVI, H.264 and HEVC start with a zero: that of a start code, or of a length."""
        is_odd = self._demuxer == "avi" and self._codec in ("h264", "hevc") and memoryview(packet)[0] != 0
        return is_odd or is_garbled(packet, self._context)

    def _fails_checksums(self, content: bytes) -> bool:
        """Each slice of FFV1 brings the sum back to its seed. Whether they have one is told in its code."""
        if not self._context.extradata:  # which came with them, in version 3
            return False
        holds = any(checksum_of(content, seed) == seed for seed in _FFV1_SEEDS)
        self._has_checksums |= holds or (self._count == 1 and _has_long_footers(content))
        return self._has_checksums and not holds


def _has_long_footers(content: bytes) -> bool:
    """Whether the sizes that end the slices of FFV1 add up, if each has a checksum after it."""
    end = len(content)
    while end > _FFV1_FOOTER and (size := int.from_bytes(content[end - _FFV1_FOOTER : end][:3])):
        end -= size + _FFV1_FOOTER
    return end == 0


def is_yuv(context: Any) -> bool:
    return bool(context.format and len(context.format.components) > 2 and not context.format.is_rgb)


def _is_hollow(content: bytes, context: Any, demuxer: str) -> bool:
    codec = context.codec.canonical_name
    if len(content) >= len(ZEROS) // 2 and not content.lstrip(b"\0"):
        if context.codec.lossy or not context.codec.intra_only:
            return True
        # Zeros are black in RGB and grey. Only an MP4 lacks framing that would show a hole of whole frames.
        return is_yuv(context) and demuxer.startswith("mov")
    if codec == "mjpeg" and content.endswith(ZEROS) and _END_OF_JPEG not in content:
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
        if len(content) > len(ZEROS) and not (codec in _WITH_START_CODES and content[0] == 1):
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
    return HOLE in content[start:].partition(_END_OF_JPEG)[0]


def _has_hollow_unit(content: bytes, codec: str, configuration: bytes) -> bool:
    """For H.264 and HEVC with a length before each unit. AVC-Intra pads its units with zeros."""
    width, start = length_bytes(codec, configuration), 0
    while start < len(content):
        end = start + width + int.from_bytes(content[start : start + width])
        unit = content[start + width : end]
        if not unit:
            return codec != "h264" or any(content[end:])
        if HOLE in (unit.rstrip(b"\0") if codec == "h264" else unit):
            return True
        start = end
    return False
