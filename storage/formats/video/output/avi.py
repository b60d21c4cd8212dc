"""The aspect of an AVI's picture, which PyAV cannot give to its muxer."""

import struct
from collections.abc import Iterator
from fractions import Fraction
from typing import BinaryIO

_CHUNK = struct.Struct("<4sI")
_PROPERTIES = struct.Struct("<5I2H3I8I")  # OpenDML's, with one field
_RIFF_HEADER = _LIST_HEADER = 12
_LARGEST = (1 << 16) - 1


def set_aspect(file: BinaryIO, size: tuple[int, int], aspect: Fraction, rate: Fraction) -> None:
    """Add video properties to the first stream. They take room from the padding, so no frame moves."""
    width, height = size
    shape = aspect * width / height
    shape = shape.limit_denominator(max(int(_LARGEST / max(float(shape), 1)), 1))
    frame = round(rate), width, height, shape.denominator, shape.numerator, width, height
    properties = _PROPERTIES.pack(0, 0, *frame, 1, height, width, height, width, 0, 0, 0, 0)
    added = _CHUNK.pack(b"vprp", len(properties)) + properties
    headers = _first(file, b"hdrl", _RIFF_HEADER)
    stream, padding = _first(file, b"strl", headers.start + _LIST_HEADER), _first(file, b"JUNK", headers.stop)
    file.seek(stream.stop)
    moved = file.read(padding.start - stream.stop)
    file.seek(stream.stop)
    file.write(added + moved + _CHUNK.pack(b"JUNK", len(padding) - _CHUNK.size - len(added)))
    for grown in (headers, stream):
        file.seek(grown.start)
        file.write(_CHUNK.pack(b"LIST", len(grown) - _CHUNK.size + len(added)))


def _first(file: BinaryIO, name: bytes, start: int) -> range:
    return next(span for found, span in _chunks(file, start) if found == name)


def _chunks(file: BinaryIO, start: int) -> Iterator[tuple[bytes, range]]:
    """A list goes by the name of its kind."""
    while True:
        file.seek(start)
        name, size = _CHUNK.unpack(file.read(_CHUNK.size))
        span = range(start, start := start + _CHUNK.size + size + size % 2)
        yield file.read(4) if name == b"LIST" else name, span
