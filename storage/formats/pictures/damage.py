"""Pictures that were cut off, or whose end was never written. Decoders fill in the rest without a word."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from clearstack.storage.formats.pictures.structure import (
    JPEG,
    PNG,
    first_scan,
    jpeg_at,
    png_chunks,
    truncated,
    zeros_are_flat,
)
from clearstack.storage.model.layout import Array

_SEQUENTIAL = (0xC0, 0xC1)  # the codings of a JPEG that is not progressive
_SECTOR = bytes(512)
_HOLE = re.compile(_SECTOR + rb"[^\0\xff]")  # zeros before a marker are padding
_MID_GREY = 128
_TAIL = 16  # bytes


def has_its_end(content: bytes) -> bool:
    """JPEG and PNG end with a mark. The decoders of the others know how many bytes they need."""
    if content.startswith(JPEG):
        return jpeg_at(content).end is not None
    if content.startswith(PNG):
        return any(kind == b"IEND" for kind, _ in png_chunks(content))
    return bool(content)


def check_filled(
    path: Path, content: bytes, picture: Array, decode: Callable[[bytes], Array | None]
) -> list[str]:
    """Refuse a picture of (y, x, c) of which a part is not in the file. Returns warnings, where in doubt."""
    if content.startswith(JPEG):
        if _jpeg_has_hole(content) or _jpeg_ends_early(content, picture):
            raise truncated(path)
    elif content.startswith(b"RIFF"):
        if _webp_ends_in_zeros(content, picture, decode):
            raise truncated(path)
    elif content.endswith(bytes(_TAIL)) and not content.startswith(PNG):
        bottom_up = content.startswith(b"BM") and int.from_bytes(content[22:26], "little", signed=True) > 0
        return _check_black_end(path, picture[::-1] if bottom_up else picture)
    return []


def _jpeg_has_hole(content: bytes) -> bool:
    if _SECTOR not in content or jpeg_at(content).coding not in _SEQUENTIAL:
        return False
    scan, tables = first_scan(content)
    return not zeros_are_flat(tables.items()) and bool(_HOLE.search(scan))


def _jpeg_ends_early(content: bytes, picture: Array) -> bool:
    """Libjpeg makes missing blocks grey. FFmpeg, which can be strict, tells them from a grey corner."""
    if (picture[-1, -1] != _MID_GREY).any() or jpeg_at(content).coding not in _SEQUENTIAL:
        return False
    import av

    decoder = av.CodecContext.create("mjpeg", "r")
    decoder.options = {"err_detect": "explode"}
    try:
        decoder.decode(av.Packet(content))
    except av.FFmpegError as error:
        return isinstance(error, av.InvalidDataError)
    return False


def _webp_ends_in_zeros(content: bytes, picture: Array, decode: Callable[[bytes], Array | None]) -> bool:
    """An encoder writes no more than the picture needs, so its last bytes cannot be changed unseen."""
    start = 12
    while content[start : start + 3] not in (b"VP8", b"") or content[start : start + 4] == b"VP8X":
        size = int.from_bytes(content[start + 4 : start + 8], "little")
        start += 8 + size + size % 2
    end = start + 8 + int.from_bytes(content[start + 4 : start + 8], "little")
    if not content[start:end].endswith(bytes(2 * _TAIL)):
        return False
    changed = decode(content[: end - _TAIL] + b"\xa5" * _TAIL + content[end:])
    return changed is not None and np.array_equal(changed, picture)


def _check_black_end(path: Path, rows: Array) -> list[str]:
    """For BMP and PNM, whose rows are given in the order of the file, and in which zeros are also black.

    A mask or a vignette narrows before it ends, and a border starts with a row. Only lost data leaves a
    full and varied picture in the middle of a row.
    """
    height, width, _ = rows.shape
    lit = (rows != rows[-1, -1]).any(axis=2).ravel()
    end = lit.size - int(lit[::-1].argmax())
    row, column = divmod(end, width)
    above = rows[max(row - 2, 0) : row]
    sudden = row >= 2 and lit[end - 2 * width : end].mean() > 0.95 and len(np.unique(above)) > 8
    if not sudden or lit.size - end < width:
        return []
    bright = above[:, column:].mean() > above.mean() / 4  # a dark edge may reach zero by itself
    if 0 < column < width - 1 and bright:
        raise truncated(path)
    return [f"{path.name} ends in {height - row} black rows: check that it was written to its end"]
