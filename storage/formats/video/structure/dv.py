"""DV: frames of one size, in blocks that each say where they belong."""

import os
import re
from pathlib import Path

_BLOCK, _SEQUENCE, _FIRST_VIDEO, _VIDEO = 80, 150, 7, 4
_HEADER = re.compile(rb"\x1f\x07\x00[\x3f\xbf].{76}\x3f\x07\x00", re.DOTALL)  # and the block after it
_SYSTEM = 3, 5 * _BLOCK + 51  # the two bytes of a frame from which a demuxer takes its size
_SEARCHED = 1 << 22
_LONGEST_FRAME = 576_000


def has_stray_blocks(frame: bytes) -> bool:
    """Each block starts with its kind. After the headers, 15 of video follow each one of sound.

    The second byte has the number of its sequence, which shows a frame that starts within another.
    """
    kinds = frame[::_BLOCK]
    return any(byte >> 4 for byte in frame[_FIRST_VIDEO * _BLOCK + 1 :][:1]) or any(
        kind >> 5 != _VIDEO
        for place in range(_FIRST_VIDEO, _SEQUENCE)
        if (place - _FIRST_VIDEO + 1) % 16
        for kind in kinds[place::_SEQUENCE]
    )


class InStep:
    """A raw DV file, in which every frame says that it is of the same system as the first sound one.

    Else a damaged header of PAL passes for the shorter one of NTSC, and all later frames are cut wrongly.
    """

    def __init__(self, path: Path, frame_size: int, system: dict[int, int]) -> None:
        self.name, self._path, self._frame_size, self._system = str(path), path, frame_size, system
        self._position = 0

    @classmethod
    def of(cls, path: Path) -> "InStep | None":
        """None unless three frames near its start show their size, and that the file starts with one."""
        with path.open("rb") as file:
            head = file.read(_SEARCHED)
        starts = [found.start() for found in _HEADER.finditer(head)]
        for first, second, third in zip(starts, starts[1:], starts[2:], strict=False):
            size = second - first
            if size == third - second <= _LONGEST_FRAME and not size % (_BLOCK * _SEQUENCE) + first % size:
                return cls(path, size, {place: head[second + place] for place in _SYSTEM})
        return None

    def read(self, size: int) -> bytes:
        with self._path.open("rb") as file:  # since PyAV does not close what it is given
            file.seek(self._position)
            content = bytearray(file.read(size))
        for place, byte in self._system.items():
            for at in range((place - self._position) % self._frame_size, len(content), self._frame_size):
                content[at] = byte
        self._position += len(content)
        return bytes(content)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._path.stat().st_size)[whence]
        return self._position

    def tell(self) -> int:
        return self._position
