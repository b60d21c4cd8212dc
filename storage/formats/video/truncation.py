"""Whether a video file is shorter than its container says. Demuxers read what is there and stop quietly."""

from pathlib import Path
from typing import BinaryIO

from clearstack.storage.model.errors import FileError

_MATROSKA = b"\x1a\x45\xdf\xa3"
_BOXES = (b"ftyp", b"moov", b"mdat", b"moof", b"free", b"wide", b"skip", b"sidx", b"styp", b"mfra", b"uuid")


def refuse_truncated(path: Path) -> None:
    size = path.stat().st_size
    with path.open("rb") as file:
        start = file.read(12)
        if start.startswith(_MATROSKA):
            declared = _matroska_size(file)
        elif start.startswith(b"RIFF"):
            declared = int.from_bytes(start[4:8], "little") + 8 if start[4:8] != b"\xff" * 4 else 0
        else:
            declared = _boxes_size(file)
    if declared > size:
        raise FileError(
            f"{path} is truncated, at {size:,} of {declared:,} bytes or more: copy or download it again"
        )


def _matroska_size(file: BinaryIO) -> int:
    """The end of the segment, which follows the header. A live recording leaves its length open."""
    end = 0
    for _ in range(2):
        file.seek(end + 4)
        field = file.read(8).ljust(8, b"\0")
        length = 9 - field[0].bit_length()
        every_bit = (1 << 7 * length) - 1
        content = int.from_bytes(field[:length]) & every_bit
        if content == every_bit:
            return 0
        end += 4 + length + content
    return end


def _boxes_size(file: BinaryIO) -> int:
    """The end of the last top-level box of an MP4 or QuickTime file."""
    end = 0
    while True:
        file.seek(end)
        header = file.read(16)
        length = int.from_bytes(header[:4])
        if length == 1:
            length = int.from_bytes(header[8:])
        if header[4:8] not in _BOXES or length < 8:
            return end
        end += length
        if end >= 1 << 62:  # beyond any seek
            return end
