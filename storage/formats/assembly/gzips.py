"""A gzip file whose parts are deflated apart. It has one member, since some readers stop after the first."""

import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

from clearstack.storage.formats.assembly.skeletons import LayOut, Places
from clearstack.storage.formats.assembly.sparse import SparseFile
from clearstack.storage.formats.assembly.staging import Staging
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.writers import Extent, Parts

LEVEL = 1
_HEAD = b"\x1f\x8b\x08\0\0\0\0\0\x04\xff"  # with no name and no time
_LAST_BLOCK = b"\x03\0"  # an empty one
_SUMS = struct.Struct("<IQ")
_POLYNOMIAL, _ONE = 0xEDB88320, 1 << 31  # CRC-32 has the lowest power in the highest bit


class _Sums:
    """The CRC-32 and the size of what has been deflated."""

    def __init__(self) -> None:
        self.checksum = self.size = 0

    def deflate(self, blocks: Iterable[bytes | memoryview]) -> Iterator[bytes]:
        """The segment ends on a whole byte and refers to no other, so any other can follow it."""
        deflater = zlib.compressobj(LEVEL, wbits=-zlib.MAX_WBITS)
        for block in blocks:
            self.checksum, self.size = zlib.crc32(block, self.checksum), self.size + len(block)
            yield deflater.compress(block)
        yield deflater.flush(zlib.Z_SYNC_FLUSH)

    def append(self, checksum: int, size: int) -> None:
        """Each further bit multiplies the CRC so far by x."""
        power = _ONE >> 8
        for bit in range(size.bit_length()):
            if size >> bit & 1:
                self.checksum = _product(self.checksum, power)
            power = _product(power, power)
        self.checksum, self.size = self.checksum ^ checksum, self.size + size


def _product(a: int, b: int) -> int:
    """Of two polynomials, modulo that of CRC-32."""
    product = 0
    for power in range(32):
        if a & _ONE >> power:
            product ^= b
        b = b >> 1 ^ _POLYNOMIAL * (b & 1)
    return product


def gzip_in_parts(lay_out: LayOut, clip: Clip, folder: Path) -> Parts:
    """For a file that is a header and then the frames in their order."""
    staging, places = Staging(folder), lay_out(clip, SparseFile())
    return Parts(partial(_write_part, places, staging), partial(_join, lay_out, staging))


def _write_part(places: Places, staging: Staging, clip: Clip, numbers: range) -> list[Extent]:
    pieces, sums = places.pieces(zip(numbers, clip.frames(), strict=True)), _Sums()
    segment = staging.keep(f"segment-{numbers.start}", sums.deflate(content for _, content in pieces))
    return [segment, staging.keep(f"sums-{numbers.start}", [_SUMS.pack(sums.checksum, sums.size)])]


def _join(lay_out: LayOut, staging: Staging, clip: Clip, parts: Sequence[range]) -> Path:
    staging.clear_drafts()
    skeleton, sums = SparseFile(), _Sums()
    (pixels,) = lay_out(clip, skeleton).runs()
    skeleton.seek(0)
    with staging.output.open("wb") as file:
        file.writelines([_HEAD, *sums.deflate([skeleton.read(pixels.start)])])
        for start in sorted(numbers.start for numbers in parts):
            file.writelines(staging.kept(f"segment-{start}"))
            sums.append(*_SUMS.unpack(b"".join(staging.kept(f"sums-{start}"))))
        file.write(_LAST_BLOCK + struct.pack("<II", sums.checksum, sums.size % 2**32))
    return staging.output
